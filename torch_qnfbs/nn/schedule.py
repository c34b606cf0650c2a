"""The steps that one call of the layer takes, for inference or for autograd to record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..formulations.choice import formulate
from ..formulations.formulation import Formulation, Tuning
from ..formulations.problem import Problem
from ..formulations.spectral import Spectral
from ..formulations.stepper import Stepper
from ..fused.backend import Backend
from ..fused.recorded import RecordedSplitting
from ..fused.self_check import agrees, available_backend
from ..fused.steppers import fast_transform, start_stepper
from ..fused.trial_problem import Traits, traits_of, trial_problem
from ..operators.fourier import Fourier
from ..points import Point
from ..regularizers.tv import fusable_variation
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from ..solvers.step import State, init, step, with_objective


@dataclass(frozen=True)
class Schedule:
    """`iterations` steps from the image `start`, with one tuning for all of them or one for each."""

    problem: Problem
    start: Tensor
    method: str | Method
    metric: str
    tunings: Sequence[Tuning]
    iterations: int
    fused: bool
    resume: Callable[[Formulation], Point] | None = None
    """Gives the whole first point, in place of `start`."""

    @property
    def needs_gradient(self) -> bool:
        return self.problem.needs_gradient(self.start, *self.tunings[0])

    def infer(self) -> Stepper:
        stepper = start_stepper(
            self.problem,
            self.method,
            self.metric,
            self.fused,
            self.start,
            tuning=self.tunings[0],
            measuring=False,
        )
        for tuning in self.tunings:
            stepper.advance(self.iterations // len(self.tunings), tuning)
        return stepper


class Recording:
    """A schedule as pure functions of the state, in plain torch."""

    def __init__(self, schedule: Schedule, form: Formulation) -> None:
        self.schedule, self.form, self.method = schedule, form, form.method(schedule.method)
        self.splitting = self._splitting(schedule.tunings[0])

    def start(self) -> State:
        resume = self.schedule.resume
        return init(
            self.splitting, self.method, resume(self.form) if resume else self.form.start(self.schedule.start)
        )

    def advance(self, state: State, span: range) -> State:
        tunings = self.schedule.tunings
        if len(tunings) == 1:
            return self.take(self.splitting, self.method, state, len(span))
        for k in span:
            splitting = self._splitting(tunings[k]) if k else self.splitting
            state = self.take(splitting, self.method, with_objective(splitting, state) if k else state, 1)
        return state

    def finish(self) -> State:
        return self.advance(self.start(), range(self.schedule.iterations))

    def take(self, splitting: Any, method: Method, state: State, count: int) -> State:
        """`count` steps with one of this recording's splittings."""
        for _ in range(count):
            state = step(splitting, method, state)
        return state

    def _splitting(self, tuning: Tuning) -> PrimalDual:
        return self.form.splitting(tuning)


class FusedRecording(Recording):
    """The same for TV in the spectral metric, on a backend's kernels."""

    form: Spectral

    def __init__(self, schedule: Schedule, backend: Backend) -> None:
        self.backend = backend
        super().__init__(schedule, Spectral(schedule.problem, fast_transform(schedule.start)))

    def take(self, splitting: RecordedSplitting, method: Method, state: State, count: int) -> State:
        return splitting.take(method, state, count)

    def _splitting(self, tuning: Tuning) -> PrimalDual:
        return RecordedSplitting.of(self.form, tuning, self.backend)


def record(schedule: Schedule) -> Recording:
    """As much of the fused path as has a backward pass and has passed its check."""
    problem, x, method = schedule.problem, schedule.start, schedule.method
    suits = schedule.fused and x.ndim in (4, 5) and schedule.metric == "spectral"
    backend = available_backend(x) if suits else None
    if backend is None:
        return Recording(schedule, formulate(problem, method, schedule.metric))
    simple = isinstance(method, str) or method.is_stationary
    if simple and not problem.is_smooth and fusable_variation(problem.regularizer) is not None:
        # The other terms have no kernels here.
        traits = traits_of(problem, backend)._replace(formula="gaussian", masked=False, bounded=False)
        if agrees(backend, x, ("recorded", traits), lambda: _trial(backend, traits, x.detach())):
            return FusedRecording(schedule, backend)
    return Recording(schedule, formulate(problem, method, schedule.metric, fast_transform(x)))


def _trial(backend: Backend, traits: Traits, like: Tensor) -> tuple[Point, Point]:
    """The fused and the plain image and gradients on a miniature. Three steps reach every kernel."""
    # Hooks of our own keep these steps out of a checkpoint that the caller may have around the layer.
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        problem = trial_problem(traits, like)
        start, factors = problem.guess.clone().requires_grad_(), like.new_ones(2, requires_grad=True)
        schedule = Schedule(problem, start, "auto", "spectral", [Tuning(*factors)], 3, True)

        def results(recording: Recording) -> Point:
            x = recording.form.image(recording.finish().estimate)
            return x.detach(), *torch.autograd.grad(x, (start, factors), problem.guess, retain_graph=True)

        plain = Recording(schedule, Spectral(problem, Fourier))
        return results(FusedRecording(schedule, backend)), results(plain)
