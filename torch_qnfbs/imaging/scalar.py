"""The problem in the paper's base metric, with one primal and one dual step per sample."""

from dataclasses import replace

import torch
from torch import Tensor

from ..functions.data import Gaussian
from ..points import Point, per_sample, scale
from ..solvers.splitting import PrimalDual
from ..solvers.step import Method
from .formulation import Tuning
from .problem import Problem


class ScalarSteps:
    """The bounds are the primal prox. A Gaussian data term is smooth, and any other goes into the dual."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data_in_dual = not isinstance(problem.fidelity, Gaussian)
        bound = problem.operator.norm_bound_for(problem.guess) / problem.units.operator.flatten()
        self.lipschitz = bound.square()

    def method(self, name: str) -> Method:
        return Method(relaxation=1.8 if name == "auto" else 1.0)

    def splitting(self, tuning: Tuning) -> PrimalDual:
        problem, x = self.problem, self.problem.guess
        regularizer = replace(problem.regularizer, mu=scale(tuning.mu, (problem.regularizer.mu,))[0])
        sigma = 4 * (problem.regularizer.mu.flatten(1).mean(1) + 1e-5) * tuning.regularizer
        sigma_data = (
            torch.full_like(sigma, 0.1) * tuning.data if self.data_in_dual else torch.ones_like(sigma)
        )
        tau = 1 / (sigma_data * self.lipschitz + sigma * problem.gradient.norm_bound(x.shape) ** 2)
        count = 1 + self.data_in_dual
        return PrimalDual(
            operator=self._operator,
            adjoint=self._adjoint,
            tau=per_sample(tau, x),
            sigma=(per_sample(sigma, x).unsqueeze(2), per_sample(sigma_data, problem.fidelity.data))[:count],
            prox_f=(regularizer.conjugate_prox, problem.fidelity.conjugate_prox)[:count],
            prox_g=lambda x, _: problem.clip(x),
            gradient=None if self.data_in_dual else self._data_gradient,
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        z = (x, x.new_zeros((*x.shape[:2], x.ndim - 2, *x.shape[2:])) if dual is None else dual)
        return (*z, torch.zeros_like(self.problem.fidelity.data)) if self.data_in_dual else z

    def image(self, z: Point) -> Tensor:
        return z[0]

    def _operator(self, x: Tensor) -> Point:
        differences = self.problem.gradient(x)
        return (differences, self.problem.forward(x)) if self.data_in_dual else (differences,)

    def _adjoint(self, y: Point) -> Tensor:
        x = self.problem.gradient.adjoint(y[0])
        return x + self.problem.adjoint(y[1]) if self.data_in_dual else x

    def _data_gradient(self, z: Point) -> Point:
        return (self.problem.adjoint(self.problem.fidelity.gradient(self.problem.forward(z[0]))),)
