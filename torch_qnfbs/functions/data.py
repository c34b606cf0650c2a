"""Data terms: what it costs that a prediction `z` differs from the measurement."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..points import Scalar, safe_sqrt, sample_sum


@dataclass(frozen=True)
class DataTerm:
    """A sum over the pixels where `mask` is 1. Without a mask, over all."""

    data: Tensor
    mask: Tensor | None = None

    def __call__(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def gradient(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        """The prox of `sigma` times the convex conjugate."""
        raise NotImplementedError

    def gap(self, z: Tensor, y: Tensor) -> Tensor:
        """The Fenchel-Young gap, which is zero where `y` is the gradient at `z`."""
        raise NotImplementedError

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask


@dataclass(frozen=True)
class Gaussian(DataTerm):
    """`0.5 ||z - data||^2`."""

    def __call__(self, z: Tensor) -> Tensor:
        return 0.5 * sample_sum(self.gradient(z).square())

    def gradient(self, z: Tensor) -> Tensor:
        return self.masked(z - self.data)

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        return self.masked((v - sigma * self.data) / (1 + sigma))

    def gap(self, z: Tensor, y: Tensor) -> Tensor:
        return self(z - y)


@dataclass(frozen=True)
class Poisson(DataTerm):
    """The Kullback-Leibler divergence `sum m - data + data log(data / m)`, with `m = z + background`."""

    background: Scalar = 0.0

    def __call__(self, z: Tensor) -> Tensor:
        # In terms of the excess, so that nothing large cancels at high counts.
        excess = self._mean(z) - self.data
        logarithm = (excess / torch.where(self.data > 0, self.data, 1)).log1p()
        return sample_sum(self.masked(excess - self.data * logarithm))

    def gradient(self, z: Tensor) -> Tensor:
        return self.masked(1 - self.data / self._mean(z))

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        v = v + sigma * self.background
        root = safe_sqrt((v - 1).square() + 4 * sigma * self.data)
        # The smaller root of a quadratic, in the form that does not cancel near zero.
        return self.masked(2 * (v - sigma * self.data) / (v + 1 + root))

    def gap(self, z: Tensor, y: Tensor) -> Tensor:
        return self(self._mean(z) * (1 - y) - self.background)

    def _mean(self, z: Tensor) -> Tensor:
        return (z + self.background).clamp_min(1e-6 * self.data + 1e-30)
