"""One run of a method on a problem: by the plain step, or by fused kernels that give the same iterates."""

import torch
from torch import Tensor

from ..checks import readable
from ..fused.backend import Backend, backend_for
from ..fused.spectral import FusedSpectralStep
from ..operators import Blur
from ..operators.fourier import Fourier
from ..points import Point, per_sample, sample_sum
from ..solvers.step import init, step
from .formulation import Formulation, Tuning
from .problem import Problem
from .scalar import ScalarSteps
from .spectral import Spectral, spectral_method


class Stepper:
    """The plain step. `x` and `dual` are where it starts, in the problem's units."""

    def __init__(self, form: Formulation, method: str, x: Tensor, dual: Tensor | None) -> None:
        self.form, self.method = form, form.method(method)
        self._tuning = Tuning()
        self._splitting = form.splitting(self._tuning)
        self._state = init(self._splitting, self.method, form.start(x, dual))

    @property
    def estimate(self) -> Point:
        """The result so far. A fused stepper overwrites it as it goes on."""
        return self._state.estimate

    def advance(self, count: int, tuning: Tuning) -> None:
        if tuning is not self._tuning:
            self._tuning, self._splitting = tuning, self.form.splitting(tuning)
        for _ in range(count):
            self._state = step(self._splitting, self.method, self._state)

    def image(self) -> Tensor:
        return self.form.image(self.estimate)

    def point(self) -> Point:
        """The estimate as a point of `formulate(problem, metric)`."""
        return self.estimate

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The regulariser at the image `x`, and its Fenchel-Young gap with the estimate's dual variable."""
        problem, y = self.form.problem, self.estimate[1]
        differences = problem.gradient(x)
        value = problem.regularizer(differences)
        return value, value + problem.regularizer.conjugate(y) - sample_sum(differences * y)


class FusedStepper(Stepper):
    form: Spectral

    def __init__(
        self, backend: Backend, problem: Problem, method: str, x: Tensor, dual: Tensor | None
    ) -> None:
        self.form, self.method = Spectral(problem, backend.fourier), spectral_method(method)
        self._step = FusedSpectralStep(backend, self.form.terms(), self.form.start(x, dual))
        self._step.steps[:, 3].fill_(self.method.relaxation)
        self._mu = self._step.mu.clone()
        self._tune(Tuning())

    @property
    def estimate(self) -> Point:
        return self._step.estimate

    def advance(self, count: int, tuning: Tuning) -> None:
        if tuning is not self._tuning:
            self._tune(tuning)
        self._step.advance(count)

    def point(self) -> Point:
        fourier, (primal, *duals) = self.form.fourier, self.estimate
        x = fourier.inverse(torch.view_as_complex(primal), fourier.grid)
        return (torch.view_as_real(Fourier(fourier.grid, x).forward(x)), *duals)

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._step.measure_regularizer(x, self.estimate[1])

    def _tune(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._step.steps[:, :3] = torch.stack(self.form.steps(tuning), 1)
        factor = per_sample(tuning.mu, self._mu) if isinstance(tuning.mu, Tensor) else tuning.mu
        torch.mul(self._mu, factor, out=self._step.mu)


def formulate(problem: Problem, metric: str) -> Formulation:
    return Spectral(problem) if _is_spectral(problem, metric) else ScalarSteps(problem)


def start_stepper(
    problem: Problem,
    method: str,
    metric: str,
    fused: bool,
    x: Tensor | None = None,
    dual: Tensor | None = None,
) -> Stepper:
    """With `fused`, the fused path wherever there is one and no gradient is needed. Tunings must need none."""
    x = problem.guess if x is None else x
    if fused and readable(x) and not _needs_gradient(problem, x, dual):
        backend = backend_for(x.device) if _has_fused_step(problem, method, metric) else None
        if backend is not None:
            return FusedStepper(backend, problem, method, x, dual)
    return Stepper(formulate(problem, metric), method, x, dual)


def _is_spectral(problem: Problem, metric: str) -> bool:
    return metric == "spectral" or (metric == "auto" and isinstance(problem.operator, Blur))


def _has_fused_step(problem: Problem, method: str, metric: str) -> bool:
    spectral = _is_spectral(problem, metric) and isinstance(problem.operator, Blur)
    return spectral and spectral_method(method).inertia is None


def _needs_gradient(problem: Problem, *starts: Tensor | None) -> bool:
    # The guess depends on the data, the background and the kernel.
    inputs = [problem.guess, problem.regularizer.mu, problem.regularizer.softness, *starts]
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in inputs)
