"""One run of a method on a problem: by the plain step, or by fused kernels that give the same iterates."""

import torch
from torch import Tensor

from ..formulations.formulation import Formulation, Tuning
from ..formulations.problem import Problem
from ..formulations.scalar import ScalarSteps
from ..formulations.spectral import Spectral, spectral_method
from ..functions.data import Gaussian
from ..operators import Blur
from ..points import Point, sample_sum
from ..solvers.step import init, step
from .backend import Backend
from .in_place import FusedSpectralStep
from .miniature import Traits, miniature, traits_of
from .resolvent import Convolution, FusedScalarResolvent
from .trust import agrees, available_backend


class Stepper:
    """The plain step. `x` and `dual` are where it starts, in the problem's units."""

    def __init__(self, form: Formulation, method: str, x: Tensor, dual: Tensor | None) -> None:
        self.form, self.method = form, form.method(method)
        self._tune(Tuning())
        self._state = init(self._splitting, self.method, form.start(x, dual))

    @property
    def estimate(self) -> Point:
        """The result so far. A fused stepper overwrites it as it goes on."""
        return self._state.estimate

    def advance(self, count: int, tuning: Tuning) -> None:
        if tuning is not self._tuning:
            self._tune(tuning)
        self._take_steps(count)

    def image(self) -> Tensor:
        return self.form.image(self.estimate)

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The regulariser at the image `x`, and its Fenchel-Young gap with the estimate's dual variable."""
        problem, y = self.form.problem, self.estimate[1]
        differences = problem.gradient(x)
        value = problem.regularizer(differences)
        return value, value + problem.regularizer.conjugate(y) - sample_sum(differences * y)

    def _take_steps(self, count: int) -> None:
        for _ in range(count):
            self._state = step(self._splitting, self.method, self._state)

    def _tune(self, tuning: Tuning) -> None:
        self._tuning, self._splitting = tuning, self.form.splitting(tuning)


class FusedScalarStepper(Stepper):
    """The plain step of any method, around a fused resolvent."""

    def __init__(
        self, backend: Backend, problem: Problem, method: str, x: Tensor, dual: Tensor | None
    ) -> None:
        form, maps = ScalarSteps(problem), (problem.forward, problem.adjoint)
        if Convolution.suits(problem.operator):
            blur = Convolution(backend, problem.operator, problem.units.operator, x)
            maps = blur.forward, blur.adjoint
        terms = problem.fidelity, problem.gradient, problem.regularizer
        self._resolvent = FusedScalarResolvent(backend, maps, *terms, form.start(x, dual))
        super().__init__(form, method, x, dual)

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
        self, backend: Backend, problem: Problem, method: str, x: Tensor, dual: Tensor | None
    ) -> None:
        self.form, self.method = Spectral(problem, backend.fourier), spectral_method(method)
        self._step = FusedSpectralStep(backend, self.form, self.form.start(x, dual))
        assert isinstance(self.method.relaxation, float)
        self._step.steps[:, 3].fill_(self.method.relaxation)
        self._previous: Point | None = None
        self._tune(Tuning())

    @property
    def estimate(self) -> Point:
        return self._step.estimate

    def _take_steps(self, count: int) -> None:
        if self.method.inertia is None:
            self._step.advance(count)
        else:
            for _ in range(count):
                self._extrapolate()
                self._step.advance(1)

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._step.measure_regularizer(x, self.estimate[1])

    def _tune(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._step.steps[:, :3] = torch.stack(self.form.steps(tuning), 1)
        self._step.scale_mu(tuning.mu)

    def _extrapolate(self) -> None:
        """Add the inertia to `z`. An inertial method is not relaxed, so `z` equals the estimate."""
        assert isinstance(self.method.inertia, float)
        if self._previous is None:
            self._previous = tuple(block.clone() for block in self._step.z)
            return
        for z, previous, estimate in zip(self._step.z, self._previous, self.estimate, strict=True):
            z.lerp_(previous, -self.method.inertia)
            previous.copy_(estimate)


def formulate(problem: Problem, metric: str) -> Formulation:
    return Spectral(problem) if _is_spectral(problem, metric) else ScalarSteps(problem)


def start_stepper(
    problem: Problem,
    method: str,
    metric: str,
    fused: bool,
    x: Tensor | None = None,
    dual: Tensor | None = None,
    *,
    measuring: bool = True,
) -> Stepper:
    """With `fused`, the fused path wherever it works and no gradient is needed. Tunings must need none.

    A caller that never measures says so, which spares the kernels for that their compilation and check.
    """
    x = problem.guess if x is None else x
    if dual is not None and problem.gradient.boundary == "neumann":
        dual = _without_wrapping(dual)
    spectral = _is_spectral(problem, metric)
    backend = available_backend(x) if fused and not problem.needs_gradient(x, dual) else None
    if backend is not None and _has_fused_step(problem, spectral):
        case = traits_of(problem, backend), spectral, measuring
        if agrees(backend, x, case, lambda: _trial(backend, x, *case)):
            return (FusedStepper if spectral else FusedScalarStepper)(backend, problem, method, x, dual)
    return Stepper(formulate(problem, metric), method, x, dual)


def _trial(
    backend: Backend, like: Tensor, traits: Traits, spectral: bool, measuring: bool
) -> tuple[Point, Point]:
    """The fused and the plain results on a miniature. By the second step, every kernel has had its effect."""
    problem = miniature(traits, like)
    start = "auto", problem.guess, None
    fused = (FusedStepper if spectral else FusedScalarStepper)(backend, problem, *start)
    plain = Stepper(formulate(problem, "spectral" if spectral else "scalar"), *start)

    def results(stepper: Stepper) -> Point:
        stepper.advance(2, stepper._tuning)
        x = stepper.image()
        if not measuring:
            return x, *stepper.estimate[1:]
        value, gap = stepper.measure_regularizer(x)
        # The gap is a small difference, so its rounding error is relative to the value.
        return x, *stepper.estimate[1:], torch.stack([value, gap])

    return results(fused), results(plain)


def _is_spectral(problem: Problem, metric: str) -> bool:
    return metric == "spectral" or (metric == "auto" and isinstance(problem.operator, Blur))


def _without_wrapping(dual: Tensor) -> Tensor:
    """Zero the last differences, which a start from a circular problem has and the kernels never shed."""
    dual = dual.clone()
    for axis in range(dual.shape[2]):
        dual.select(2, axis).select(2 + axis, -1).zero_()
    return dual


def _has_fused_step(problem: Problem, spectral: bool) -> bool:
    if isinstance(problem.operator, Blur):
        return True
    # Another operator may give its images and its data any shape and dtype.
    x, data = problem.guess, problem.fidelity.data
    fits = x.ndim in (4, 5) and x.dtype == data.dtype
    return not spectral and fits and (data.ndim == x.ndim or isinstance(problem.fidelity, Gaussian))
