"""The steps that one call of the layer takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..core.tensor_tuples import Point
from ..formulations.choice import formulate, has_fused_prior
from ..formulations.formulation import Formulation, Tuning
from ..formulations.problem import Problem
from ..formulations.stepper import Stepper
from ..fused.recorded import RecordedStepper, recorded_transform, start_recording
from ..fused.steppers import start_stepper
from ..solvers.methods import Method
from ..solvers.step import step


class Ending(NamedTuple):
    form: Formulation
    estimate: Point
    z: Point
    """Where further steps would start."""


@dataclass(frozen=True)
class Schedule:
    """`iterations` steps from the image `start`. There is one problem and one tuning for all, or one each."""

    problems: Sequence[Problem]
    start: Tensor
    method: str | Method
    metric: str
    tunings: Sequence[Tuning]
    iterations: int
    fused: bool
    closing: bool = False
    """A primal-dual step ends with the prior. This adds the primal update that brings it to the image."""
    resume: Callable[[Formulation], Point] | None = None
    """Gives the whole first point, in place of `start`."""

    @property
    def needs_gradient(self) -> bool:
        return self.problems[0].needs_gradient(self.start, *self.tunings[0])

    def without_state(self) -> "Schedule":
        """For a caller who needs only the image. On fused kernels, one more whole step closes faster."""
        problem = self.problems[0]
        is_cheap = problem.operator.convolution is not None or not self.needs_gradient
        if self.closing and is_cheap and has_fused_prior(problem, self.method):
            return replace(self, iterations=self.iterations + 1, closing=False)
        return self

    def infer(self) -> tuple[Formulation, Point]:
        """The result where no gradient is needed, in place if kernels allow that."""
        if (faster := self.without_state()) is not self:
            return faster.infer()
        if len(self.problems) > 1 or self.resume is not None:
            stepper: Stepper = self.record(kernels=False)
        else:
            settings = self.problems[0], self.method, self.metric, self.fused, self.start
            stepper = start_stepper(*settings, tuning=self.tunings[0], measuring=False)
        self.advance(stepper, range(self.iterations))
        return stepper.form, self.result(stepper)

    def record(self, kernels: bool = True) -> RecordedStepper:
        """A stepper at the first point, whose steps autograd can record."""
        form = self.formulate(0)
        z = form.start(self.start) if self.resume is None else self.resume(form)
        return start_recording(form, self.method, z, self.tunings[0], self.fused and kernels)

    def advance(self, stepper: Stepper, span: range) -> None:
        if len(self.tunings) == len(self.problems) == 1:
            stepper.advance(len(span))
            return
        for k in span:
            tuning = self.tunings[min(k, len(self.tunings) - 1)]
            if 0 < k < len(self.problems):
                assert isinstance(stepper, RecordedStepper)
                stepper.switch_to(self.formulate(k), tuning)
            stepper.advance(1, tuning)

    def result(self, stepper: Stepper) -> Point:
        """The estimate of a stepper that has taken all steps."""
        if not self.closing:
            return stepper.estimate
        duals = stepper.state.z[1:]
        held = [lambda _v, _sigma, y=y: y for y in duals]
        splitting = replace(
            stepper.form.splitting(self.tunings[-1]), operator=lambda _: duals, prox_f=tuple(held)
        )
        return step(splitting, stepper.method, stepper.state).estimate

    def formulate(self, k: int) -> Formulation:
        transform = recorded_transform(self.start, self.fused and self.metric == "spectral")
        return formulate(self.problems[k], self.method, self.metric, transform)
