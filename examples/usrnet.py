"""Train one deblurrer for any kernel and noise level, in the manner of USRNet."""

from collections.abc import Callable

import torch
import toy
from torch import Tensor, nn

import torch_qnfbs as qn

SIDE, TAPS, STAGES = 64, 17, 4


class Network(nn.Module):
    """Data consistency and a denoiser in turn. The noise level sets the weight of each stage."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = qn.QNPDHGLayer(regularizer="none", boundary="circular")
        self.denoiser = toy.Denoiser(hints=1)
        self.log_sigmas = nn.Parameter(torch.linspace(0.12, 0.05, STAGES).log())

    def prepare(self, b: Tensor, kernels: Tensor) -> Callable[..., Tensor]:
        return self.layer.prepare(b, kernels)

    def forward(self, b: Tensor, kernels: Tensor, noise_level: Tensor) -> Tensor:
        consistent, x = self.prepare(b, kernels), b
        for sigma in self.log_sigmas.exp():
            x = consistent(anchor=x, anchor_weight=(noise_level / sigma).square())
            x = self.denoiser(x, 10 * (noise_level * sigma).sqrt())
        return x


def random_kernel() -> Tensor:
    kind, size, angle = torch.rand(3).tolist()
    kernel = (
        qn.motion_kernel(3 + 10 * size, 180 * angle) if kind < 0.6 else qn.gaussian_kernel(0.6 + 1.2 * size)
    )
    rows, columns = ((TAPS - n) // 2 for n in kernel.shape)
    return nn.functional.pad(kernel, (columns, columns, rows, rows))


def simulate(sharp: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    kernels = torch.stack([random_kernel() for _ in sharp])[:, None]
    noise_level = 0.005 + 0.035 * torch.rand(len(sharp), 1, 1, 1)
    b = qn.Blur(kernels, "circular")(sharp) + noise_level * torch.randn_like(sharp)
    return sharp, (b, kernels, noise_level)


if __name__ == "__main__":
    toy.main(Network, simulate, SIDE)
