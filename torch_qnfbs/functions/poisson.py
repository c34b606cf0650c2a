"""The Kullback-Leibler divergence, for photon counts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import require
from ..points import Scalar, safe_sqrt, sample_mean
from .data_term import DataTerm
from .fit import Fit, Formula, Measurement


class Poisson(DataTerm):
    """`sum(m - b + b log(b / m)) / gain`, with `m = z + background`."""

    degree, lowest = 1.0, 0.0

    def fit(self, measurement: Measurement) -> Fit:
        b, mask, weights, background, model = measurement
        require(b, lambda v: v >= 0, "Poisson data must not be negative, but the image has negative pixels")
        unit = measurement.spread(b)
        if background is not None:
            require(background, lambda v: v >= 0, "the background of Poisson data must not be negative")
        return Divergence(
            data=b / unit,
            mask=mask,
            weights=weights,
            unit=unit,
            slope_unit=torch.full_like(unit, 1 / model.gain),
            background=0.0 if background is None else background / unit,
        )


@dataclass(frozen=True, kw_only=True)
class Divergence(Fit):
    background: Scalar

    def curvature(self) -> Tensor:
        return 1 / (sample_mean(self.data) + 0.1)

    def signal(self) -> Tensor:
        signal = self.data - self.background
        return signal if self.mask is None else signal * self.mask

    def linear_share(self) -> Tensor:
        return sample_mean((self.data == 0).to(self.data.dtype))

    def formula(self) -> Formula | None:
        return Formula("poisson", self.background) if self.weights is None else None

    def pixel_values(self, z: Tensor) -> Tensor:
        # In terms of the excess, so that nothing large cancels at high counts.
        excess = self._mean(z) - self.data
        return excess - self.data * (excess / torch.where(self.data > 0, self.data, 1)).log1p()

    def pixel_gradients(self, z: Tensor) -> Tensor:
        return 1 - self.data / self._mean(z)

    def pixel_conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        v = v + sigma * self.background
        root = safe_sqrt((v - 1).square() + 4 * sigma * self.data)
        # The smaller root of a quadratic, in the form that does not cancel near zero.
        return 2 * (v - sigma * self.data) / (v + 1 + root)

    def pixel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        return self.pixel_values(self._mean(z) * (1 - y) - self.background)

    def _mean(self, z: Tensor) -> Tensor:
        return (z + self.background).clamp_min(1e-6 * self.data + 1e-30)
