"""An inclusion `0 in Az + Bz` together with a base metric `M0`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..points import Point, Scalar, subtract


class Splitting(Protocol):
    def forward(self, z: Point) -> Point:
        """`Bz`."""

    def resolve(self, z: Point, w: Point) -> Point:
        """The point `z+` with `0 in M0 (z+ - z) + A z+ + w`."""

    def metric(self, v: Point) -> Point:
        """`M0 v`."""


@dataclass(frozen=True)
class PrimalDual:
    """`min_x max_y g(x) + G(x) + <Kx, y> - f(y) - F(y)` in the metric `[[1/tau, -K*], [-K, 1/sigma]]`.

    A point is `(x, *y)`. Each dual block has its own step and prox. Steps broadcast against their blocks,
    a prox takes the point and the step, and `gradient` gives `(grad G, *grad F)`.
    """

    operator: Callable[[Tensor], Point]
    adjoint: Callable[[Point], Tensor]
    tau: Scalar
    sigma: tuple[Scalar, ...]
    prox_f: tuple[Callable[[Tensor, Scalar], Tensor], ...]
    prox_g: Callable[[Tensor, Scalar], Tensor] | None = None
    gradient: Callable[[Point], Point] | None = None

    def forward(self, z: Point) -> Point:
        return () if self.gradient is None else self.gradient(z)

    def resolve(self, z: Point, w: Point) -> Point:
        x, y = z[0], z[1:]
        descent = self.adjoint(y) + w[0] if w else self.adjoint(y)
        x_next = x - self.tau * descent
        if self.prox_g is not None:
            x_next = self.prox_g(x_next, self.tau)
        ascent = subtract(self.operator(x.lerp(x_next, 2.0)), w[1:])
        blocks = zip(self.prox_f, self.sigma, y, ascent, strict=True)
        return (x_next, *(prox(block + sigma * change, sigma) for prox, sigma, block, change in blocks))

    def metric(self, v: Point) -> Point:
        x, y = v[0], v[1:]
        dual = subtract(
            tuple(block / sigma for block, sigma in zip(y, self.sigma, strict=False)), self.operator(x)
        )
        return (x / self.tau - self.adjoint(y) if y else x / self.tau, *dual)
