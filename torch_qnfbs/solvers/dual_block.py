"""The checked settings of one dual variable of a saddle-point problem."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import as_real_tensor, readable, require
from ..operators import LinearMap, LinearOperator
from ..points import Scalar
from ..quasi_newton.batching import Batching


class DualBlock:
    SETTINGS = ("operator", "prox_f", "grad_F", "lipschitz_F", "sigma")

    def __init__(
        self,
        x: Tensor,
        batching: Batching,
        operator: Any,
        prox: Any,
        gradient: Any,
        lipschitz: Any,
        sigma: Any,
        start: Any,
    ) -> None:
        self.x, self.batching, self.operator = x, batching, _linear_operator(operator, x)
        self.forward = batching.function(self.operator, "operator")
        self.adjoint = batching.function(self.operator.adjoint, "the adjoint")
        self.start = torch.zeros_like(self.forward(x))
        if start is not None:
            shape, self.start = self.start.shape, batching.tensor(start, "dual0").to(x)
            if self.start.shape != shape:
                raise ValueError(f"dual0 must have the shape of Kx, {tuple(shape[not batching.batched :])}")
        self.prox = batching.prox(prox, sigma, "prox_f")
        self.gradient = None if gradient is None else batching.function(gradient, "grad_F")
        self.lipschitz = read_lipschitz(gradient, lipschitz, "lipschitz_F", x, batching)
        self.sigma = None if sigma is None else batching.step(sigma, "sigma", self.start)

    @cached_property
    def squared_norm(self) -> Scalar:
        """An upper bound."""
        if isinstance(self.operator, LinearMap):
            bound = LinearMap(self.forward, self.adjoint, self.operator.norm).norm_bound_for(self.x)
        else:
            bound = self.operator.norm_bound_for(self.batching.drop(self.x))
        squared = bound.detach().square().clamp_min(1e-30)
        return squared if self.batching.batched else float(squared.max())


def _linear_operator(operator: Any, x: Tensor) -> LinearOperator:
    if isinstance(operator, LinearOperator):
        return operator
    if callable(operator):
        raise TypeError("the operator needs an adjoint: wrap both callables in a LinearMap")
    matrix = as_real_tensor(operator, "the operator").to(x)
    if matrix.ndim != 2 or matrix.shape[1] != x.shape[-1]:
        raise ValueError(
            f"a matrix operator needs {x.shape[-1]} columns, but its shape is {tuple(matrix.shape)}"
        )
    require(matrix, torch.isfinite, "the operator has values that are not finite (NaN or infinity)")
    norm = float(torch.linalg.matrix_norm(matrix.detach(), 2)) if readable(matrix) else 0.0
    return LinearMap(lambda v: v @ matrix.T, lambda y: y @ matrix, norm or None)


def read_lipschitz(gradient: Any, value: Any, name: str, x: Tensor, batching: Batching) -> Scalar | None:
    if gradient is None:
        return 0.0
    return None if value is None else batching.constant(value, name, x)
