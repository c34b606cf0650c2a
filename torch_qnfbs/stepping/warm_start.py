"""Where a prior that is not convex starts: a few steps on total variation.

Together they cost about three of the prior's gradients. They place the edges and fill in the scene past the
frame, which under a wide blur would take the smooth route dozens of steps.
"""

from dataclasses import replace

from ..core.tensor_tuples import per_sample
from ..formulations.problem import Problem
from ..regularizers.tv import TV

WARM_START_STEPS = 25
WEIGHT = 3.5
"""Puts mu a little above TV's best. With less, noise is left, and the prior takes it for detail."""


def with_variation(problem: Problem) -> Problem:
    """TV in place of a regulariser whose mu is the noise level, with a weight for that noise."""
    setting, noise, prior = problem.setting, problem.regularizer.mu, TV()
    gain = per_sample(((setting.group or setting.guess.shape[1]) * setting.noise_gain()).sqrt(), noise)
    setting = replace(setting, mu=WEIGHT * gain * noise**1.5, spacing=(1.0,) * len(setting.spacing))
    return replace(problem, regularizer=prior.term(setting), prior=prior, setting=setting)
