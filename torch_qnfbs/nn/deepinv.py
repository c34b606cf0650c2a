"""The layer as a model for deepinv."""

from typing import Any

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
        return self.layer(y, mu=None if self.mu_net is None else self.mu_net(y), operator=_operator(physics))


def _operator(physics: Any) -> LinearOperator:
    from deepinv import physics as known

    if not isinstance(physics, known.LinearPhysics):
        raise TypeError(f"the layer needs deepinv's LinearPhysics, not {type(physics).__name__}")
    # As a Blur, the spectral metric can hold the whole Hessian. A subclass may do more than blur.
    if type(physics) is known.BlurFFT:
        return Blur(physics.filter, "circular")
    if type(physics) is known.Blur and physics.padding in BOUNDARIES:
        return Blur(physics.filter, BOUNDARIES[physics.padding])
    return LinearMap(physics.A, physics.A_adjoint)
