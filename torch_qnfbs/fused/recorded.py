"""Steppers that autograd can record. For TV in the spectral metric they use the runs of `run.py`."""

from dataclasses import dataclass
from typing import Self, cast

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, lerp, per_sample
from ..formulations.choice import has_fused_prior
from ..formulations.formulation import Formulation, Tuning
from ..formulations.periodic import as_reals
from ..formulations.spectral import Spectral
from ..formulations.stepper import Stepper
from ..operators.fourier import Fourier, Transform
from ..operators.padding import crop
from ..regularizers.tv import Variation
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from ..solvers.step import State, init
from .backend import Backend
from .run import Inputs, Run
from .self_check import agrees, available_backend
from .steppers import fast_transform
from .trial_problem import Traits, traits_of, trial_problem


class RecordedStepper(Stepper):
    """The plain step from the point `z`. It overwrites nothing, so a checkpoint can repeat a fork's steps."""

    def __init__(self, form: Formulation, method: str | Method, z: Point, tuning: Tuning) -> None:
        self.form, self.method = form, form.method(method)
        self._tune(tuning)
        self.state = init(self._splitting, self.method, z)

    @property
    def splitting(self) -> PrimalDual:
        return self._splitting

    def fork(self, state: State) -> Self:
        """A copy that goes on from `state`. The compiler cannot trace `copy.copy`."""
        other = object.__new__(type(self))
        other.form, other.method, other.state = self.form, self.method, state
        other._tuning, other._splitting = self._tuning, self._splitting
        return other

    def switch_to(self, form: Formulation, tuning: Tuning) -> None:
        """Go on with another problem, whose points have the same blocks."""
        self.form = form
        self._retune(tuning)


class FusedRecordedStepper(RecordedStepper):
    """A recorded stepper on a backend's kernels. Its estimate has the primal block alone."""

    form: Spectral
    _splitting: "RecordedSplitting"

    def __init__(
        self, backend: Backend, form: Spectral, method: str | Method, z: Point, tuning: Tuning
    ) -> None:
        self.backend = backend
        super().__init__(form, method, z, tuning)

    def fork(self, state: State) -> Self:
        other = super().fork(state)
        other.backend = self.backend
        return other

    def _take_steps(self, count: int) -> None:
        self.state = self._splitting.take(self.method, self.state, count)

    def _tune(self, tuning: Tuning) -> None:
        self._tuning, self._splitting = tuning, RecordedSplitting.of(self.form, tuning, self.backend)


def recorded_transform(like: Tensor, fused: bool) -> Transform:
    """The fastest FFT that has a backward pass, for images like this one."""
    return fast_transform(like) if fused and like.ndim in (4, 5) else Fourier


def start_recording(
    form: Formulation, method: str | Method, z: Point, tuning: Tuning, fused: bool
) -> RecordedStepper:
    """With `fused`, as much of the fused path as has a backward pass and has passed its check."""
    problem, x = form.problem, form.problem.guess
    suits = fused and x.ndim in (4, 5) and form.metric == "spectral" and has_fused_prior(problem, method)
    backend = available_backend(x) if suits else None
    if backend is not None:
        # The other terms have no kernels here.
        traits = traits_of(problem, backend)._replace(formula="gaussian", masked=False, bounded=False)
        if agrees(backend, x, ("recorded", traits), lambda: _trial(backend, traits, x.detach())):
            return FusedRecordedStepper(backend, cast(Spectral, form), method, z, tuning)
    return RecordedStepper(form, method, z, tuning)


def _trial(backend: Backend, traits: Traits, like: Tensor) -> tuple[Point, Point]:
    """The fused and the plain image and gradients on a tiny problem. Three steps reach every kernel."""
    # Hooks of our own keep these steps out of a checkpoint that the caller may have around the layer.
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        problem = trial_problem(traits, like)
        start, factors = problem.guess.clone().requires_grad_(), like.new_ones(2, requires_grad=True)

        def results(stepper: Stepper) -> Point:
            stepper.advance(3)
            x = stepper.image()
            return x.detach(), *torch.autograd.grad(x, (start, factors), problem.guess, retain_graph=True)

        fast, plain, tuning = Spectral(problem, fast_transform(like)), Spectral(problem), Tuning(*factors)
        return (
            results(FusedRecordedStepper(backend, fast, "auto", fast.start(start), tuning)),
            results(RecordedStepper(plain, "auto", plain.start(start), tuning)),
        )


@dataclass(frozen=True, kw_only=True)
class RecordedSplitting(PrimalDual):
    """Least squares under a convolution is one node of autograd's graph, however many steps it takes.

    Bounds, an anchor, inertia, other data terms and other operators need a node for each step.
    """

    form: Spectral
    run: Run

    @classmethod
    def of(cls, form: Spectral, tuning: Tuning, backend: Backend) -> Self:
        plain, guess = form.splitting(tuning), form.problem.guess
        assert isinstance(plain.sigma[0], Tensor)
        run = Run(
            backend, form, cast(Variation, form.term).scaled(tuning.mu), per_sample(plain.sigma[0], guess)
        )
        return cls(**vars(plain), form=form, run=run)

    def take(self, method: Method, state: State, count: int) -> State:
        """`count` steps of a stationary method. The estimate has its primal block alone."""
        inertia, relaxation = method.inertia, method.relaxation
        assert isinstance(inertia, int | float | None) and isinstance(relaxation, int | float)
        constants = self._constants(relaxation)
        length = count if self._is_self_contained and not inertia else 1
        for _ in range(count // length):
            centre = lerp(state.z, state.previous, -inertia) if inertia else state.z
            z, estimate = self._advance(centre, constants, relaxation, length)
            state = State(state.iteration + length, z, state.z, (estimate,))
        return state

    @property
    def _convolves(self) -> bool:
        """Whether a run applies the operator to the data's dual block."""
        return self.form.data_in_dual and self.form.periodic.transfer is not None

    @property
    def _is_diagonal(self) -> bool:
        """Whether the primal gradient is a multiplier and a constant."""
        return self.form.target is not None and self.form.problem.anchor is None

    @property
    def _is_self_contained(self) -> bool:
        affine = self._convolves and self.form.problem.fidelity.quadratic and self.gradient is None
        return (affine or self._is_diagonal) and not self.form.constrained

    def _constants(self, relaxation: float) -> Inputs:
        form, fit, term = self.form, self.form.problem.fidelity, self.run.term
        assert isinstance(self.tau, Tensor)
        given = Inputs(stride=-2 * self.tau, sigma=self.run.sigma, mu=term.mu, softness=term.softness)
        if self._is_diagonal:
            assert form.target is not None
            given = given._replace(
                power=as_reals(form.periodic.power), target=torch.view_as_real(form.target)
            )
        if self._convolves:
            given = given._replace(transfer=form.periodic.transfer)
        if self._convolves and fit.quadratic:
            sigma, weight = self.sigma[1], fit.weighted(1.0)  # type: ignore[arg-type]
            assert isinstance(sigma, Tensor)
            slope = weight / (weight + sigma) * relaxation
            given = given._replace(keep=slope + (1 - relaxation), gain=slope * sigma, data=fit.data)
        return given

    def _advance(self, z: Point, given: Inputs, relaxation: float, count: int) -> tuple[Point, Tensor]:
        form, (x, y, *others) = self.form, z
        pushes = [others[-1]] if form.constrained else []
        if form.data_in_dual and not self._convolves:
            pushes.append(form.periodic.maps.adjoint(others[0]))
        given = given._replace(x=x, y=y, push=sum(pushes[1:], pushes[0]) if pushes else None)
        if self._convolves:
            given = given._replace(d=others[0])
        if self.gradient is not None and not self._is_diagonal:
            given = given._replace(target=-self.gradient(z)[0])
        x, y, estimate, image, data = self.run(given, relaxation, count)

        def ascend(block: int, change: Tensor) -> Tensor:
            old, sigma = others[block], self.sigma[1:][block]
            assert isinstance(sigma, Tensor)
            new = self.prox_f[1:][block](torch.addcmul(old, sigma, change), sigma)
            return new if relaxation == 1 else old.lerp(new, relaxation)

        if given.gain is not None:
            others[0] = data
        elif form.data_in_dual:
            others[0] = ascend(
                0, data if self._convolves else form.periodic.maps.forward(crop(image, form.size))
            )
        if form.constrained:
            others[-1] = ascend(-1, image)
        return (x, y, *others), estimate
