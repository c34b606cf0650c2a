"""The smooth route: forward-backward steps with no backward part, in a spectral metric plus a low-rank term.

The variable is the image's spectrum, in which the base metric is diagonal. That metric holds the typical
Hessians of the terms, not bounds on them, so a step that would raise the objective is shortened. The image's
bounds are a penalty, and a last clip.
"""

from functools import partial

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, per_sample, sample_mean, sample_sum
from ..operators import Gradient
from ..operators.fourier import Fourier, Isometric, Transform, fast_size
from ..quasi_newton.bfgs import BFGS
from ..regularizers.terms import SmoothTerm, mix_channels
from ..solvers.conjugate_gradients import conjugate_gradients
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from .formulation import Formulation, Tuning
from .periodic import as_reals, as_spectrum, make_periodic
from .problem import Problem
from .surrogate import least_squares_surrogate

FLOOR, BOUNDED_FLOOR = 1e-4, 3e-3
"""In the metric, over the data term's curvature: for frequencies that nothing sees, and for the penalty."""
SMOOTHING, FIRST_STEPS = 0.03, 6
"""For the first picture: the squared gradient's least weight, and the steps. Less weight lets in noise."""
INERTIA = {"ifbs": 0.6, "iqn": 0.1}


def smooth_method(method: str | Method) -> Method:
    if not isinstance(method, str):
        return method
    return Method(inertia=INERTIA.get(method), metric=None if method.endswith("fbs") else BFGS())


class Smooth(Formulation):
    """`metric` is "spectral", or "scalar" for the multiple of the identity that holds as much."""

    def __init__(
        self,
        problem: Problem,
        transform: Transform = Fourier,
        metric: str = "spectral",
        term: SmoothTerm | None = None,
    ) -> None:
        self.problem, self.metric, guess = problem, metric, problem.guess
        self.term = term or problem.regularizer.as_smooth()
        self.size = tuple(guess.shape[2:])
        self.fourier, self.power, self.exact = self._spectrum(transform)
        self.maps, self.basis = problem.operator.maps(transform), self.term.basis(guess)
        self.data_term = problem.fidelity.through(self.maps)
        if self.basis is not None:
            self.power = self.power.mean(1, keepdim=True)
        self.symbol = self.term.symbol(self.fourier, guess)
        self.curvature = per_sample(guess.new_ones(guess.shape[0]) * problem.fidelity.curvature(), guess)

    def method(self, method: str | Method) -> Method:
        return smooth_method(method)

    def splitting(self, tuning: Tuning) -> PrimalDual:
        problem = self.problem
        regularizer, data, constraint = (
            per_sample(f, problem.guess) if isinstance(f, Tensor) else f for f in tuning[1:]
        )
        floor = constraint * (BOUNDED_FLOOR if problem.bounded else FLOOR)
        inverse = self.curvature * (data * self.power + floor) + regularizer * self.symbol
        if problem.anchor is not None:
            inverse = inverse + per_sample(problem.anchor.lipschitz(), inverse)
        if self.metric == "scalar":
            inverse = per_sample(inverse.flatten(1).amax(1), inverse)
        evaluate = partial(self._evaluate, self.term.scaled(tuning.mu))
        return PrimalDual(
            operator=lambda _: (),
            adjoint=lambda _: torch.zeros_like(inverse[..., :1, None]),
            tau=as_reals(inverse.reciprocal()),
            sigma=(),
            prox_f=(),
            gradient=lambda z: evaluate(z)[1],
            evaluate=evaluate,
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        return (self._to_spectrum(self._sharpened() if x is self.problem.guess else x),)

    def image(self, z: Point) -> Tensor:
        return self.problem.clip(self._to_image(z[0]))

    def export(self, z: Point) -> Point:
        return (self._to_image(z[0]),)

    def resume(self, exported: Point, change: Tensor | None = None) -> Point:
        return self.start(super().resume(exported, change)[0])

    def objective(self, term: SmoothTerm, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient at an image."""
        problem = self.problem
        fit, slope = self.data_term(x)
        value, gradient = term.evaluate(x)
        value, gradient = value + fit, gradient + slope
        if problem.anchor is not None:
            value, gradient = value + problem.anchor(x), gradient + problem.anchor.gradient(x)
        if problem.bounded:
            excess = x - problem.clip(x)
            value = value + 0.5 * self.curvature.flatten() * sample_sum(excess.square())
            gradient = gradient.addcmul(self.curvature, excess)
        return value, gradient

    def _spectrum(self, transform: Transform) -> tuple[Fourier, Tensor, bool]:
        """The variable's transform, the operator's power at its frequencies, and whether that is exact."""
        convolution = self.problem.operator.convolution
        if convolution is None or convolution.margins is None:
            periodic = make_periodic(self.problem, transform, isometric=True)
            return periodic.fourier, periodic.power, periodic.exact
        # The image is smaller than the convolution's grid.
        fourier = Isometric(transform([fast_size(n) for n in self.size], self.problem.guess))
        transfer = fourier.transfer(convolution.kernel, convolution.centre)
        return fourier, (transfer * transfer.conj()).real, False

    def _sharpened(self) -> Tensor:
        """Conjugate gradients on least squares plus a squared gradient: for a blur, about Wiener's picture.

        They fill in the scene past the frame and raise the edges, at a fraction of the cost of a step.
        """
        surrogate, to_image = least_squares_surrogate(self.problem)
        fit, x, maps = surrogate.fidelity, surrogate.guess, self.maps
        differences = Gradient("circular" if self.problem.setting.circular else "neumann")
        trust = fit.mask if fit.weights is None else fit.weights.clamp_max(1)
        noise = sample_mean(self.term.mu) * self.problem.prior.mu_is_noise_level
        weight = per_sample((2 * noise).clamp_min(SMOOTHING), x)
        inverse = self.power + weight * self.fourier.laplacian([1.0] * len(self.size)) + FLOOR
        step = as_reals(inverse.reciprocal())

        def slope(v: Tensor, error: Tensor) -> Tensor:
            fitting = maps.adjoint(error if trust is None else trust * error)
            return fitting.addcmul(weight, differences.adjoint(differences(v)))

        change = conjugate_gradients(
            lambda v: slope(v, maps.forward(v)),
            slope(x, maps.forward(x) - fit.data),
            lambda v: self._to_image(step * self._to_spectrum(v)),
            1 if self.exact and trust is None else FIRST_STEPS,
        )
        return to_image(x - change)

    def _evaluate(self, term: SmoothTerm, z: Point) -> tuple[Tensor, Point]:
        value, gradient = self.objective(term, self._to_image(z[0]))
        return value.detach(), (self._to_spectrum(gradient),)

    def _to_spectrum(self, x: Tensor) -> Tensor:
        return torch.view_as_real(
            self.fourier.forward(x if self.basis is None else mix_channels(self.basis, x))
        )

    def _to_image(self, primal: Tensor) -> Tensor:
        x = self.fourier.inverse(as_spectrum(primal), self.size)
        return x if self.basis is None else mix_channels(self.basis.mT, x)
