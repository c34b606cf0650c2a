"""An inclusion `0 in Az + Bz` together with a base metric `M0`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, subtract
from ..functions.proxes import Prox
from ..quasi_newton.equation import ProxResponse
from ..quasi_newton.steps import OperatorStep, Step, over, times


@dataclass(frozen=True)
class PrimalDual:
    """`min_x max_y g(x) + G(x) + <Kx, y> - f(y) - F(y)` in the metric `[[1/tau, -K*], [-K, 1/sigma]]`.

    A point is `(x, *y)`. Each dual block has its own step and prox. Steps broadcast against their blocks,
    a prox takes the point and the step, and `gradient` gives `(grad G, *grad F)`. With no dual block,
    `prox_g` may be any resolvent and `gradient` any cocoercive map.
    """

    operator: Callable[[Tensor], Point]
    adjoint: Callable[[Point], Tensor]
    tau: Step
    sigma: tuple[Step, ...]
    prox_f: tuple[Prox, ...]
    prox_g: Prox | None = None
    gradient: Callable[[Point], Point] | None = None
    slack: Scalar | None = None
    """The part of `1/tau` that the dual blocks do not need, if known: `1/tau - sigma ||K||^2` without `F`."""
    hessian_share: float = 0.5
    """The slack exceeds this multiple of the Hessian of `G`. A plain step needs a half."""
    affine: bool = False
    """Whether `B` is affine, so that its value at an inertial point follows from two others."""

    evaluate: Callable[[Point], tuple[Tensor, Point]] | None = None
    """For a smooth objective alone: its value and `B`. Steps then check the value, and need no step bound."""

    def forward(self, z: Point) -> Point:
        """`Bz`."""
        return () if self.gradient is None else self.gradient(z)

    def resolve(self, z: Point, w: Point) -> Point:
        """The point `z+` with `0 in M0 (z+ - z) + A z+ + w`."""
        return self.complete(z, w[1:], self.primal_response(z, w)(())[0])

    def primal_response(self, z: Point, w: Point) -> ProxResponse:
        """The primal block of `resolve(z, w + shift)`, for any shift, with no further operator call."""
        descent = [self.adjoint(z[1:]), *w[:1]] if self.sigma else w[:1]
        point = z[0] - times(self.tau, sum(descent[1:], descent[0])) if descent else z[0]
        return ProxResponse(point, self.tau, self.prox_g)

    def complete(self, z: Point, w_dual: Point, x_next: Tensor) -> Point:
        """`resolve(z, w)`, given its primal block and the dual blocks of `w`."""
        if not self.sigma:
            return (x_next,)
        ascent = subtract(self.operator(z[0].lerp(x_next, 2.0)), w_dual)
        blocks = zip(self.prox_f, self.sigma, z[1:], ascent, strict=True)
        return (x_next, *(prox(y + times(sigma, change), sigma) for prox, sigma, y, change in blocks))

    def metric(self, v: Point) -> Point:
        """`M0 v`."""
        diagonal = self.diagonal(v)
        primal = diagonal[0] - self.adjoint(v[1:]) if v[1:] else diagonal[0]
        return (primal, *subtract(diagonal[1:], self.operator(v[0])))

    def diagonal(self, v: Point) -> Point:
        """`v` times the diagonal blocks of `M0`."""
        return tuple(over(block, step) for block, step in zip(v, (self.tau, *self.sigma), strict=False))

    def inverse_diagonal(self, v: Point) -> Point:
        return tuple(times(step, block) for block, step in zip(v, (self.tau, *self.sigma), strict=False))

    def holding(self, share: float) -> "PrimalDual":
        """The same problem, with the primal step whose slack holds this share of the Hessian."""
        if share == self.hessian_share or self.slack is None or isinstance(self.tau, OperatorStep):
            return self
        slack = self.slack * (share / self.hessian_share)
        return replace(self, tau=1 / (1 / self.tau - self.slack + slack), slack=slack, hessian_share=share)


@dataclass(frozen=True)
class Composite:
    """`min f(x) + g(x)` on rows `(B, n)`. It has no base metric, as the steps find their own scale."""

    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]
    """The value of `f` for each row, and its gradient."""
    prox: Prox | None = None
    values_penalty: bool = False
    """Whether that value includes `g`. If not, `g` must be convex."""

    def backward(self, v: Tensor, step: Scalar) -> Tensor:
        return v if self.prox is None else self.prox(v, step)
