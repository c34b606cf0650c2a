"""The smooth route for Good's roughness: in the root `u` of the image, in a diagonal metric.

For photon counts a plain step is then close to one of Richardson and Lucy's, and it takes no more FFTs. A
spectral metric cannot follow a weight that varies a thousandfold over the picture.
"""

from functools import partial

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, per_sample, safe_sqrt, sample_sum
from ..functions.poisson import Divergence
from ..operators.fourier import Transform
from ..regularizers.fisher import RootGradient
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from .formulation import Formulation, Tuning
from .problem import Problem
from .smooth import smooth_method

LEAST_SEEN = 0.05
"""Added to the share of a pixel's light that is measured. It limits the step outside the frame."""
WARM = 1e-4
"""The share of the smoothed data that a start holds at least, since no gradient moves `u` from zero."""
STIFFNESS = 4.0
"""The largest eigenvalue of the second differences along one axis."""


class DiagonalRoot(Formulation):
    """The image is `floor + u^2`. An upper bound is a penalty, and a last clip."""

    metric = "diagonal"

    def __init__(self, problem: Problem, transform: Transform, term: RootGradient) -> None:
        self.problem, self.term, fit = problem, term, problem.fidelity
        assert term.floor is not None
        self.floor = problem.clip(term.floor)
        self.maps = problem.operator.maps(transform)
        self.data_term = fit.through(self.maps)
        seen = term.light.new_ones(())
        if problem.operator.convolution is not None:
            seen = self.maps.adjoint(fit.weighted(torch.ones_like(fit.data))).abs()
        self.typical = per_sample(seen.new_ones(len(fit.data)) * fit.curvature(), term.light)
        # A quarter of the data term's second derivative in `u`, for a smooth change.
        self.curvature = (seen + LEAST_SEEN) * term.light * self._second_derivative()

    def method(self, method: str | Method) -> Method:
        return smooth_method(method)

    def splitting(self, tuning: Tuning) -> PrimalDual:
        term, anchor = self.term.scaled(tuning.mu), self.problem.anchor
        regularizer, data = (per_sample(f, term.light) if isinstance(f, Tensor) else f for f in tuning[1:3])
        neighbours = STIFFNESS * sum(h**-2 for h in term.spacing)
        inverse = data * self.curvature + regularizer * neighbours * term.weights()
        if anchor is not None:
            inverse = inverse + anchor.weight * term.light
        evaluate = partial(self._evaluate, term)
        return PrimalDual(
            operator=lambda _: (),
            adjoint=lambda _: term.light.new_zeros(()),
            tau=0.25 / inverse,
            sigma=(),
            prox_f=(),
            gradient=lambda z: evaluate(z)[1],
            evaluate=evaluate,
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        light = self.term.light
        above = light if x is self.problem.guess else x - self.floor
        return (safe_sqrt(above.maximum(WARM * light)),)

    def image(self, z: Point) -> Tensor:
        return self.problem.clip(self.export(z)[0])

    def export(self, z: Point) -> Point:
        return (torch.addcmul(self.floor, z[0], z[0]),)

    def resume(self, exported: Point, change: Tensor | None = None) -> Point:
        return self.start(super().resume(exported, change)[0])

    def _second_derivative(self) -> Tensor:
        """The data term's curvature at each pixel. For counts it is one over the light and background."""
        fit = self.problem.fidelity
        if not isinstance(fit, Divergence):
            return self.typical
        background = fit.background
        if isinstance(background, Tensor):
            background = background.mean(tuple(range(2, background.ndim)), keepdim=True)
        return 1 / (self.term.light + (background + self.floor).clamp_min(0))

    def _evaluate(self, term: RootGradient, z: Point) -> tuple[Tensor, Point]:
        problem, (root,), (x,) = self.problem, z, self.export(z)
        value, slope = self.data_term(x)
        if problem.anchor is not None:
            value, slope = value + problem.anchor(x), slope + problem.anchor.gradient(x)
        if problem.high is not None:
            excess = (x - problem.high).clamp_min(0)
            push = self.typical * excess
            value, slope = value + 0.5 * sample_sum(push * excess), slope + push
        penalty, gradient = term.evaluate(root)
        return (value + penalty).detach(), (gradient.addcmul(root, slope, value=2),)
