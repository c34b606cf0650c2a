"""What `solve` and `minimize` report, while they run and at their end."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

from torch import Tensor

from ..core.tensor_tuples import Point
from ..quasi_newton.batching import Variable
from .loop import Iteration, Outcome, Progress, Report, S, Solution, check_limits, run


class Iterate(NamedTuple):
    """What a callback is shown."""

    iteration: int
    residual: Tensor
    x: Variable
    dual: Variable


@dataclass(frozen=True)
class History:
    """One entry in each list for each look at the iterates."""

    iterations: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    """The time spent in steps so far, without the looks."""
    residuals: list[Tensor] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    """What the callback returned."""


@dataclass(frozen=True)
class Result(Solution):
    history: History | None = field(default=None, repr=False)
    method: str = ""
    """What ran, which may be simpler than what was asked for: "fbs", "ifbs", "qn", "iqn" or "rqn"."""


class Monitor(Generic[S]):
    """Runs an iteration through the loop, and shows it to the caller in the caller's own form."""

    def __init__(
        self,
        tol: float,
        max_iter: int,
        batched: bool,
        callback: Callable[[Iterate], Any] | None,
        history: bool,
    ) -> None:
        check_limits(tol, max_iter)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self.tol, self.max_iter, self.batched, self.callback = tol, int(max_iter), batched, callback
        self.history, self.seconds = History() if history else None, 0.0
        self.watched = history or callback is not None

    def run(
        self,
        iteration: Iteration[S],
        state: S,
        first_look: int,
        unpack: Callable[[Point], tuple[Variable, Variable]],
    ) -> Outcome:
        self.iteration, self.unpack = iteration, unpack
        watch = self._watch if self.watched else None
        return run(self, state, tol=self.tol, max_iter=self.max_iter, first_look=first_look, callback=watch)

    def result(self, outcome: Outcome, method: str) -> Result:
        status, iterations, residual = (values if self.batched else values[0] for values in outcome[1:])
        return Result(*self.unpack(outcome.point), status, iterations, residual, self.history, method)

    def advance(self, state: S, count: int) -> S:
        began = time.perf_counter()
        state = self.iteration.advance(state, count)
        self.seconds += time.perf_counter() - began
        return state

    def inspect(self, state: S) -> Report:
        self.report = self.iteration.inspect(state)
        return self.report

    def _watch(self, progress: Progress) -> None:
        residual = progress.residual if self.batched else progress.residual[0]
        iterate = Iterate(progress.iteration, residual, *self.unpack(self.report.point))
        value = self.callback and self.callback(iterate)
        if self.history is not None:
            self.history.iterations.append(progress.iteration)
            self.history.seconds.append(self.seconds)
            self.history.residuals.append(residual)
            self.history.values.append(value)
