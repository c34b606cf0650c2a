"""The resolvent calculus: a step in the metric `M0 + s U U^T` is a step in `M0` and a small equation.

Let `z+(shift)` be the point with `0 in M0 (z+ - z) + A z+ + w + shift`. The step in the perturbed metric is
`z+(s U xi)` at the root of `l(xi) = xi + U^T (z - z+(s U xi))`. With `w = Bz` that is the forward-backward
step, and no metric is inverted. `l` is Lipschitz, and strongly monotone while the metric is positive
definite.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, subtract
from ..functions.proxes import PiecewiseLinearProx, Prox, has_jacobian
from .low_rank import LowRank
from .steps import OperatorStep, Step, times


@dataclass  # not frozen, as torch 2.11 cannot compile a call of a frozen one
class ProxResponse:
    """`z+` as a function of the shift, where `M0` is the inverse of a step and `z` has one block."""

    point: Tensor
    """`z - step * w`."""
    step: Step
    prox: Prox | None

    def __call__(self, shift: Point) -> Point:
        v = self.argument(shift)
        return (v if self.prox is None else self.prox(v, self.step),)

    def argument(self, shift: Point) -> Tensor:
        return self.point - times(self.step, shift[0]) if shift else self.point


@dataclass(frozen=True)
class RootEquation:
    """`l`, for `xi` of shape `(B, rank)`."""

    term: LowRank
    z: Point
    respond: Callable[[Point], Point]

    def __call__(self, xi: Tensor) -> Tensor:
        return self._value(xi, self.respond(self.term.shift(xi)))

    @property
    def separable(self) -> ProxResponse | None:
        """The response, if each of its entries is a known piecewise linear function."""
        respond = self.respond
        if not isinstance(respond, ProxResponse) or isinstance(respond.step, OperatorStep):
            return None
        return respond if respond.prox is None or isinstance(respond.prox, PiecewiseLinearProx) else None

    def origin(self) -> Tensor:
        return self.z[0].new_zeros((self.z[0].shape[0], self.term.rank))

    def rounding_error(self) -> Tensor:
        """About the smallest `|l|` that the dtype resolves."""
        squares = self.term._replace(columns=tuple(u.square() for u in self.term.columns))
        size = squares.coordinates(tuple(block.square() for block in self.z)).sum(1).sqrt()
        return 2 * torch.finfo(size.dtype).eps * size

    def linearize(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """`l(xi)` and an element of its generalised Jacobian, of shape `(B, rank, rank)`.

        That is exact for a prox that knows its own. Otherwise it comes from finite differences, which take
        any callable and cost a tenth of forward-mode differentiation.
        """
        directions, respond = identity_like(xi), self.respond
        if isinstance(respond, ProxResponse) and (respond.prox is None or has_jacobian(respond.prox)):
            value, curvature = self._linearize_exactly(xi, respond)
            return value, directions + self.term.signed(curvature)
        value, eps = self(xi), torch.finfo(xi.dtype).eps
        with torch.no_grad():
            size = self.rounding_error() / eps + (xi.abs() + value.abs()).sum(1)
            width = eps**0.5 * torch.where(size > 0, size, 1).unsqueeze(1)
            return value, torch.stack([(self(xi + width * e) - value) / width for e in directions], 2)

    def _linearize_exactly(self, xi: Tensor, respond: ProxResponse) -> tuple[Tensor, Tensor]:
        v, prox, step = respond.argument(self.term.shift(xi)), respond.prox, respond.step
        x = v if prox is None else prox(v, step)
        moved = torch.stack([times(step, u) for u in self.term.columns[0].unbind(1)])
        moved = prox.jacobian(v, x, step, moved) if has_jacobian(prox) else moved  # type: ignore[arg-type]
        return self._value(xi, (x,)), torch.stack([self.term.coordinates((u,)) for u in moved], 2)

    def _value(self, xi: Tensor, z_next: Point) -> Tensor:
        return xi + self.term.coordinates(subtract(self.z[: len(z_next)], z_next))


def identity_like(xi: Tensor) -> Tensor:
    return torch.eye(xi.shape[1], dtype=xi.dtype, device=xi.device)
