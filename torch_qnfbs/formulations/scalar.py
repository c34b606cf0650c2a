"""The problem in the paper's base metric, with one primal and one dual step per sample."""

import torch
from torch import Tensor

from ..functions.data import Gaussian
from ..functions.proxes import BoxProx
from ..operators import Blur
from ..points import Point, Scalar, per_sample
from ..solvers.methods import Method, named_method
from ..solvers.splitting import PrimalDual
from .formulation import Tuning
from .problem import Problem

DUAL_STEP = 0.7
"""The regulariser's dual step, over the ratio of mu to the first image's mean gradient length."""
DATA_STEP = 0.2
MARGIN = 0.02
"""How far the slack exceeds the half of the data term's Lipschitz constant that it must hold."""


class ScalarSteps:
    """The bounds are the primal prox. A Gaussian data term is smooth, and any other goes into the dual."""

    rate = 1.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data_in_dual = not isinstance(problem.fidelity, Gaussian)
        unit = problem.units.operator.flatten()
        # Any other operator's unit is its norm bound.
        bound = problem.operator.norm_bound_for(problem.guess) if isinstance(problem.operator, Blur) else unit
        self.lipschitz = (bound / unit).square()
        self.sigma = _dual_step(problem)

    def method(self, name: str) -> Method:
        return named_method(name, smooth=not self.data_in_dual)

    def splitting(self, tuning: Tuning) -> PrimalDual:
        problem, x = self.problem, self.problem.guess
        regularizer = problem.regularizer.scaled(tuning.mu)
        sigma = self.sigma * tuning.regularizer
        blocks = [(per_sample(sigma, x).unsqueeze(2), regularizer.conjugate_prox)]
        if self.data_in_dual:
            sigma_data = torch.full_like(sigma, DATA_STEP) * tuning.data
            blocks.append((per_sample(sigma_data, problem.fidelity.data), problem.fidelity.conjugate_prox))
            for_data = sigma_data * self.lipschitz
        else:
            for_data = (0.5 + MARGIN * tuning.data) * self.lipschitz
        return PrimalDual(
            operator=self._operator,
            adjoint=self._adjoint,
            tau=per_sample(1 / (for_data + sigma * problem.gradient.norm_bound(x.shape) ** 2), x),
            sigma=tuple(step for step, _ in blocks),
            prox_f=tuple(prox for _, prox in blocks),
            prox_g=BoxProx(problem.low, problem.high) if problem.bounded else None,
            gradient=None if self.data_in_dual else self._data_gradient,
            slack=None if self.data_in_dual else per_sample(for_data, x),
            affine=True,
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        z = (x, x.new_zeros((*x.shape[:2], x.ndim - 2, *x.shape[2:])) if dual is None else dual)
        return (*z, torch.zeros_like(self.problem.fidelity.data)) if self.data_in_dual else z

    def image(self, z: Point) -> Tensor:
        # An average of clipped images can round to just past a bound.
        return self.problem.clip(z[0])

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        fidelity, prediction = self.problem.fidelity, self.problem.forward(x)
        return fidelity(prediction), fidelity.gap(prediction, z[2]) if self.data_in_dual else 0.0

    def _operator(self, x: Tensor) -> Point:
        differences = self.problem.gradient(x)
        return (differences, self.problem.forward(x)) if self.data_in_dual else (differences,)

    def _adjoint(self, y: Point) -> Tensor:
        x = self.problem.gradient.adjoint(y[0])
        return x + self.problem.adjoint(y[1]) if self.data_in_dual else x

    def _data_gradient(self, z: Point) -> Point:
        return (self.problem.adjoint(self.problem.fidelity.gradient(self.problem.forward(z[0]))),)


def _dual_step(problem: Problem) -> Tensor:
    """It matches the size of the dual variable, mu, to that of the differences."""
    regularizer, x = problem.regularizer, problem.guess
    floor = (0.01 * problem.gradient.norm_bound(x.shape)) ** 2
    slope = (problem.gradient(x).square().sum(regularizer.dim) + floor).sqrt().flatten(1).mean(1)
    sigma = DUAL_STEP * (regularizer.mu.flatten(1).mean(1) + 1e-5) / slope
    if regularizer.softness is None:
        return sigma
    return sigma / (1 + sigma * regularizer.softness.flatten(1).mean(1))
