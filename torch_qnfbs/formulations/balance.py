"""Dual steps for the spectral metric. The constants are fitted; any positive steps converge.

A block's step should match the size of its dual variable to that of its argument. For the regulariser these
are mu and the image's mean gradient length, its slope.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..functions.data import Poisson
from ..operators import Blur
from ..operators.padding import pad
from ..points import Point, sample_sum
from .formulation import Tuning
from .problem import Problem

TYPICAL_SLOPE = 0.15
RETUNINGS = (10, 25, 58, 140, 340, 828)
"""The iterations after which steps adapt. From the last one on the metric is fixed, so convergence holds."""
_LEAST_MU = 1e-6


class Steps(NamedTuple):
    """The dual steps, one per sample."""

    regularizer: Tensor
    data: Tensor
    constraint: Tensor


class Balance:
    """`tied` says that the constraint also ties a margin to the image, and so is always active."""

    def __init__(self, problem: Problem, data_in_dual: bool, tied: bool) -> None:
        self.problem, self.data_in_dual, self.tied = problem, data_in_dual, tied
        self.mu = _mean(problem.regularizer.mu) + _LEAST_MU
        spacing = problem.gradient.spacing_for(problem.guess.ndim - 2)
        self.density = sum(1 / h**2 for h in spacing) / len(spacing)
        channels = problem.guess.shape[1] if problem.regularizer.coupled else 1
        self.lengths = problem.guess[0].numel() // channels
        self.typical_slope = TYPICAL_SLOPE * (channels * self.density) ** 0.5
        self.sharpness = _sharpness(problem)
        regularizer, data, constraint = self._steps(self.mu / self.typical_slope, 1.0)
        # At first the data must pull hardest, and ties must hold against it however small mu is.
        self.initial = Steps(regularizer, 3 * data, constraint + 0.1 * tied * self.sharpness)
        self._last: dict[str, Tensor] = {"image": problem.guess.detach()}

    def retune(self, iteration: int, x: Tensor, penalty: Tensor, z: Point) -> Tuning:
        """Steps for the point `z`, given its image and its regulariser's value."""
        slope = (penalty / self.lengths + _LEAST_MU * self.typical_slope) / self.mu.detach()
        # High accuracy is reached sooner with longer steps.
        growth = 1.2 * (iteration / RETUNINGS[0]) ** 0.25
        regularizer, data, constraint = self._steps(
            self.mu / slope.clamp_min(1e-3 * self.typical_slope), growth
        )
        # Where the error lingers, in dark or in unseen pixels, the moves tell a better step.
        move = self._move("image", x) + 1e-6
        if self.data_in_dual:
            pull = (self._move("data", z[2]) / move).maximum(min(0.4, 20 / iteration) * data)
            data = pull.clamp_max(1e3) if isinstance(self.problem.fidelity, Poisson) else pull.minimum(data)
        if self.tied or self.problem.bounded:
            push = (self._move("constraint", z[-1]) / move).clamp_max(1e3)
            constraint = (7.5 * constraint).maximum(2 * push) if self.tied else constraint.maximum(0.6 * push)
        steps = regularizer, data, constraint
        return Tuning(1.0, *((new / old).detach() for new, old in zip(steps, self.initial, strict=True)))

    def _move(self, name: str, value: Tensor) -> Tensor:
        """How far a variable has gone since the last retuning, in the root mean square."""
        change = value - self._last.get(name, 0.0)
        self._last[name] = value.clone()
        return _mean(change.square_()).sqrt()

    def _steps(self, ratio: Tensor, growth: float) -> Steps:
        """`ratio` is mu over the slope. It is measured here against the data term's curvature."""
        fidelity, softness = self.problem.fidelity, self.problem.regularizer.softness
        curvature = 2.5 / (_mean(fidelity.data) + 0.1) if isinstance(fidelity, Poisson) else 1.0
        stiffness = growth * self.sharpness**0.2 * (ratio * self.density / curvature) ** 0.9
        regularizer = stiffness.clamp_max(1e4) * curvature / self.density
        if softness is not None:
            regularizer = regularizer / (1 + regularizer * _mean(softness))
        data = curvature * torch.clamp_max(0.045 + 0.15 * stiffness.sqrt(), 1)
        return Steps(regularizer, data, 0.2 * self.density * regularizer)


def _sharpness(problem: Problem) -> Tensor | float:
    """How much of an edge the operator passes: the energy of the kernel's differences."""
    if not isinstance(problem.operator, Blur):
        return 0.05
    kernel = problem.operator.kernel_for(problem.guess)
    kernel = pad(kernel / problem.units.operator, [(1, 0)] * (kernel.ndim - 2), "zeros")
    energy = sum(sample_sum((kernel - kernel.roll(1, axis)).square()) for axis in range(2, kernel.ndim))
    return energy / kernel.shape[1] + 1e-5


def _mean(x: Tensor) -> Tensor:
    return x.flatten(1).mean(1)
