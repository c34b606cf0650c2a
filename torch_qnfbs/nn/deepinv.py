"""The layer as a model for deepinv."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import readable
from ..core.options import require_choice
from ..operators import Blur, LinearOperator
from ..operators.physics import read_noise_level, read_physics
from ..regularizers import as_regularizer
from .layer import QNPDHGLayer


class DeepinvModel(nn.Module):
    """Gives a layer deepinv's signature, `model(y, physics)`, for any linear physics, stacked ones included.

    Args:
        layer: Its operator is replaced by the physics of each call.
        mu_net: A module that predicts mu.
        mu_from: What `mu_net` sees: the "data", or the layer's first "guess" of the image. "auto" is the data
            if that has the image's shape.
    """

    mu_from = "auto"

    def __init__(self, layer: QNPDHGLayer, *, mu_net: nn.Module | None = None, mu_from: str = "auto") -> None:
        super().__init__()
        require_choice("mu_from", mu_from, ("auto", "data", "guess"))
        self.layer, self.mu_net, self.mu_from = layer, mu_net, mu_from

    def forward(
        self,
        y: Any,
        physics: Any,
        x0: Tensor | None = None,
        *,
        mu: Any = None,
        noise_level: Any = None,
        **_: Any,
    ) -> Tensor:
        """`x0` is the image to start from. `mu` or `noise_level` takes the place of `mu_net`.

        Without any of the three, a denoiser or a learned prior gets the level of the physics' Gaussian noise.
        """
        mask = None
        if self.layer.format == 1 and isinstance(y, Tensor):
            operator, data, mask = _as_in_format_1(physics, y)
        else:
            operator, data = read_physics(physics, y)
        if mu is None and noise_level is None:
            mu = (
                self._own_mu(physics)
                if self.mu_net is None
                else self.mu_net(self._seen(y, data, operator, x0))
            )
        return self.layer(data, mu, x0, operator, mask=mask, noise_level=noise_level)

    def _own_mu(self, physics: Any) -> Tensor | None:
        layer, level = self.layer, read_noise_level(physics)
        if level is None or layer.format < 3 or not as_regularizer(layer.regularizer).mu_is_noise_level:
            return None
        # Noise of level zero stands for none that is known.
        return level.to(layer.mu).where(level.to(layer.mu) > 0, layer.mu.mean())

    def _seen(self, y: Any, data: Tensor, operator: LinearOperator, x0: Tensor | None) -> Any:
        if self.mu_from == "data" or (self.mu_from == "auto" and self.layer.format == 1):
            return y
        guess = self.layer.first_guess(data, operator)
        if self.mu_from == "auto" and guess.shape == data.shape:
            return y
        return guess if x0 is None else x0


def _as_in_format_1(physics: Any, y: Tensor) -> tuple[LinearOperator, Tensor, Tensor | None]:
    """A stored layer keeps its steps, and those depend on which physics it took for a blur or a mask."""
    name = type(physics).__name__ if type(physics).__module__.startswith("deepinv.") else ""
    if name == "Inpainting" and not (
        readable(physics.mask) and not torch.equal(physics.mask, physics.mask.bool().to(physics.mask))
    ):
        return Blur(y.new_ones((1,) * (y.ndim - 2))), y, physics.mask
    is_blur = name == "BlurFFT" or (name == "Blur" and physics.padding != "zeros")
    return read_physics(physics, y, translated=is_blur)[0], y, None
