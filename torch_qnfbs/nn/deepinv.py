"""The layer as a model for deepinv."""

from typing import Any

import torch
from torch import Tensor, nn

from ..operators import Blur, LinearMap, LinearOperator
from .layer import QNPDHGLayer

BOUNDARIES = {"constant": "zeros", **{name: name for name in ("valid", "circular", "reflect", "replicate")}}


class DeepinvModel(nn.Module):
    """Gives a layer deepinv's signature, `model(y, physics)`, for any real linear physics.

    Args:
        layer: Its operator is replaced by the physics of each call.
        mu_net: A module that predicts mu from `y`.
    """

    def __init__(self, layer: QNPDHGLayer, *, mu_net: nn.Module | None = None) -> None:
        super().__init__()
        self.layer, self.mu_net = layer, mu_net

    def forward(self, y: Tensor, physics: Any, **_: Any) -> Tensor:
        # Read at every call, as the Trainer changes the physics in place.
        operator, mask = _translate(physics, y)
        return self.layer(y, None if self.mu_net is None else self.mu_net(y), operator=operator, mask=mask)


def _translate(physics: Any, y: Tensor) -> tuple[LinearOperator, Tensor | None]:
    """An operator and a mask. A blur or a mask that is known as one converges in far fewer steps."""
    from deepinv import physics as known

    if not isinstance(physics, known.LinearPhysics):
        raise TypeError(f"the layer needs deepinv's LinearPhysics, not {type(physics).__name__}")
    # Exact types, as a subclass may do more.
    if type(physics) is known.BlurFFT:
        return Blur(physics.filter, "circular"), None
    if type(physics) is known.Blur and physics.padding in BOUNDARIES:
        return Blur(physics.filter, BOUNDARIES[physics.padding]), None
    if type(physics) is known.Inpainting and torch.equal(physics.mask, physics.mask.bool().to(physics.mask)):
        return Blur(y.new_ones((1,) * (y.ndim - 2))), physics.mask
    return LinearMap(physics.A, physics.A_adjoint), None
