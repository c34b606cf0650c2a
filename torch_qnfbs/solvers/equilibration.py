"""A diagonal change of variables `x = units * u`, for problems whose unknowns differ widely in scale."""

import torch
from torch import Tensor

from ..functions.proxes import Prox
from ..quasi_newton.batching import jacobian_products
from ..quasi_newton.bfgs import SecantPairs
from ..quasi_newton.numbers import Number, as_column
from .splitting import Composite

FLAT = -2.0
"""The imbalance of an unknown whose gradient has not changed at all."""


def octaves_of_imbalance(pairs: SecantPairs) -> Tensor:
    """How far each unknown's recent changes in the gradient lie above the geometric mean, as a `log2`.

    That is zero for an unknown that has not moved, as nothing is known of its curvature.
    """
    factors = torch.stack([as_column(factor, pairs.moves[0]) for factor in pairs.factors])
    squares = (torch.stack(pairs.changes) * factors.sqrt()).square().sum(0)
    moved = pairs.moves[0] != 0
    curved = moved & (squares > 0)
    octaves = torch.where(curved, squares, 1).log2() / 2
    mean = octaves.sum(1, keepdim=True) / curved.sum(1, keepdim=True).clamp_min(1)
    return torch.where(curved, octaves - mean, FLAT * (moved & curved.any(1, keepdim=True)))


def in_units(objective: Composite, units: Tensor) -> Composite:
    """The objective as a function of `u`. Its prox must act on each entry alone."""

    def evaluate(u: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = objective.evaluate(units * u)
        return value, units * gradient

    return Composite(evaluate, objective.prox and _Prox(objective.prox, units), objective.values_penalty)


class _Prox:
    def __init__(self, prox: Prox, units: Tensor) -> None:
        self.prox, self.units, self.squares = prox, units, units * units

    def __call__(self, v: Tensor, step: Number) -> Tensor:
        return self.prox(self.units * v, step * self.squares) / self.units

    def jacobian(self, v: Tensor, x: Tensor, step: Number, directions: Tensor) -> Tensor:
        return jacobian_products(self.prox, self.units * v, self.units * x, step * self.squares, directions)
