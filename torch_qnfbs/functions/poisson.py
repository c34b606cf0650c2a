"""The Kullback-Leibler divergence, for photon counts."""

from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from ..core.checks import require
from ..core.tensor_tuples import Scalar, per_sample, safe_sqrt, sample_mean, sample_sum
from .data_term import DataTerm
from .fit import Fit, Formula, Measurement


class Poisson(DataTerm):
    """`sum(m - b + b log(b / m)) / gain`, with `m = z + background`.

    Read noise is taken for the noise of more photons: its variance over the gain is added to `b` and to `m`.
    Values that are negative even then count as zero.
    """

    degree, lowest = 1.0, 0.0

    def fit(self, measurement: Measurement) -> Fit:
        b, mask, weights, background, model = measurement
        unit, shift = measurement.spread(b), _read_noise_as_counts(measurement)
        if shift is not None:
            background = shift if background is None else background + shift
            b = b + shift if mask is None else (b + shift) * mask
        if background is not None:
            require(background, lambda v: v >= 0, "the background of Poisson data must not be negative")
        return Divergence(
            data=b.clamp_min(0) / unit,
            mask=mask,
            weights=weights,
            unit=unit,
            slope_unit=torch.full_like(unit, 1 / model.gain),
            background=0.0 if background is None else background / unit,
        )


def _read_noise_as_counts(measurement: Measurement) -> Tensor | None:
    b, model = measurement.data, measurement.model
    if isinstance(model.read_noise, Real) and model.read_noise == 0:
        return None
    deviation = torch.as_tensor(model.read_noise, dtype=b.dtype, device=b.device)
    deviation = per_sample(deviation, b) if deviation.ndim == 1 else deviation
    require(deviation, lambda v: v.isfinite() & (v >= 0), "read_noise must be finite and not negative")
    try:
        return (deviation.square() / model.gain).expand(b.shape)
    except RuntimeError:
        shapes = tuple(deviation.shape), tuple(b.shape)
        raise ValueError("the shape of read_noise, {}, does not match {}".format(*shapes)) from None


@dataclass(frozen=True, kw_only=True)
class Divergence(Fit):
    background: Scalar

    def curvature(self) -> Tensor:
        return 1 / (sample_mean(self.data) + 0.1)

    def signal(self) -> Tensor:
        signal = self.data - self.background
        return signal if self.mask is None else signal * self.mask

    def formula(self) -> Formula | None:
        return Formula("poisson", self.background) if self.weights is None and self.clipped is None else None

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        mean = self._mean(self.capped(z))
        return sample_sum(self.weighted(self._divergence(mean))), self.weighted(self._slope(mean))

    def pixel_values(self, z: Tensor) -> Tensor:
        return self._divergence(self._mean(z))

    def pixel_gradients(self, z: Tensor) -> Tensor:
        return self._slope(self._mean(z))

    def pixel_conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        v = v + sigma * self.background
        root = safe_sqrt((v - 1).square() + 4 * sigma * self.data)
        # The smaller root of a quadratic, in the form that does not cancel near zero.
        return 2 * (v - sigma * self.data) / (v + 1 + root)

    def pixel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        return self.pixel_values(self._mean(z) * (1 - y) - self.background)

    def _slope(self, mean: Tensor) -> Tensor:
        """Zero where nothing is counted or predicted, as the value is flat there."""
        return 1 - (self.data + 1e-30) / mean

    def _divergence(self, mean: Tensor) -> Tensor:
        # In terms of one rounded ratio, so that nothing large cancels at high counts.
        lit = self.data.detach().sign()
        data = self.data + (1 - lit)
        ratio = mean / data
        return data * torch.addcmul(ratio - lit, lit, ratio.log(), value=-1)

    def _mean(self, z: Tensor) -> Tensor:
        return (z + self.background).clamp_min(1e-6 * self.data + 1e-30)
