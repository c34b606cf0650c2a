"""An estimate of the relative objective error, which decides when to stop.

For any dual variable `y`, the error `F(x) - F*` is the Fenchel-Young gap of `(Kx, y)`, which is known,
plus the distance of the Lagrangian from `F*`. That is extrapolated from the Lagrangian's last change, as if
it fell like a power of the iteration count. A blur gives no useful dual bound to use instead.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..formulations.problem import Problem
from ..points import sample_mean, sample_sum

SAFETY = 1.5


class Reading(NamedTuple):
    iteration: int
    x: Tensor
    fit: Tensor
    """The data term."""
    penalty: Tensor
    """The regulariser."""
    gap: Tensor


class ErrorEstimate:
    """`rate` is the least power. `age` is the number of iterations that a warm start is taken to be worth."""

    def __init__(self, problem: Problem, rate: float, age: int) -> None:
        self.rate, self.age = rate, age
        self._last: tuple[int, Tensor, Tensor] | None = None
        self._errors: list[Tensor] = []
        x, fit = problem.guess.detach(), problem.fidelity
        # What rounding the image to its dtype adds to the objective.
        jitter = torch.finfo(x.dtype).eps * (sample_sum(x * x) / x[0].numel()).sqrt()
        slope = sample_mean(problem.regularizer.mu.detach()) * _gain(problem) + 4 * fit.linear_share()
        curvature = (torch.ones_like(jitter) * fit.curvature()).detach().clamp_max(1)
        # The last part is what the divergence comes to where there are no counts at all.
        self.rounding = x[0].numel() * (jitter * (slope + 64 * jitter * curvature) + 1e-30)

    def __call__(self, now: Reading) -> tuple[Tensor, Tensor]:
        """The relative error, and whether it is down to rounding."""
        objective, time = now.fit + now.penalty, now.iteration + self.age
        lagrangian, error = objective - now.gap, objective
        drift = torch.zeros_like(objective)
        if self._last is not None:
            time_before, lagrangian_before, drift_before = self._last
            ratio = time / time_before
            drift = (lagrangian_before - lagrangian).abs() / (ratio**self.rate - 1)
            # A Lagrangian that turns around stands still for a moment, so the drift may only fall so fast.
            trusted = drift.maximum(drift_before / ratio**4)
            # A drift that falls faster than assumed leaves less to come.
            seen = ((drift_before / trusted).log() / math.log(ratio) - 0.5).nan_to_num(0)
            remaining = trusted * (ratio**self.rate - 1) / (ratio ** seen.clamp(self.rate, 2 * self.rate) - 1)
            error = error.minimum(now.gap.abs() + SAFETY * remaining)
        self._last = time, lagrangian, drift
        # Near the rounding error, and no better than at half the iterations.
        noise = self.rounding + torch.finfo(error.dtype).eps * objective
        self._errors = [*self._errors[-4:], error]
        stalled = (error <= 2 * noise) & (error >= 0.8 * self._errors[0]) & (len(self._errors) > 4)
        # A perfect fit has no relative error to speak of.
        return torch.where(objective <= 4 * self.rounding, 0, error / objective), stalled


def _gain(problem: Problem) -> float:
    """That of differences, which stands for any regulariser's."""
    return math.sqrt(sum(4 / h**2 for h in problem.setting.spacing))
