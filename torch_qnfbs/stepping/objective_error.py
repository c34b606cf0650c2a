"""An estimate of the relative objective error, which decides when to stop.

For any dual variable `y`, the error `F(x) - F*` is the Fenchel-Young gap of `(Kx, y)`, which is known,
plus the distance of the Lagrangian from `F*`. That is extrapolated from the Lagrangian's last change, as if
it fell like a power of the iteration count. A blur gives no useful dual bound to use instead.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.graphs import replayed
from ..core.tensor_tuples import sample_mean, sample_sum
from ..formulations.problem import Problem
from ..functions.poisson import Divergence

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
        self._looks: list[_Look] = []
        self._time = 0
        x, fit = problem.guess.detach(), problem.fidelity
        # What rounding the image to its dtype adds to the objective.
        jitter = torch.finfo(x.dtype).eps * (sample_sum(x * x) / x[0].numel()).sqrt()
        slope = sample_mean(problem.regularizer.mu.detach()) * _gain(problem)
        if isinstance(fit, Divergence):  # where nothing was counted, it has a slope at its minimum
            slope = slope + 4 * sample_mean((fit.data == 0).to(x.dtype))
        curvature = (torch.ones_like(jitter) * fit.curvature()).detach().clamp_max(1)
        # The last part is what the divergence comes to where there are no counts at all.
        self.rounding = x[0].numel() * (jitter * (slope + 64 * jitter * curvature) + 1e-30)

    def __call__(self, now: Reading) -> tuple[Tensor, Tensor]:
        """The relative error, and whether it is down to rounding."""
        time, before = now.iteration + self.age, self._looks[-1] if self._looks else None
        last = (
            ()
            if before is None
            else (before.lagrangian, before.drift, torch.full_like(now.fit, time / self._time))
        )
        early = self._looks[0].error if len(self._looks) == 4 else None
        look = _look(now.fit, now.penalty, now.gap, self.rounding, self.rate, early, *last)
        self._looks, self._time = [*self._looks[-3:], look], time
        return look.relative, look.stalled > 0


class _Look(NamedTuple):
    lagrangian: Tensor
    drift: Tensor
    error: Tensor
    relative: Tensor
    stalled: Tensor


@replayed
def _look(
    fit: Tensor,
    penalty: Tensor,
    gap: Tensor,
    rounding: Tensor,
    rate: float,
    early: Tensor | None,
    *last: Tensor,
) -> _Look:
    """`last` is the Lagrangian and its drift at the last look, and the ratio of the times, if there was one.

    `early` is the error at about half the iterations, once there have been enough.
    """
    objective = fit + penalty
    lagrangian, error = objective - gap, objective
    drift = stalled = torch.zeros_like(objective)
    if last:
        lagrangian_before, drift_before, ratio = last
        fall = ratio**rate - 1
        drift = (lagrangian_before - lagrangian).abs() / fall
        # A Lagrangian that turns around stands still for a moment, so the drift may only fall so fast.
        trusted = drift.maximum(drift_before / ratio**4)
        # A drift that falls faster than assumed leaves less to come.
        seen = ((drift_before / trusted).log() / ratio.log() - 0.5).nan_to_num(0)
        remaining = trusted * fall / (ratio ** seen.clamp(rate, 2 * rate) - 1)
        error = error.minimum(gap.abs().add(remaining, alpha=SAFETY))
    if early is not None:
        # Near the rounding error, and no better than it was.
        noise = rounding.add(objective, alpha=torch.finfo(error.dtype).eps)
        stalled = ((error <= 2 * noise) & (error >= 0.8 * early)).to(error.dtype)
    # A perfect fit has no relative error to speak of.
    return _Look(
        lagrangian, drift, error, torch.where(objective <= 4 * rounding, 0, error / objective), stalled
    )


def _gain(problem: Problem) -> float:
    """The norm of the differences, which stands for that of any regulariser's operator."""
    return math.sqrt(sum(4 / h**2 for h in problem.setting.spacing))
