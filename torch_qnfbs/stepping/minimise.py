"""Solve a problem to a tolerance: step, adapt the steps, and judge the result."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensor_tuples import Point
from ..formulations.choice import check_method
from ..formulations.problem import Problem
from ..formulations.stepper import Stepper
from ..formulations.surrogate import least_squares_surrogate
from ..fused.steppers import start_stepper
from ..solvers.loop import Outcome, Progress, Report, Status, check_limits, run
from ..solvers.methods import Method
from .objective_error import ErrorEstimate, Reading
from .picture_change import PictureChange
from .warm_start import WARM_START_STEPS, with_variation

WARM_AGE = 20
HEAVY_BATCH = 2**17
"""The pixels from which an iteration's time follows their number."""


@dataclass(frozen=True)
class SolverOptions:
    method: str | Method = "auto"
    metric: str = "auto"
    tol: float = 1e-4
    max_iter: int = 5000
    fused: bool = True
    callback: Callable[[Progress], object] | None = None

    def __post_init__(self) -> None:
        check_method(self.method, self.metric)
        check_limits(self.tol, self.max_iter)


def minimise(
    problem: Problem, settings: SolverOptions, x: Tensor | None = None, dual: Tensor | None = None
) -> tuple[Outcome, Stepper]:
    """The outcome's point is the image and any dual variable of the regulariser, in the problem's units."""
    tol, max_iter, guess = settings.tol, int(settings.max_iter), problem.guess
    if x is None and problem.is_smooth and problem.prior.mu_is_noise_level:
        x = tv_warm_start(problem, settings.fused)
    stepper = start_stepper(problem, settings.method, settings.metric, settings.fused, x, dual)
    term = None if problem.is_smooth else problem.regularizer.as_dual()
    iteration = (
        StopOnObjectiveError(stepper, warm=x is not None)
        if term and term.has_value
        else StopOnChange(stepper, guess if x is None else x, max_iter if tol > 0 else 0)
    )
    # Samples are independent, so a few slow ones can start again without the weight of the rest.
    heavy = guess.is_cpu and guess.numel() >= HEAVY_BATCH and tol > 0 and settings.callback is None
    stragglers = len(guess) // 4 if heavy and problem.is_divisible else 0
    outcome = run(
        iteration,
        0,
        tol=tol,
        max_iter=max_iter,
        first_look=iteration.first_look,
        stragglers=stragglers,
        callback=settings.callback,
    )
    left = (outcome.status == Status.MAX_ITER) & (outcome.iterations < max_iter)
    if not (stragglers and left.any()):
        return outcome, stepper
    x, dual = (None if start is None else start[left] for start in (x, dual))
    rest, _ = minimise(problem.subset(left), settings, x, dual)

    def merge(whole: Point, part: Point) -> Point:
        return tuple(a.index_put((left,), b) for a, b in zip(whole, part, strict=True))

    return Outcome(merge(outcome.point, rest.point), *merge(outcome[1:], rest[1:])), stepper


def tv_warm_start(problem: Problem, fused: bool) -> Tensor:
    """A first picture, for a problem whose mu is the noise level."""
    surrogate, back = least_squares_surrogate(problem)
    settings = SolverOptions(tol=0, max_iter=WARM_START_STEPS, fused=fused)
    return back(minimise(with_variation(surrogate), settings)[0].point[0])


class StopOnObjectiveError:
    """An iteration for the loop, whose state is the count. It depends on neither `tol` nor other samples."""

    def __init__(self, stepper: Stepper, warm: bool) -> None:
        self.stepper, self.form, self.first_look = stepper, stepper.form, 5 if warm else 10
        self.error = ErrorEstimate(self.form.problem, self.form.rate, WARM_AGE * warm)
        self._reading: Reading | None = None

    def advance(self, state: int, count: int) -> int:
        end, retunings = state + count, self.form.retunings
        for stop in [*(k for k in retunings if state < k < end), end]:
            tuning = None
            if state in retunings:
                now = self.read(state)
                with torch.no_grad():
                    tuning = self.form.retune(state, now.x, now.fit, now.penalty, self.stepper.estimate)
                self.stepper.settle()
            self.stepper.advance(stop - state, tuning)
            state = stop
        return end

    def inspect(self, state: int) -> Report:
        now = self.read(state)
        error, stalled = self.error(now)
        return Report((now.x, self.stepper.estimate[1]), error, max(5, state // 4), stalled)

    def read(self, iteration: int) -> Reading:
        if self._reading is None or self._reading.iteration != iteration:
            stepper, anchor = self.stepper, self.form.problem.anchor
            x, fit, data_gap = stepper.measure_fit()
            with torch.no_grad():
                penalty, gap = stepper.measure_regularizer(x)
                self._reading = Reading(
                    iteration, x, fit + anchor(x) if anchor else fit, penalty, gap + data_gap
                )
        return self._reading


class StopOnChange:
    """An iteration for the smooth route, and for a regulariser that has no value. It watches the picture.

    On the smooth route a look before iteration `limit` leaves its last step unevaluated. A solve that ends
    there has moved too little for a refusal to matter, and saves a gradient.
    """

    first_look = 4

    def __init__(self, stepper: Stepper, x: Tensor, limit: int) -> None:
        self.stepper, self.change = stepper, PictureChange(stepper.form.problem, x, stepper.method)
        self.limit, self._taken = limit * stepper.form.problem.is_smooth, 0

    def advance(self, state: int, count: int) -> int:
        end = state + count
        taken, self._taken = self._taken, end - (end < self.limit)
        self.stepper.advance(self._taken - taken)
        return end

    def inspect(self, state: int) -> Report:
        now = self.stepper.foresee() if self._taken < state else self.stepper.state
        x = self.stepper.form.image(now.estimate)
        change, stalled = self.change(x, now)
        return Report((x, *now.estimate[1:2]), change, max(2, state // 5), stalled)
