"""The automatic choice of mu."""

from torch import Tensor

from .minimise import Settings
from .problem import Problem


def choose_mu(problem: Problem, settings: Settings) -> Tensor:
    """One mu per sample, in the problem's units, from the noise in the finest detail."""
    detail = problem.fidelity.data
    for axis in range(2, detail.ndim):
        if detail.shape[axis] > 2:
            detail = detail.diff(2, axis) / 6**0.5
    noise = detail.flatten(1).abs().median(1).values / 0.6745
    return 0.4 * noise**1.5
