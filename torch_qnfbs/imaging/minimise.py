"""Solve a problem to a tolerance: step, adapt the steps, and estimate the error."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import require_choice
from ..solvers.loop import Outcome, Progress, Report, check_limits, run
from .accuracy import ErrorEstimate, Measurement
from .balance import RETUNINGS
from .formulation import Tuning
from .problem import Problem
from .spectral import Spectral
from .steppers import Stepper, start_stepper

METHODS = ("auto", "fbs", "ifbs", "qn", "iqn", "rqn")
METRICS = ("auto", "scalar", "spectral")
WARM_AGE = 20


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
    age: float | Tensor = WARM_AGE,
    callback: Callable[[Progress], object] | None = None,
) -> Outcome:
    """The outcome's point is the image and the regulariser's dual variable, in the problem's units.

    `age` is the number of iterations that went into a given `x`.
    """
    stepper = start_stepper(problem, settings.method, settings.metric, settings.fused, x, dual)
    descent = _Descent(stepper, 0 if x is None else age)
    tol, max_iter = settings.tol, int(settings.max_iter)
    first_look = RETUNINGS[0] if x is None else 5
    return run(descent, 0, tol=tol, max_iter=max_iter, first_look=first_look, callback=callback)


class _Descent:
    """An iteration for the loop, whose state is the count. It depends on neither `tol` nor other samples."""

    def __init__(self, stepper: Stepper, age: float | Tensor) -> None:
        self.stepper, self.tuning = stepper, Tuning()
        self.retunings = RETUNINGS if isinstance(stepper.form, Spectral) else ()
        self.error = ErrorEstimate(stepper.form.problem, stepper.form.rate, age)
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
