"""The smooth route in the variable `u`, where the image is `floor + (pace u)^2`.

The floor then needs no constraint. For photon counts the curvature in `u` is the same in bright and dim
places, so one spectral metric suits all of them; a plain step is close to one of Richardson and Lucy's. As in
theirs, a pixel whose light mostly misses the frame moves at a faster pace.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, per_sample, safe_sqrt
from ..operators.fourier import Fourier, Transform
from ..operators.padding import pad
from ..regularizers.fisher import RootGradient
from ..regularizers.terms import SmoothTerm
from .diagonal_root import DiagonalRoot
from .formulation import Formulation
from .problem import Problem
from .smooth import Smooth

LEAST_POWER = 0.05
"""Added to the operator's power in the metric: the curvature in `u` also holds the residual."""
LEAST_SEEN = 0.1
"""Added to the share of a pixel's light that is measured. It limits the pace."""
COLD, WARM = 0.01, 1e-6
"""How far above the floor a start lies at least, since no gradient moves `u` from zero."""


class SquareRoot(Smooth):
    def __init__(
        self,
        problem: Problem,
        transform: Transform = Fourier,
        metric: str = "spectral",
        term: SmoothTerm | None = None,
    ) -> None:
        super().__init__(problem, transform, metric, term)
        floor = self.term.floor
        assert floor is not None
        self.floor = problem.clip(floor)
        self.problem = replace(problem, low=None)
        self.light = problem.guess.clamp_min(0).mean(tuple(range(2, problem.guess.ndim)), keepdim=True)
        self.curvature = 4 * self.curvature * (self.light.mean(1, keepdim=True) + 0.1)
        self.gains, self.power = (self.power + 1e-6).sqrt(), self.power + LEAST_POWER
        self.pace = self._pace()

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        least: Tensor | float = WARM
        if x is self.problem.guess:
            # The data's noise would stay in the frequencies that the operator hides.
            missing = [(0, length - n) for n, length in zip(self.size, self.fourier.grid, strict=True)]
            whole = self.fourier.forward(pad(x, missing, "replicate"))
            gains = self.gains / per_sample(self.gains.flatten(1).amax(1), self.gains)
            x, least = self.fourier.inverse(whole * gains, self.size), COLD * self.light
        return super().start(safe_sqrt((x - self.floor).clamp_min(0) + least) / self.pace)

    def image(self, z: Point) -> Tensor:
        return self.problem.clip(self.export(z)[0])

    def export(self, z: Point) -> Point:
        root = self.pace * self._to_image(z[0])
        return (torch.addcmul(self.floor, root, root),)

    def objective(self, term: SmoothTerm, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` is `u` here."""
        root = self.pace * x
        value, gradient = super().objective(term, torch.addcmul(self.floor, root, root))
        return value, (gradient * root).mul_(self.pace).mul_(2)

    def _pace(self) -> Tensor:
        fit = self.problem.fidelity
        if self.problem.operator.convolution is None:
            return fit.data.new_ones(())
        measured = torch.ones_like(fit.data) if fit.mask is None else fit.mask.expand_as(fit.data)
        seen = self.maps.adjoint(measured).clamp_min(0) + LEAST_SEEN
        return (per_sample(seen.flatten(1).amax(1), seen) / seen).sqrt()


def smooth_form(
    problem: Problem, transform: Transform, metric: str, term: SmoothTerm | None = None
) -> Formulation:
    """In the root if the regulariser has a floor."""
    term = term or problem.regularizer.as_smooth()
    if isinstance(term, RootGradient):
        return DiagonalRoot(problem, transform, term)
    return (Smooth if term.floor is None else SquareRoot)(problem, transform, metric, term)
