"""The checked settings of one dual variable of a saddle-point problem."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_tensor, readable, require_finite
from ..core.tensor_tuples import Scalar
from ..operators import LinearOperator
from ..operators.maps import Maps
from ..operators.pairs import complex_dtype
from ..operators.probing import check_adjoint, estimate_norm
from ..quasi_newton.batching import Batching, Flat, Variable, batching_for

LARGEST_SVD = 500
"""The smaller side of a matrix beyond which its norm is estimated, as the exact one takes too long."""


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
        self.x, self.primal, variable = x, batching, batching.drop(x)
        self.operator = _linear_operator(operator, variable)
        image = self.operator(variable)
        self.batching = batching = batching_for(image, "Kx", batching.batched)
        self.forward = self.primal.function(self.operator, "operator", batching)
        real = isinstance(variable, Tensor) and not variable.is_complex()
        drops_imaginary = real and isinstance(batching, Flat)
        adjoint = (lambda y: self.operator.adjoint(y).real) if drops_imaginary else self.operator.adjoint
        self.adjoint = batching.function(adjoint, "the adjoint", self.primal)
        self.start = torch.zeros_like(batching.lift(image))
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
            variable = self.primal.drop(self.x)
            like = torch.atleast_1d(variable) if isinstance(variable, Tensor) else self.x
            bound = self.operator.norm_bound_for(like)
        else:
            bound = estimate_norm(Maps(self.forward, self.adjoint), self.x)
        squared = bound.square().clamp_min(1e-30)
        return squared if self.batching.batched else self.batching.one_for_all(squared.max())


def _linear_operator(operator: Any, x: Variable) -> LinearOperator:
    if isinstance(operator, LinearOperator):
        return operator
    if callable(operator) or not isinstance(x, Tensor):
        raise TypeError("the operator needs an adjoint: wrap both callables in a LinearMap")
    if hasattr(operator, "tocoo"):  # SciPy's, without its import
        entries = operator.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]))
        values = as_tensor(entries.data, "the operator")
        operator = torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
    matrix = as_tensor(operator, "the operator")
    if matrix.ndim != 2 or matrix.shape[1:] != x.shape[-1:]:
        columns = x.shape[-1] if x.ndim else 1
        raise ValueError(f"a matrix operator needs {columns} columns, but its shape is {tuple(matrix.shape)}")
    return _Matrix(matrix.to(x.device, complex_dtype(x.dtype) if matrix.is_complex() else x.dtype))


class _Matrix(LinearOperator):
    """A dense or sparse matrix that acts on the last axis."""

    exact_adjoint = True

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.dense = matrix.layout == torch.strided
        if self.dense:
            self.matrices = (matrix, matrix.mH)
        else:
            with warnings.catch_warnings(action="ignore"):  # that the fast layout is in beta
                matrix = matrix.to_sparse_coo()
                self.matrices = (matrix.to_sparse_csr(), matrix.t().conj_physical().to_sparse_csr())
        require_finite(matrix if self.dense else self.matrices[0].values(), "the operator")

    @property
    def has_norm_bound(self) -> bool:
        return self.dense and min(self.matrices[0].shape) <= LARGEST_SVD and readable(self.matrices[0])

    def forward(self, x: Tensor) -> Tensor:
        return self._times(self.matrices[0], x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(self.matrices[1], y)

    def norm_bound(self, shape: Sequence[int]) -> Scalar:
        return torch.linalg.matrix_norm(self.matrices[0], 2)

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        x = x if x.dtype == matrix.dtype else x.to(matrix.dtype)
        if x.ndim == 1:
            return matrix @ x
        return x @ matrix.T if self.dense else (matrix @ x.flatten(0, -2).T).T.reshape(*x.shape[:-1], -1)


def read_lipschitz(gradient: Any, value: Any, name: str, x: Tensor, batching: Batching) -> Scalar | None:
    if gradient is None:
        return 0.0
    return None if value is None else batching.constant(value, name, x)
