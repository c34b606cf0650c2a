"""The steps that one call of the layer takes, for inference or for autograd to record."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..checks import concrete
from ..imaging.formulation import Tuning
from ..imaging.problem import Problem
from ..imaging.spectral import Spectral
from ..imaging.steppers import Stepper, _is_spectral, formulate, start_stepper
from ..points import scale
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
        regularizer = self.problem.regularizer
        # The guess depends on the data, the background and the operator.
        inputs = self.problem.guess, self.start, regularizer.mu, regularizer.softness, *self.tunings[0]
        return torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in inputs)

    def infer(self) -> Stepper:
        stepper = start_stepper(self.problem, self.method, self.metric, self.fused, self.start)
        for tuning in self.tunings:
            stepper.advance(self.iterations // len(self.tunings), tuning)
        return stepper


class Recording:
    """The schedule as pure functions of the state."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, problem, x = schedule, schedule.problem, schedule.start
        self.fused = schedule.fused and _is_spectral(problem, schedule.metric) and x.is_cpu and concrete(x)
        if self.fused:
            from ..fused.recorded import recorded_fourier

            self.form = Spectral(problem, recorded_fourier)
        else:
            self.form = formulate(problem, schedule.metric)
        self.method = self.form.method(schedule.method)
        self.splitting = self._splitting(schedule.tunings[0])

    def start(self) -> State:
        return init(self.splitting, self.method, self.form.start(self.schedule.start))

    def advance(self, state: State, span: range) -> State:
        tunings = self.schedule.tunings
        for k in span:
            splitting = self._splitting(tunings[k]) if 0 < k < len(tunings) else self.splitting
            state = step(splitting, self.method, state)
        return state

    def _splitting(self, tuning: Tuning) -> PrimalDual:
        form, problem, x = self.form, self.form.problem, self.schedule.start
        plain = form.splitting(tuning)
        if not self.fused:
            return plain
        from ..fused.recorded import RecordedAscent, RecordedSplitting

        regularizer = replace(problem.regularizer, mu=scale(tuning.mu, (problem.regularizer.mu,))[0])
        sigma = form.steps(tuning).regularizer.expand(len(x))
        dual = x.detach().unsqueeze(2).expand(-1, -1, x.ndim - 2, *x.shape[2:])
        ascend = RecordedAscent(problem.gradient, regularizer, sigma, dual)
        undifferenced = copy.copy(form)
        undifferenced.problem = replace(problem, gradient=torch.nn.Identity())  # type: ignore[arg-type]
        return RecordedSplitting(**vars(plain), images=undifferenced._operator, ascend=ascend)
