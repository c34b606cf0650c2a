"""Where a prior that is not convex starts: a few steps on total variation.

Together they cost about three of the prior's gradients. They place the edges and fill in the scene past the
frame, which under a wide blur would take the smooth route dozens of steps.
"""

from dataclasses import replace

from ..formulations.problem import Problem
from ..functions.gaussian import LeastSquares
from ..points import per_sample
from ..regularizers.tv import TV

SKETCH_STEPS = 25
WEIGHT = 3.5
"""About TV's best. With less, noise is left, and the prior takes it for detail."""


def needs_sketch(problem: Problem) -> bool:
    return problem.is_smooth and problem.prior.mu_is_noise_level


def sketch_of(problem: Problem) -> Problem:
    """Least squares and TV on the same data, with a weight for the same noise."""
    fit, setting, noise = problem.fidelity, problem.setting, problem.regularizer.mu
    channels = setting.group or problem.guess.shape[1]
    gain = per_sample((channels * setting.passed()).sqrt(), noise)
    setting = replace(setting, mu=WEIGHT * gain * noise**1.5, spacing=(1.0,) * len(setting.spacing))
    squares = LeastSquares(
        data=fit.signal(), mask=fit.mask, weights=fit.weights, unit=fit.unit, slope_unit=fit.unit
    )
    # Without bounds and anchor, the steps are at their cheapest.
    return replace(
        problem,
        fidelity=squares,
        regularizer=(prior := TV()).term(setting),
        prior=prior,
        setting=setting,
        low=None,
        high=None,
        anchor=None,
    )
