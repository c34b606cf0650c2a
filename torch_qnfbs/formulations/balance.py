"""Dual steps for the spectral metric. The constants are fitted; any positive steps converge.

A block's step should match the size of its dual variable to that of its argument. For TV these are mu and the
image's mean gradient length. Stored layers hold factors on the first steps, so those cannot change without a
new format.
"""

from typing import NamedTuple

from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, sample_mean, sample_variance
from ..regularizers.terms import DualTerm
from .formulation import Tuning
from .problem import Problem

RETUNINGS = (10, 15, 25, 38, 58, 140, 218, 340, 531, 828, 1293, 2020)
"""The iterations after which steps adapt. From the last one on the metric is fixed, so convergence holds."""
LATE = 140


class SymbolRule(NamedTuple):
    """The constants for an operator that is known by its symbol: see scripts/fit_constants.py."""

    regularizer: float = 0.5
    data: float = 0.38
    stiffness_power: float = 0.15
    passed_power: float = 0.16


class Pace(NamedTuple):
    """Factors on the dual steps, from each of `RETUNINGS` on. The last stands for the rest."""

    growth: tuple[float, ...]
    """On the regulariser's."""
    least_data: tuple[float, ...]
    """For the least that the data's may come to."""


SYMBOL_RULE = SymbolRule()
PACES = {
    False: Pace((1.3, 1.5, 1.8, 2.0, 2.3), (0.4,)),
    True: Pace((1.2, 1.4, 1.6, 1.8, 2.0), (0.4, 0.4, 0.4, 0.4, 0.35)),
}
"""By whether the data term is in the dual. The refit in scripts/fit_constants.py gains under a tenth."""


class Steps(NamedTuple):
    """The dual steps, one per sample."""

    regularizer: Tensor
    data: Tensor
    constraint: Tensor


class Balance:
    """`tied` says that the constraint also ties a margin to the image, and so is always active."""

    def __init__(
        self, problem: Problem, term: DualTerm, density: Scalar, data_in_dual: bool, tied: bool
    ) -> None:
        self.problem, self.term, self.density = problem, term, density
        self.data_in_dual, self.tied = data_in_dual, tied
        operator, fit = problem.operator, problem.fidelity
        self.has_symbol = operator.probed and operator.convolution is None
        self.passed, self.sharpness = operator.noise_gain() if self.has_symbol else 1.0, operator.sharpness()
        # Counts and the like are steeper than is typical in the pixels that converge last.
        self.curvature = fit.curvature() * (1.0 if fit.curvature_bound is not None else 2.5)
        factor = SYMBOL_RULE.regularizer if self.has_symbol else 1.0
        self._stiffening = factor * (density / self.curvature) ** 0.9 * self.sharpness**0.2
        fixed = term.fixed_step
        ratio = (
            term.first_ratio(problem.guess, density)
            if fixed is None
            else problem.guess.new_ones(problem.guess.shape[0]) * fixed
        )
        if self.has_symbol and fixed is None:
            # The data's spread, which is the unit, says little of the image's.
            ratio = ratio / (sample_variance(problem.guess) + 1e-4).sqrt()
        regularizer, data, constraint = self._steps(ratio, 1.0)
        # With a blur, the data must at first pull hardest.
        data = data if self.has_symbol else 3 * data
        # Ties must hold against the data however small mu is.
        constraint = constraint + 0.1 * tied * self.sharpness
        self.initial = Steps(regularizer if fixed is None else ratio, data, constraint)
        self.pace = PACES[data_in_dual]
        self._last: dict[str, Tensor] = {"image": problem.guess.detach()}

    def retune(self, iteration: int, x: Tensor, fit: Tensor, penalty: Tensor, z: Point) -> Tuning:
        stage = RETUNINGS.index(iteration)
        growth, least = (values[: stage + 1][-1] for values in (self.pace.growth, self.pace.least_data))
        # High accuracy is reached sooner with longer steps for the regulariser and shorter for the data.
        lateness = max(1, iteration / 58)
        growth, least = growth * lateness**0.25, least / lateness
        regularizer, data, constraint = self._steps(
            self.term.seen_ratio(x, z[1], penalty, self.density), growth
        )
        # Where the error lingers, as in dark or unseen pixels, the variables still move. So a step follows
        # how far its dual variable has moved against how far the image has.
        constrained = self.tied or self.problem.bounded
        is_late = iteration >= LATE
        move = self._move("image", x) + 1e-6 if self.data_in_dual or constrained or is_late else 1.0
        if is_late:
            # A bright point may have thousands of typical slopes left to rise, which takes far shorter steps.
            # Where outliers in the data dominate instead, such steps would ring for a long time.
            lingering = self._move("regularizer", z[1]) / move / self.density**0.5
            shorter = lingering.clamp(0.01 * regularizer, regularizer)
            regularizer = shorter.where(penalty > fit, regularizer)
        if self.data_in_dual:
            pull = self._move("data", z[2]) / move
            pull = (
                pull.clamp_max(1e3) if self.problem.fidelity.curvature_bound is None else pull.minimum(data)
            )
            data = pull.maximum(least * data)
        if constrained:
            push = (self._move("constraint", z[-1]) / move).clamp_max(1e3)
            constraint = (7.5 * constraint).maximum(2 * push) if self.tied else constraint.maximum(0.6 * push)
        steps = regularizer, data, constraint
        return Tuning(1.0, *((new / old).detach() for new, old in zip(steps, self.initial, strict=True)))

    def _move(self, name: str, value: Tensor) -> Tensor:
        """How far a variable has gone since the last retuning, in the root mean square."""
        change = value - self._last.get(name, 0.0)
        self._last[name] = value.clone()
        return sample_mean(change.square_()).sqrt()

    def _steps(self, ratio: Tensor, growth: float) -> Steps:
        """The regulariser's ratio is measured here against the data term's curvature."""
        curvature, anchor = self.curvature, self.problem.anchor
        stiffness = growth * self._stiffening * ratio**0.9
        regularizer = self.term.softened(stiffness.clamp_max(1e4) * (curvature / self.density))
        constraint = 0.2 * self.density * regularizer
        if anchor is not None:
            pull = sample_mean(anchor.weight)
            stiffness, constraint = stiffness + 5 * pull / curvature, constraint + pull
        data = 0.045 + 0.15 * stiffness.sqrt()
        if self.has_symbol:
            rule = SYMBOL_RULE
            data = rule.data * stiffness**rule.stiffness_power / self.passed**rule.passed_power
        return Steps(regularizer, curvature * data.clamp(0.01, 1), constraint)
