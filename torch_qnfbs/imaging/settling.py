"""The stop for problems whose objective says little: when the picture no longer changes."""

import torch
from torch import Tensor

from ..formulations.problem import Problem
from ..points import per_sample, sample_mean, sample_sum
from ..solvers.step import State

SHORTEST_STEP = 1e-5
CAUTION = 10.0
"""On the squared change, so that a `tol` gives about the accuracy that it gives on the other route."""


class Settling:
    """The mean squared change since the last look, over the square of the first image's contrast."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.problem, self._last = problem, problem.seen(problem.clip(x.detach()))
        guess = problem.guess.detach()
        # The mean deviation, which a hot pixel hardly moves.
        deviation = sample_mean((guess - per_sample(sample_mean(guess), guess)).abs())
        self._scale = CAUTION / problem.regularizer.leniency() / (1.25 * deviation + 1e-3).square()
        self._change = torch.zeros_like(deviation)

    def __call__(self, x: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """The relative change, and whether the steps have shrunk to nothing."""
        x = self.problem.seen(x.detach())
        change, self._last = sample_mean((x - self._last).square()), x
        if getattr(self.problem.regularizer, "floor", None) is not None:
            # In the root, points go on sharpening in fits and starts, far past the first image's contrast.
            change, self._change = change.maximum(self._change / 3), change
            self._scale = 1 / (sample_mean((x - per_sample(sample_mean(x), x)).square()) + 1e-6)
        if state.search is None:
            return self._scale * change, self._scale * change < CAUTION * (4 * torch.finfo(x.dtype).eps) ** 2
        # A picture that stands still because its step was refused has not settled.
        wanted = sample_sum((state.search.aim[0] - state.z[0]).detach().square()) / x[0].numel()
        change = torch.where(state.search.accepted, change, change.maximum(wanted))
        return self._scale * change, state.search.length < SHORTEST_STEP
