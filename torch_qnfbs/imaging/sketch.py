"""Where a prior that is not convex starts: a few steps on total variation.

Together they cost about three of the prior's gradients. They place the edges and fill in the scene past the
frame, which under a wide blur would take the smooth route dozens of steps.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..formulations.problem import Problem
from ..formulations.straight import straightened
from ..points import per_sample
from ..regularizers.tv import TV

SKETCH_STEPS = 25
WEIGHT = 3.5
"""Puts mu a little above TV's best. With less, noise is left, and the prior takes it for detail."""


def sketch(problem: Problem, solve: Callable[[Problem], Tensor]) -> Tensor | None:
    """The picture, if the problem is smooth and its mu tells the noise. `solve` takes the steps."""
    if not (problem.is_smooth and problem.prior.mu_is_noise_level):
        return None
    straight, back = straightened(problem)
    setting, noise, prior = straight.setting, problem.regularizer.mu, TV()
    gain = per_sample(((setting.group or setting.guess.shape[1]) * setting.passed()).sqrt(), noise)
    setting = replace(setting, mu=WEIGHT * gain * noise**1.5, spacing=(1.0,) * len(setting.spacing))
    return back(solve(replace(straight, regularizer=prior.term(setting), prior=prior, setting=setting)))
