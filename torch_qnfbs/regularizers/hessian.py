"""A second-order prior, which keeps slopes and smooth shapes where TV makes steps."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.autodiff import linear
from ..core.tensor_tuples import Scalar
from ..operators.fourier import Fourier
from ..operators.maps import Maps
from .base import Regularizer, require_fitting_mu
from .lengths import Lengths
from .terms import Estimate, Setting

WEIGHT = 0.5
"""The automatic mu, as a share of TV's: see scripts/fit_constants.py."""


class Hessian(Regularizer):
    """The sum over pixels of the Frobenius norm of the second differences, in 2-D and 3-D.

    Differences that would reach past the image are left out, unless the blur is circular.
    """

    ignores_offset = True
    memory = 1.4

    def term(self, setting: Setting) -> Lengths:
        differences = SecondDifferences(setting)
        require_fitting_mu(setting.mu, setting.guess.shape)
        maps = Maps(
            lambda x: linear(differences.forward, differences.adjoint, x),
            lambda p: linear(differences.adjoint, differences.forward, p),
        )
        return _Curvature(mu=setting.mu, maps=maps, group=setting.group, spacing=setting.spacing)

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return WEIGHT * setting.pitch * estimate.variation_weight


@dataclass(frozen=True, kw_only=True)
class _Curvature(Lengths):
    spacing: tuple[float, ...]

    def norm_bound(self, like: Tensor) -> Scalar:
        return sum(4 / h**2 for h in self.spacing)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return fourier.laplacian(self.spacing).square()[None, None]

    def needs_gradient(self) -> bool:
        return False


class SecondDifferences:
    """One for each pair of axes. A mixed one stands for two entries of the Hessian."""

    def __init__(self, setting: Setting) -> None:
        x, h = setting.guess, setting.spacing
        self.pairs = list(itertools.combinations_with_replacement(range(2, x.ndim), 2))
        factors = []
        for i, j in self.pairs:
            factor = x.new_full(x.shape[2:], (1 if i == j else math.sqrt(2)) / (h[i - 2] * h[j - 2]))
            for axis, end in () if setting.circular else ((i, -1), (j, 0 if i == j else -1)):
                factor.select(axis - 2, end).zero_()
            factors.append(factor)
        self.factors = torch.stack(factors)

    def forward(self, x: Tensor) -> Tensor:
        first = {axis: x.roll(-1, axis) - x for axis in range(2, x.ndim)}
        second = [
            first[i] - first[i].roll(1, i) if i == j else first[i].roll(-1, j) - first[i]
            for i, j in self.pairs
        ]
        return torch.stack(second, 2).mul_(self.factors)

    def adjoint(self, p: Tensor) -> Tensor:
        first: dict[int, Tensor] = {}
        for (i, j), q in zip(self.pairs, (p * self.factors).unbind(2), strict=True):
            first[i] = q - q.roll(-1, i) if i == j else first[i] + q.roll(1, j) - q
        terms = [q.roll(1, axis) - q for axis, q in first.items()]
        return sum(terms[1:], terms[0])
