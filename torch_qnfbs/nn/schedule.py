"""The steps that one call of the layer takes, for inference or for autograd to record."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..formulations.formulation import Formulation, Tuning
from ..formulations.problem import Problem
from ..formulations.spectral import Spectral
from ..fused.miniature import Traits, miniature, traits_of
from ..fused.steppers import Stepper, formulate, start_stepper
from ..fused.trust import agrees, available_backend
from ..points import Point
from ..solvers.splitting import PrimalDual
from ..solvers.step import State, init, step


@dataclass(frozen=True)
class Schedule:
    """`iterations` steps from the image `start`, with one tuning for all of them or one for each."""

    problem: Problem
    start: Tensor
    method: str
    metric: str
    tunings: Sequence[Tuning]
    iterations: int
    fused: bool

    @property
    def needs_gradient(self) -> bool:
        return self.problem.needs_gradient(self.start, *self.tunings[0])

    def infer(self) -> Stepper:
        stepper = start_stepper(
            self.problem, self.method, self.metric, self.fused, self.start, measuring=False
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
        return init(self.splitting, self.method, self.form.start(self.schedule.start))

    def advance(self, state: State, span: range) -> State:
        tunings = self.schedule.tunings
        for k in span:
            splitting = self._splitting(tunings[k]) if 0 < k < len(tunings) else self.splitting
            state = step(splitting, self.method, state)
        return state

    def image(self) -> Tensor:
        return self.form.image(self.advance(self.start(), range(self.schedule.iterations)).estimate)

    def _splitting(self, tuning: Tuning) -> PrimalDual:
        return self.form.splitting(tuning)


class FusedRecording(Recording):
    """The same in the spectral metric, with the CPU kernels that have a backward pass."""

    form: Spectral

    def __init__(self, schedule: Schedule) -> None:
        from ..fused.recorded import recorded_fourier

        super().__init__(schedule, Spectral(schedule.problem, recorded_fourier))

    def _splitting(self, tuning: Tuning) -> PrimalDual:
        from ..fused.recorded import RecordedAscent, RecordedSplitting

        form, problem, x = self.form, self.form.problem, self.schedule.start
        regularizer = problem.regularizer.scaled(tuning.mu)
        sigma = form.steps(tuning).regularizer.expand(len(x))
        ascend = RecordedAscent(problem.gradient, regularizer, sigma, x)
        return RecordedSplitting(**vars(form.splitting(tuning)), images=form.images, ascend=ascend)


def record(schedule: Schedule) -> Recording:
    """The fused recording wherever there is one and it has passed its check, and otherwise the plain one."""
    problem, x = schedule.problem, schedule.start
    suits = schedule.fused and x.is_cpu and x.ndim in (4, 5) and schedule.metric == "spectral"
    backend = available_backend(x) if suits else None
    if backend is not None:
        # The other terms have no kernels here.
        traits = traits_of(problem, backend)._replace(noise="gaussian", masked=False, bounded=False)
        if agrees(backend, x, ("recorded", traits), lambda: _trial(traits, x.detach())):
            return FusedRecording(schedule)
    return Recording(schedule, formulate(problem, schedule.metric))


def _trial(traits: Traits, like: Tensor) -> tuple[Point, Point]:
    """The fused and the plain image and gradients on a miniature."""
    # Hooks of our own keep these steps out of a checkpoint that the caller may have around the layer.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        problem = miniature(traits, like)
        start, factors = problem.guess.clone().requires_grad_(), like.new_ones(2, requires_grad=True)
        schedule = Schedule(problem, start, "auto", "spectral", [Tuning(*factors)], 2, True)

        def results(recording: Recording) -> Point:
            x = recording.image()
            return x.detach(), *torch.autograd.grad(x, (start, factors), problem.guess, retain_graph=True)

        return results(FusedRecording(schedule)), results(Recording(schedule, Spectral(problem)))
