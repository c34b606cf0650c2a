"""Steppers on fused kernels, and the choice between them and the plain one, whose iterates they give."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ..core.options import is_bound_map
from ..core.tensor_tuples import Point, Scalar
from ..formulations.choice import choose_metric, formulate, has_fused_prior
from ..formulations.formulation import Tuning
from ..formulations.problem import Problem
from ..formulations.scalar import ScalarSteps
from ..formulations.spectral import Spectral, data_is_dual
from ..formulations.square_root import smooth_form
from ..formulations.stepper import Stepper
from ..formulations.summed import Summed
from ..operators.fourier import Fourier, Transform
from ..operators.probing import chirp
from ..regularizers.sums import DualSum
from ..regularizers.terms import SmoothTerm, Term
from ..regularizers.tgv import TGV, GeneralisedVariation
from ..regularizers.tv import NoPrior, fusable_variation
from ..solvers.methods import Method
from ..solvers.step import State
from .backend import Backend
from .in_place import FusedSpectralStep
from .resolvent import FusedScalarResolvent
from .self_check import agrees, available_backend
from .summed import FusedSumStep
from .trial_problem import Traits, traits_of, trial_problem


class FusedScalarStepper(Stepper):
    """The plain step of any named method, around a fused resolvent."""

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        method: str | Method,
        x: Tensor,
        dual: Tensor | None,
        tuning: Tuning,
    ) -> None:
        form = ScalarSteps(problem, backend.fourier)
        self._resolvent = FusedScalarResolvent(backend, form)
        super().__init__(form, method, x, dual, tuning)

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._resolvent.measure_regularizer(x, self.estimate[1])

    def _tune(self, tuning: Tuning) -> None:
        super()._tune(tuning)
        self._resolvent.scale_mu(tuning.mu)
        self._splitting = self._resolvent.stand_in(self._splitting)


class FusedStepper(Stepper):
    """The whole spectral step, in place."""

    form: Spectral

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        method: str | Method,
        x: Tensor,
        dual: Tensor | None,
        tuning: Tuning,
    ) -> None:
        self.form = Spectral(problem, backend.fourier)
        self.method = self.form.method(method)
        self._step = FusedSpectralStep(backend, self.form, self.form.start(x, dual))
        assert isinstance(self.method.relaxation, int | float)
        self._step.steps[:, 3].fill_(self.method.relaxation)
        self._previous: Point | None = None
        self._tune(tuning)

    @property
    def estimate(self) -> Point:
        return self._step.estimate

    def settle(self) -> None:
        for z, estimate in zip(self._step.z, self.estimate, strict=True):
            z.copy_(estimate)

    def measure_fit(self) -> tuple[Tensor, Tensor, Scalar]:
        form = self.form
        x = form.problem.clip(self._step.image())
        if form.data_in_dual and not form.constrained and form.periodic.transfer is not None:
            return x, *form.problem.fidelity.measure(self._step.prediction(), self.estimate[2])
        return x, *form.fit(self.estimate, x)

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._step.measure_regularizer(x, self.estimate[1])

    def _take_steps(self, count: int) -> None:
        if not self.method.inertia:
            self._step.advance(count)
        else:
            for _ in range(count):
                self._extrapolate()
                self._step.advance(1)

    def _tune(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._step.steps[:, :3] = torch.stack(self.form.steps(tuning), 1)
        self._step.scale_mu(tuning.mu)

    _retune = _tune

    def _extrapolate(self) -> None:
        """Add the inertia to `z`. An inertial method is not relaxed, so `z` equals the estimate."""
        assert isinstance(self.method.inertia, float)
        if self._previous is None:
            self._previous = tuple(block.clone() for block in self._step.z)
            return
        for z, previous, estimate in zip(self._step.z, self._previous, self.estimate, strict=True):
            z.lerp_(previous, -self.method.inertia)
            previous.copy_(estimate)


class FusedSumStepper(Stepper):
    """The spectral step of a sum or of TGV, in place. It measures in plain torch."""

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        method: str | Method,
        x: Tensor,
        dual: Tensor | None,
        tuning: Tuning,
    ) -> None:
        self.form = form = cast(Spectral | Summed, formulate(problem, method, "spectral", backend.fourier))
        self.method = form.method(method)
        self._step = FusedSumStep(backend, form, form.start(x, dual))
        self._step.steps[:, 3].fill_(cast(float, self.method.relaxation))
        self._tune(tuning)

    @property
    def estimate(self) -> Point:
        return self._step.result

    @property
    def state(self) -> State:  # type: ignore[override]
        return State(0, self._step.point, self._step.point, self.estimate)

    def settle(self) -> None:
        for z, estimate in zip(self._step.point, self.estimate, strict=True):
            z.copy_(estimate)

    def _take_steps(self, count: int) -> None:
        self._step.advance(count)

    def _tune(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._step.tune(tuning)

    _retune = _tune


def start_stepper(
    problem: Problem,
    method: str | Method,
    metric: str,
    fused: bool,
    x: Tensor | None = None,
    dual: Tensor | None = None,
    *,
    tuning: Tuning = Tuning(),  # noqa: B008
    measuring: bool = True,
) -> Stepper:
    """With `fused`, as much of the fused path as works where no gradient is needed. Tunings must need none.

    A caller that never measures says so, which spares the kernels for that their compilation and check.
    """
    x, metric = problem.guess if x is None else x, choose_metric(problem, method, metric)
    backend = (
        available_backend(x)
        if fused and x.ndim in (4, 5) and not problem.inputs_need_gradient(x, dual)
        else None
    )
    if backend is None:
        return Stepper(formulate(problem, method, metric), method, x, dual, tuning)
    spectral = metric == "spectral"
    if not problem.needs_gradient() and _has_fused_step(problem, method, spectral):
        case = traits_of(problem, backend), spectral, measuring
        if agrees(backend, x, case, lambda: _trial(backend, x, *case)):
            return (FusedStepper if spectral else FusedScalarStepper)(
                backend, problem, method, x, dual, tuning
            )
    if spectral and _has_fused_sum(problem, method):
        traits = traits_of(_with_its_variation(problem), backend)
        has_tgv = any(isinstance(term, GeneralisedVariation) for term in _parts(problem))
        if agrees(backend, x, (traits, has_tgv), lambda: _trial(backend, x, traits, True, False, has_tgv)):
            return FusedSumStepper(backend, problem, method, x, dual, tuning)
    transform = fast_transform(x)
    if problem.is_smooth and not problem.needs_gradient():
        return Stepper(
            smooth_form(problem, transform, metric, _fused_term(problem, backend)), method, x, dual, tuning
        )
    return Stepper(formulate(problem, method, metric, transform), method, x, dual, tuning)


def fast_transform(like: Tensor) -> Transform:
    """The CPU's own FFT with its backward pass, if that works, and otherwise torch's."""
    backend = available_backend(like) if like.is_cpu else None
    if backend is None:
        return Fourier
    from .recorded_fft import recorded_fourier

    def trial() -> tuple[Point, Point]:
        x = chirp(like.new_empty((2, 2, *(3, 9, 72)[2 - like.ndim :])))
        both = recorded_fourier(x.shape[2:], x), Fourier(x.shape[2:], x)
        fast, plain = (
            one.inverse(one.forward(x) * one.laplacian([1.0] * (x.ndim - 2)), x.shape[2:]) for one in both
        )
        return (fast,), (plain,)

    return recorded_fourier if agrees(backend, like, ("fourier", like.ndim), trial) else Fourier


def _has_fused_sum(problem: Problem, method: str | Method) -> bool:
    """Whether the prior is TGV or a sum of dual terms, and TV in its place would have a fused step."""
    term = problem.regularizer
    is_sum = isinstance(term, DualSum) and term.smooth is None and term.has_value
    is_relaxed = method in ("auto", "fbs", "qn", "rqn")
    if not ((is_sum or isinstance(term, GeneralisedVariation)) and is_relaxed) or problem.is_smooth:
        return False
    return not problem.needs_gradient() and _has_fused_step(_with_its_variation(problem), method, True)


def _parts(problem: Problem) -> tuple[Term, ...]:
    return problem.regularizer.parts if isinstance(problem.regularizer, DualSum) else (problem.regularizer,)


def _with_its_variation(problem: Problem) -> Problem:
    variation = fusable_variation(_parts(problem)[0]) or NoPrior().term(problem.setting)
    return replace(problem, regularizer=variation)


def _fused_term(problem: Problem, backend: Backend) -> SmoothTerm:
    plain = problem.regularizer.as_smooth()
    fused, x = plain.on_kernels(backend), problem.guess
    if fused is None or available_backend(x) is None:
        return plain

    def trial() -> tuple[Point, Point]:
        image = chirp(x.new_empty((*x.shape[:2], *(3, 19, 37)[2 - x.ndim :]))).contiguous()
        small = plain.for_trial(image)
        return (small.on_kernels(backend) or small).evaluate(image), small.evaluate(image)

    case = type(plain).__name__, x.shape[1], x.ndim, problem.setting.circular, problem.setting.coupled
    return fused if agrees(backend, x, case, trial) else plain


def _trial(
    backend: Backend, like: Tensor, traits: Traits, spectral: bool, measuring: bool, tgv: bool = False
) -> tuple[Point, Point]:
    """The fused and the plain results on a tiny problem. Two steps reach every kernel."""
    problem = trial_problem(traits, like)
    if tgv:
        problem = replace(problem, regularizer=TGV().term(problem.setting))
    start = "auto", problem.guess, None, Tuning()
    plain = Stepper(formulate(problem, "auto", "spectral" if spectral else "scalar"), *start)
    kind = FusedSumStepper if tgv else FusedStepper if spectral else FusedScalarStepper
    fused = kind(backend, problem, *start)

    def results(stepper: Stepper) -> Point:
        stepper.advance(2)
        x = stepper.image()
        if not measuring:
            return x, *stepper.estimate[1:]
        value, gap = stepper.measure_regularizer(x)
        # The gap is a small difference, so its rounding error is relative to the value.
        return x, *stepper.estimate[1:], torch.stack([value, gap])

    return results(fused), results(plain)


def _has_fused_step(problem: Problem, method: str | Method, spectral: bool) -> bool:
    fit, operator = problem.fidelity, problem.operator
    if (
        not has_fused_prior(problem, method)
        or fit.formula() is None
        or any(map(is_bound_map, problem.bounds))
    ):
        return False
    simple = isinstance(method, str) or not method.inertia or method.relaxation == 1
    if not simple or problem.guess.dtype != fit.data.dtype:
        return False
    if not spectral:
        return True
    if problem.anchor is not None:
        return False
    if operator.convolution is not None:
        return True
    exact = operator.symbol(fast_transform(problem.guess)).exact
    return exact or data_is_dual(problem, exact)
