"""The checked settings of one dual variable of a saddle-point problem."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import as_real_tensor, readable, require
from ..operators import LinearOperator
from ..operators.maps import Maps
from ..operators.probing import check_adjoint, estimate_norm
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
        if not self.operator.exact_adjoint:
            check_adjoint(Maps(self.forward, self.adjoint), x)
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
        if self.operator.has_norm_bound:
            bound = self.operator.norm_bound_for(torch.atleast_1d(self.batching.drop(self.x)))
        else:
            bound = estimate_norm(Maps(self.forward, self.adjoint), self.x)
        squared = bound.square().clamp_min(1e-30)
        return squared if self.batching.batched else self.batching.one_for_all(squared.max())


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
    return _Matrix(matrix)


class _Matrix(LinearOperator):
    """It acts on the last axis."""

    exact_adjoint = True

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.matrices = (matrix,)

    @property
    def has_norm_bound(self) -> bool:
        return readable(self.matrices[0])

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrices[0].T

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self.matrices[0]

    def norm_bound(self, shape: Sequence[int]) -> Scalar:
        return torch.linalg.matrix_norm(self.matrices[0], 2)


def read_lipschitz(gradient: Any, value: Any, name: str, x: Tensor, batching: Batching) -> Scalar | None:
    if gradient is None:
        return 0.0
    return None if value is None else batching.constant(value, name, x)
