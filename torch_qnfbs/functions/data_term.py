"""Data terms as users write them, in their own units."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..core.autodiff import gradient_of
from ..core.tensor_tuples import Scalar, per_sample, sample_mean
from .fit import Fit, Measurement


class DataTerm(nn.Module):
    """What it costs that the prediction `z` differs from the data `b`, summed over the measured pixels.

    A subclass defines `value`, and may define `gradient` and `prox`. With `prox`, or with `curvature`, it is
    solved exactly beside any regulariser. With neither, a regulariser that has corners is rounded off a
    little.
    """

    curvature: float | None = None
    """An upper bound on the second derivative in `z`."""
    degree: float | None = None
    """If `value(m z, m b)` is `m^degree value(z, b)`, a sampled convolution can be solved as a whole one."""
    lowest: float | None = None
    """The image's lower bound, unless the caller gives one."""
    is_encoded = False
    """Whether it heeds the model's `gamma` and `white`, which are then found from the picture if need be."""

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        """The cost at each pixel."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, z, b)")

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return gradient_of(lambda z: self.value(z, b), z)

    def prox(self, z: Tensor, b: Tensor, step: Tensor) -> Tensor:
        """The `u` that minimises `step * value(u, b) + (u - z)^2 / 2` at each pixel."""
        raise NotImplementedError

    def fit(self, measurement: Measurement) -> Fit:
        """The term for this data, in units in which its spread and the term's curvature are about 1."""
        b, mask, weights, background, _ = measurement
        unit = measurement.spread(b)
        # Missing pixels get a value at which the term is defined.
        b = b if mask is None else torch.where(mask > 0, b, per_sample(sample_mean(b) / sample_mean(mask), b))
        above, at = self.value(b + 0.1 * unit, b), self.value(b, b)
        if at.shape != b.shape:
            raise ValueError(
                f"a data term's value must have the data's shape {tuple(b.shape)}, not {tuple(at.shape)}"
            )
        slope_unit = per_sample(200 * sample_mean(above - at).abs(), b) / unit
        return UsersFit(
            data=b / unit,
            mask=mask,
            weights=weights,
            unit=unit,
            slope_unit=torch.where(slope_unit > 0, slope_unit, unit),
            term=self,
            given=b,
            least=at,
            background=0.0 if background is None else background,
        )


@dataclass(frozen=True, kw_only=True)
class UsersFit(Fit):
    term: DataTerm
    given: Tensor
    least: Tensor
    """The value at a perfect fit. It is taken off, so that a relative error means something."""
    background: Scalar

    @property
    def has_prox(self) -> bool:
        return type(self.term).prox is not DataTerm.prox

    @property
    def curvature_bound(self) -> Scalar | None:
        bound = self.term.curvature
        return None if bound is None else (bound * self.unit / self.slope_unit).flatten()

    def needs_gradient(self) -> bool:
        return True

    def signal(self) -> Tensor:
        signal = self.data - self.background / self.unit
        return signal if self.mask is None else signal * self.mask

    def pixel_values(self, z: Tensor) -> Tensor:
        return (
            (self.term.value(self._in_callers_units(z), self.given) - self.least)
            / self.unit
            / self.slope_unit
        )

    def pixel_gradients(self, z: Tensor) -> Tensor:
        return self.term.gradient(self._in_callers_units(z), self.given) / self.slope_unit

    def pixel_conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        z = self._in_callers_units(v / sigma)
        return sigma * (z - self.term.prox(z, self.given, self.unit / (sigma * self.slope_unit))) / self.unit

    def _in_callers_units(self, z: Tensor) -> Tensor:
        return z * self.unit + self.background
