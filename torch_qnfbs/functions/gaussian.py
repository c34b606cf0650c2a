"""Least squares, for Gaussian noise."""

from dataclasses import dataclass

from torch import Tensor

from ..core.graphs import replayed
from ..core.tensor_tuples import Scalar, sample_sum
from .data_term import DataTerm
from .fit import Fit, Formula, Measurement


class Gaussian(DataTerm):
    """`0.5 ||z + background - b||^2`."""

    degree = 2.0

    def fit(self, measurement: Measurement) -> Fit:
        b, mask, weights, background, _ = measurement
        if background is not None:
            b = b - background if mask is None else (b - background) * mask
        unit = measurement.spread(b)
        return LeastSquares(data=b / unit, mask=mask, weights=weights, unit=unit, slope_unit=unit)


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Fit):
    @property
    def quadratic(self) -> bool:
        return self.clipped is None

    @property
    def curvature_bound(self) -> Scalar:
        return 1.0

    def formula(self) -> Formula | None:
        if self.clipped is not None:
            return None
        return Formula("gaussian") if self.weights is None else Formula("weighted", self.weights)

    def pixel_values(self, z: Tensor) -> Tensor:
        return 0.5 * (z - self.data).square()

    def pixel_gradients(self, z: Tensor) -> Tensor:
        return z - self.data

    def pixel_conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        return (v - sigma * self.data) / (1 + sigma)

    def measure(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if self.clipped is not None:
            return super().measure(z, y)
        return _measure(
            z, self.data, self._unweighted(y), self.mask if self.weights is None else self.weights
        )

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.capped(z) - self.data
        gradient = self.weighted(residual)
        return 0.5 * sample_sum(gradient * residual), gradient


@replayed
def _measure(z: Tensor, data: Tensor, y: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    residual = z - data
    squares = (part.square_() for part in (residual, residual - y))
    value, gap = (0.5 * sample_sum(part if weights is None else part * weights) for part in squares)
    return value, gap
