"""The stop for problems whose objective says little: when the picture no longer changes."""

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_mean, sample_sum
from ..formulations.problem import Problem
from ..functions.camera import Photograph
from ..solvers.methods import Method
from ..solvers.step import State

SHORTEST_STEP = 1e-5
SLOWNESS = 10.0
"""On the squared change, for a method that does not scale its steps as BFGS does, and so moves less."""


class PictureChange:
    """The mean squared change since the last look, over the regulariser's `change_scale`."""

    def __init__(self, problem: Problem, x: Tensor, method: Method) -> None:
        self._caution = 1.0 if method.metric is not None and method.metric.root is None else SLOWNESS
        self.problem, self._looked = problem, 0
        self._last = self._picture(problem.clip(x))
        # From the mean deviation, which a hot pixel hardly moves.
        self._variance = (1.25 * sample_mean(_centred(problem.guess.detach()).abs()) + 1e-3).square()
        self._change = torch.zeros_like(self._variance)

    def __call__(self, x: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """The relative change, and whether the steps have shrunk to nothing."""
        x, term = self._picture(x), self.problem.regularizer
        change = sample_mean((x - self._last).square())
        variance = self._variance
        if getattr(term, "floor", None) is not None:
            # In the root, points sharpen far past the first contrast, so the whole way from the data counts.
            way = x - self.problem.seen(self.problem.guess.detach())
            variance = sample_mean(way.square()) + 4e-5
        change_scale = term.change_scale(variance, state.iteration - self._looked)
        self._last, self._looked = x, state.iteration
        if state.search is None:
            return change / change_scale, change < (4 * torch.finfo(x.dtype).eps) ** 2 * self._variance
        # A picture that stands still because its steps are refused or cut short has not settled.
        wanted = sample_sum((state.search.aim[0] - state.z[0]).detach().square()) / x[0].numel()
        # Long and short steps take turns, so the look before counts too.
        earlier, self._change = self._change, change / change_scale
        relative = torch.maximum(change.maximum(wanted) / change_scale, earlier / 3)
        return self._caution * relative, state.search.length < SHORTEST_STEP

    def _picture(self, x: Tensor) -> Tensor:
        x, fit = self.problem.seen(x.detach()), self.problem.fidelity
        return x.minimum(1 / fit.contrast) if isinstance(fit, Photograph) else x  # nothing shows past white


def _centred(x: Tensor) -> Tensor:
    return x - per_sample(sample_mean(x), x)
