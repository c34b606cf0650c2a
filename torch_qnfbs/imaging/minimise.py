"""Solve a problem to a tolerance: step, adapt the steps, and estimate the error."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import require_choice
from ..formulations.balance import RETUNINGS
from ..formulations.formulation import Tuning
from ..formulations.problem import Problem
from ..formulations.spectral import Spectral
from ..fused.steppers import start_stepper
from ..points import Point
from ..solvers.loop import Outcome, Progress, Report, Status, check_limits, run
from ..solvers.methods import NAMES
from .accuracy import ErrorEstimate, Measurement

METHODS = ("auto", *NAMES)
METRICS = ("auto", "scalar", "spectral")
WARM_AGE = 20
HEAVY_BATCH = 2**17
"""The pixels from which an iteration's time follows their number."""


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    metric: str = "auto"
    tol: float = 1e-4
    max_iter: int = 5000
    fused: bool = True

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("metric", self.metric, METRICS)
        check_limits(self.tol, self.max_iter)


def minimise(
    problem: Problem,
    settings: Settings,
    x: Tensor | None = None,
    dual: Tensor | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Outcome:
    """The outcome's point is the image and the regulariser's dual variable, in the problem's units."""
    tol, max_iter, guess = settings.tol, int(settings.max_iter), problem.guess
    # Samples are independent, so a few slow ones can start again without the weight of the rest.
    heavy = guess.is_cpu and guess.numel() >= HEAVY_BATCH and tol > 0 and callback is None
    stragglers = len(guess) // 4 if heavy else 0
    outcome = run(
        _Descent(problem, settings, x, dual),
        0,
        tol=tol,
        max_iter=max_iter,
        first_look=RETUNINGS[0] if x is None else 5,
        stragglers=stragglers,
        callback=callback,
    )
    left = (outcome.status == Status.MAX_ITER) & (outcome.iterations < max_iter)
    if not (stragglers and left.any()):
        return outcome
    x, dual = (None if start is None else start[left] for start in (x, dual))
    rest = minimise(problem.subset(left), settings, x, dual)

    def merge(whole: Point, part: Point) -> Point:
        return tuple(a.index_put((left,), b) for a, b in zip(whole, part, strict=True))

    return Outcome(merge(outcome.point, rest.point), *merge(outcome[1:], rest[1:]))


class _Descent:
    """An iteration for the loop, whose state is the count. It depends on neither `tol` nor other samples."""

    def __init__(self, problem: Problem, settings: Settings, x: Tensor | None, dual: Tensor | None) -> None:
        self.stepper = start_stepper(problem, settings.method, settings.metric, settings.fused, x, dual)
        self.tuning, self.retunings = Tuning(), RETUNINGS if isinstance(self.stepper.form, Spectral) else ()
        self.error = ErrorEstimate(problem, self.stepper.form.rate, 0 if x is None else WARM_AGE)
        self._measurement: Measurement | None = None

    def advance(self, state: int, count: int) -> int:
        end = state + count
        for stop in [*(k for k in self.retunings if state < k < end), end]:
            if state in self.retunings:
                self._retune(self._measure(state))
            self.stepper.advance(stop - state, self.tuning)
            state = stop
        return end

    def inspect(self, state: int) -> Report:
        now = self._measure(state)
        error, stalled = self.error(now)
        return Report((now.x, self.stepper.estimate[1]), error, max(5, state // 4), stalled)

    def _measure(self, iteration: int) -> Measurement:
        if self._measurement is None or self._measurement.iteration != iteration:
            stepper = self.stepper
            x = stepper.image()
            with torch.no_grad():
                fit, data_gap = stepper.form.fit(stepper.estimate, x)
                penalty, gap = stepper.measure_regularizer(x)
            self._measurement = Measurement(iteration, x, fit, penalty, gap + data_gap)
        return self._measurement

    def _retune(self, now: Measurement) -> None:
        form = self.stepper.form
        assert isinstance(form, Spectral)
        with torch.no_grad():
            self.tuning = form.balance.retune(now.iteration, now.x, now.penalty, self.stepper.estimate)
