"""Root finders for the resolvent calculus.

Each sample is searched on its own and keeps its root once it has one. Leaving a search early therefore
changes nothing, and is done only where a look at the values is free. Roots are differentiated by the implicit
function theorem, never through the search.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..core.tensor_tuples import select
from ..functions.proxes import PiecewiseLinearProx
from .equation import RootEquation, identity_like
from .numbers import none
from .steps import OperatorStep, times


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class RootFinder(Protocol):
    def __call__(self, equation: RootEquation, tol: float = 0.0) -> Tensor:
        """A point with `|l| <= tol`, or with `l` down to rounding."""


@dataclass(frozen=True)
class NewtonSteps:
    """A fixed, small number of semi-smooth Newton steps from zero, for methods that tolerate an inexact root.

    Only the last is differentiated. For a piecewise linear prox, it is the root of one linear piece.
    """

    count: int = 2

    def __call__(self, equation: RootEquation, tol: float = 0.0) -> Tensor:
        linear = equation.separable is not None and equation.separable.prox is None
        xi = equation.origin()
        for _ in range(1 if linear else self.count):
            xi = xi.detach()
            value, jacobian = equation.linearize(xi)
            xi = xi - solve_small(jacobian, value)
        return xi


@dataclass(frozen=True, kw_only=True)
class _Search:
    max_iter: int = 100

    def __post_init__(self) -> None:
        if not (isinstance(self.max_iter, int) and self.max_iter >= 1):
            raise ValueError(f"max_iter must be a whole number of at least 1, got {self.max_iter}")

    def __call__(self, equation: RootEquation, tol: float = 0.0) -> Tensor:
        with torch.no_grad():
            xi = self._search(equation, equation.rounding_error().clamp_min(tol))
        return _with_implicit_gradient(equation, xi)

    def _search(self, equation: RootEquation, goal: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Newton(_Search):
    """Semi-smooth Newton at any rank, with a line search.

    `l` is monotone, so its component along a step falls. A step that overshoots is cut back to where that
    component vanishes. For a prox and a term of one sign, that minimises the convex potential of `l`.
    """

    def _search(self, equation: RootEquation, goal: Tensor) -> Tensor:
        best = xi = equation.origin()
        value, jacobian = equation.linearize(xi)
        least, eps, zero = _length(value), torch.finfo(xi.dtype).eps, torch.zeros_like(goal)

        def new_line(xi: Tensor, value: Tensor, jacobian: Tensor) -> tuple[Tensor, ...]:
            """Its start and move, `l` along it, and the bracket and first trial as shares of the move."""
            move = solve_small(jacobian, value)
            # Finite differences across a kink can point the wrong way.
            move = torch.where((move * value).sum(1, keepdim=True) > 0, move, value)
            return xi, move, (move * value).sum(1), zero, zero + 1, zero + 1

        (xi, move, first, low, high, t), searching = new_line(xi, value, jacobian), least > goal
        for _ in range(self.max_iter):
            searching = searching & (least > goal) & ((high - low) * _length(move) > 4 * eps * _length(xi))
            if none(searching):
                break
            trial = xi - t.unsqueeze(1) * move
            value, jacobian = equation.linearize(trial)
            along, size = (move * value).sum(1), _length(value)
            accepted = (size < least / 2) | (along.abs() <= first / 10) | ((t == 1) & (along > 0))
            best, least = select(searching & (size < least), (trial, size), (best, least))
            low, high = select(along > 0, (t, high), (low, t))
            guess = t + along / (move.unsqueeze(2) * jacobian * move.unsqueeze(1)).sum((1, 2))
            middle = (low + high) / 2
            t = torch.where((guess - middle).abs() < 0.499 * (high - low), guess, middle)
            line = select(accepted, new_line(trial, value, jacobian), (xi, move, first, low, high, t))
            xi, move, first, low, high, t = line
        return best


@dataclass(frozen=True, kw_only=True)
class Bisection(_Search):
    """Bisection, at rank 1. It needs no derivative.

    The first bracket reaches `|l(0)|` from zero. That holds the root for the sign +1, where `l` has slopes of
    at least 1, and for the sign -1 it is doubled until it does.
    """

    def _search(self, equation: RootEquation, goal: Tensor) -> Tensor:
        _require_rank_one(self, equation)
        xi, goal = equation.origin(), goal.unsqueeze(1)
        low, high = torch.full_like(xi, -math.inf), torch.full_like(xi, math.inf)
        value, guess = self._look(equation, xi)
        stride, last = value.abs(), high
        for _ in range(self.max_iter):
            low, high = torch.where(value < 0, xi, low), torch.where(value > 0, xi, high)
            searching = (value.abs() > goal) & (high - low > 4 * torch.finfo(xi.dtype).eps * xi.abs())
            if none(searching):
                break
            target = torch.where((high - low).isfinite(), (low + high) / 2, xi - value.sign() * stride)
            if guess is not None:
                trusted = (low < guess) & (guess < high) & (value.abs() <= last / 2)
                target = torch.where(trusted, guess, target)
            xi, stride, last = torch.where(searching, target, xi), 2 * stride, value.abs()
            value, guess = self._look(equation, xi)
        return xi

    def _look(self, equation: RootEquation, xi: Tensor) -> tuple[Tensor, Tensor | None]:
        """`l(xi)`, and perhaps a better next point than the bracket's middle."""
        return equation(xi), None


@dataclass(frozen=True, kw_only=True)
class NewtonBisection(Bisection):
    """At rank 1: Newton steps while they stay in the bracket and halve `|l|`, and bisection otherwise."""

    def _look(self, equation: RootEquation, xi: Tensor) -> tuple[Tensor, Tensor | None]:
        value, jacobian = equation.linearize(xi)
        return value, xi - solve_small(jacobian, value)


@dataclass(frozen=True)
class ExactRoot:
    """At rank 1, for `Box` and `SoftThreshold`: sort the kinks of `l`, and solve on the right piece."""

    def __call__(self, equation: RootEquation, tol: float = 0.0) -> Tensor:
        _require_rank_one(self, equation)
        with torch.no_grad():
            kinks = self._kinks(equation)
            count = kinks.shape[1]
            low = torch.full_like(kinks[:, :1], -1, dtype=torch.int64)
            high = torch.full_like(low, count)
            for _ in range(count.bit_length()):
                middle = ((low + high) // 2).clamp_min(0)
                below = equation(kinks.gather(1, middle)) <= 0
                low, high = torch.where(below, middle, low), torch.where(below, high, middle)
            left, right = kinks.gather(1, low.clamp_min(0)), kinks.gather(1, high.clamp_max(count - 1))
            # Zero is a kink, so the end nearer to it is no larger than the root, and nothing large cancels.
            near = torch.where(left.abs() < right.abs(), left, right)
            outward = (high == count).to(near.dtype) - (low < 0).to(near.dtype)
            _, slope = equation.linearize((left + right) / 2 + outward * (1 + near.abs()))
            xi = near - solve_small(slope, equation(near))
        return _with_implicit_gradient(equation, xi)

    def _kinks(self, equation: RootEquation) -> Tensor:
        respond, zero = equation.separable, equation.origin()
        if respond is None or isinstance(respond.step, OperatorStep):
            raise ValueError(
                "ExactRoot needs Box, SoftThreshold or no prox, a scalar or diagonal step, "
                "and a low-rank term on the primal block alone"
            )
        rate = times(respond.step, equation.term.shift(zero + 1)[0])
        levels = respond.prox.kinks(respond.step) if isinstance(respond.prox, PiecewiseLinearProx) else []
        kinks = [((respond.point - level) / rate).reshape(len(zero), -1) for level in levels]
        return torch.cat([zero, *kinks], 1).nan_to_num(0.0, 0.0, 0.0).sort(1).values


def solve_small(matrix: Tensor, vector: Tensor) -> Tensor:
    """Gauss-Jordan elimination, which reads nothing back to the host as `linalg.solve` does.

    The Jacobians here have a positive definite symmetric part, so their pivots are positive.
    """
    rows = torch.cat([matrix, vector.unsqueeze(2)], 2)
    for i, unit in enumerate(identity_like(vector).unsqueeze(2)):
        column = rows[:, :, i : i + 1]
        pivot = column[:, i : i + 1].clamp_min(torch.finfo(rows.dtype).eps)
        rows = rows - (column - unit) * (rows[:, i : i + 1] / pivot)
    return rows[:, :, -1]


def _with_implicit_gradient(equation: RootEquation, xi: Tensor) -> Tensor:
    if not torch.is_grad_enabled():
        return xi
    value = equation(xi)
    if not value.requires_grad:
        return xi
    with torch.no_grad():
        _, jacobian = equation.linearize(xi)
    return xi - solve_small(jacobian, value - value.detach())


def _require_rank_one(finder: RootFinder, equation: RootEquation) -> None:
    if equation.term.rank != 1:
        raise ValueError(f"{type(finder).__name__} needs rank 1, not {equation.term.rank}: use Newton")


def _length(v: Tensor) -> Tensor:
    return v.square().sum(1).sqrt()
