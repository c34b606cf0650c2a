"""Data terms that outliers cannot pull far: the absolute error, and Huber's function."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.options import require_positive
from ..core.tensor_tuples import Scalar, per_sample, sample_mean, sample_sum
from .data_term import DataTerm
from .fit import Fit, Formula, Measurement

KNEE = 0.05
"""Huber's default threshold, in units of the data's spread. The absolute error gets the same slope there."""
ROUNDING = 0.02
"""The half width of the absolute error's corner on the smooth route, in the same units."""
FAR = 4.0
"""Values beyond this many mean deviations are cut back to it, for the unit and the first image."""


class L1(DataTerm):
    """`sum |z + background - b|`."""

    degree = 1.0

    def fit(self, measurement: Measurement) -> Fit:
        fit = _robust_fit(measurement, is_huber=False)
        return replace(fit, slope_unit=torch.full_like(fit.unit, 1 / KNEE))


class Huber(DataTerm):
    """The sum of `r^2 / 2` where `|r| <= delta`, and of `delta (|r| - delta / 2)` elsewhere.

    `r` is `z + background - b`. By default `delta` is a twentieth of each sample's standard deviation.
    """

    def __init__(self, delta: float | None = None) -> None:
        super().__init__()
        if delta is not None:
            require_positive("delta", delta)
        self.delta = delta

    def fit(self, measurement: Measurement) -> Fit:
        fit = _robust_fit(measurement, is_huber=True)
        return fit if self.delta is None else replace(fit, slope=self.delta / fit.unit)

    def extra_repr(self) -> str:
        return f"delta={self.delta}"


@dataclass(frozen=True, kw_only=True)
class RobustFit(Fit):
    slope: Tensor
    """The largest, for each sample."""
    is_huber: bool
    tamed: Tensor
    """The data with its farthest values cut back: the first image, if the data is one."""

    @property
    def curvature_bound(self) -> Scalar | None:
        return 1.0 if self.is_huber else None

    def formula(self) -> Formula | None:
        if self.is_huber:
            return Formula("huber", self.slope) if self.weights is None else None
        return Formula("l1", self.slope if self.weights is None else self.slope * self.weights)

    def pixel_values(self, z: Tensor) -> Tensor:
        slope = self.pixel_gradients(z)
        return slope * (z - self.data - 0.5 * self.is_huber * slope)

    def pixel_gradients(self, z: Tensor) -> Tensor:
        return self._limited(z - self.data) if self.is_huber else self.slope * (z - self.data).sign()

    def pixel_conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        v = v - sigma * self.data
        return self._limited(v / (1 + sigma) if self.is_huber else v)

    def pixel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        return self.pixel_values(z) - y * (z - self.data - 0.5 * self.is_huber * y)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_huber:
            return super().evaluate(z)
        residual = z - self.data
        share = (residual / ROUNDING).clamp(-1, 1)
        slope = self.weighted(self.slope * share)
        return sample_sum(slope * (residual - 0.5 * ROUNDING * share)), slope

    def _limited(self, v: Tensor) -> Tensor:
        return v.clamp(-self.slope, self.slope)


def _robust_fit(measurement: Measurement, is_huber: bool) -> RobustFit:
    b, mask, weights, background, _ = measurement

    def masked(values: Tensor) -> Tensor:
        return values if mask is None else values * mask

    def average(values: Tensor) -> Tensor:
        return per_sample(sample_mean(masked(values)) / (1 if mask is None else sample_mean(mask)), b)

    tamed = b = b if background is None else masked(b - background)
    for _ in range(2):
        centre = average(tamed)
        reach = FAR * average((tamed - centre).abs())
        tamed = masked(tamed.clamp(centre - reach, centre + reach))
    unit = measurement.spread(tamed)
    return RobustFit(
        data=b / unit,
        mask=mask,
        weights=weights,
        unit=unit,
        slope_unit=unit,
        slope=torch.full_like(unit, KNEE),
        is_huber=is_huber,
        tamed=tamed / unit,
    )
