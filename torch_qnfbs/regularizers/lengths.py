"""A sum of the lengths of vectors, which is the form of TV and of every other sparsity prior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensor_tuples import Scalar, safe_sqrt, sample_mean, sample_sum
from ..functions.projections import project_ball
from .terms import LEAST_RATIO, DualTerm

TYPICAL_SLOPE = 0.15


@dataclass(frozen=True, kw_only=True)
class Lengths(DualTerm):
    """`sum mu |p|`, or with `softness = 1 / W^2` its infimal convolution with `0.5 ||W p||^2`.

    `p` is `(B, C, ..., *size)`. A vector spans `group` channels, or all, and the axes of `p` that mu lacks.
    """

    group: int | None = None
    softness: Tensor | None = None

    @property
    def has_exact_gap(self) -> bool:
        return True

    def __call__(self, p: Tensor) -> Tensor:
        length = (safe_sqrt if torch.is_grad_enabled() else torch.sqrt)(self._squares(p))
        if self.softness is None:
            return sample_sum(self.mu * length)
        softness = self._like_mu(self.softness)
        slope = torch.minimum(length / softness, self.mu)
        return sample_sum(slope * (length - 0.5 * softness * slope))

    def conjugate(self, y: Tensor) -> Tensor:
        """The convex conjugate at a point of its domain."""
        if self.softness is None:
            return y.new_zeros(y.shape[0])
        return 0.5 * sample_sum(self._like_mu(self.softness) * self._squares(y))

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        vectors, dim = self._vectors(v)
        if self.softness is not None:
            sigma = sigma.unsqueeze(1) if isinstance(sigma, Tensor) else sigma
            vectors = vectors / (1 + sigma * _widened(self.softness, vectors.ndim))
        return project_ball(vectors, _widened(self.mu, vectors.ndim), dim).flatten(1, 2)

    def measure(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        p = self.maps.forward(x)
        value = self(p)
        return value, value + self.conjugate(y) - sample_sum(p * y)

    def feasible(self, y: Tensor) -> Tensor:
        return self.conjugate_prox(y, 0.0)

    def ratio_at(self, x: Tensor) -> Tensor:
        floor = (0.01 * self.norm_bound(x)) ** 2
        squares = self._squares(self.maps.forward(x)).flatten(1)
        slope = (squares + (floor[:, None] if isinstance(floor, Tensor) else floor)).sqrt().mean(1)
        return (sample_mean(self.mu) + 1e-5) / slope

    def first_ratio(self, x: Tensor, density: Scalar) -> Tensor:
        return (sample_mean(self.mu) + LEAST_RATIO) / self._typical_slope(x, density)

    def seen_ratio(self, x: Tensor, y: Tensor, value: Tensor, density: Scalar) -> Tensor:
        vectors, dim = self._vectors(y)
        count = vectors[0].numel() // math.prod(vectors.shape[axis] for axis in dim)
        mu, typical = sample_mean(self.mu) + LEAST_RATIO, self._typical_slope(x, density)
        slope = (value / count + LEAST_RATIO * typical) / mu
        return mu / slope.clamp_min(1e-3 * typical)

    def softened(self, sigma: Tensor) -> Tensor:
        return sigma if self.softness is None else sigma / (1 + sigma * sample_mean(self.softness))

    def _typical_slope(self, x: Tensor, density: Scalar) -> Scalar:
        return TYPICAL_SLOPE * ((self.group or x.shape[1]) * density) ** 0.5

    def _vectors(self, p: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        """`p` with the channels of each group on an axis of their own, and the axes of one vector."""
        return p.unflatten(1, (-1, self.group or p.shape[1])), tuple(range(2, 3 + p.ndim - self.mu.ndim))

    def _squares(self, p: Tensor) -> Tensor:
        vectors, dim = self._vectors(p)
        return (vectors * vectors).sum(dim)

    def _like_mu(self, value: Tensor) -> Tensor:
        return _widened(value, self.mu.ndim)


def _widened(value: Tensor, ndim: int) -> Tensor:
    return value.reshape(*value.shape[:2], *(1,) * (ndim - value.ndim), *value.shape[2:])
