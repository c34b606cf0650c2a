"""A CNN that tells the layer where to smooth."""

import torch
from torch import Tensor, nn

from ..nn.layer import QNPDHGLayer
from ..operators import Gradient
from .config import Config

DILATIONS = (1, 2, 4)
LARGEST_LOG_FACTOR = 5.0


class AdaptiveTV(nn.Module):
    """Deblurs with a map of mu that is predicted from the blurred image. Untrained, the map is flat."""

    def __init__(self, config: Config, kernel: Tensor) -> None:
        super().__init__()
        self.layer = QNPDHGLayer(
            kernel, config.iterations, config.mu, config.method, config.backward, learn="steps"
        )
        channels = 3 if config.colour else 1
        self.cnn = nn.Sequential()
        for index in range(config.depth):
            reach = DILATIONS[index % len(DILATIONS)]
            inputs = config.width if index else 3 * channels
            convolution = nn.Conv2d(inputs, config.width, 3, padding=reach, dilation=reach)
            nn.init.kaiming_normal_(convolution.weight)
            self.cnn.extend([convolution, nn.ReLU(inplace=True)])
        head = nn.Conv2d(config.width, 1, 1)
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
        self.cnn.append(head)

    def mu_map(self, b: Tensor) -> Tensor:
        """Edges matter and brightness does not, so the CNN sees the differences of a first restoration."""
        with torch.no_grad():
            differences = 10 * Gradient()(self.layer(b))
            features = torch.cat([differences.flatten(1, 2), differences.square().sum(2).sqrt()], 1)
        logarithm = self.cnn(features.asinh().contiguous(memory_format=torch.channels_last))
        return self.layer.mu * torch.exp(LARGEST_LOG_FACTOR * torch.tanh(logarithm / LARGEST_LOG_FACTOR))

    def forward(self, b: Tensor) -> Tensor:
        return self.layer(b, mu=self.mu_map(b))
