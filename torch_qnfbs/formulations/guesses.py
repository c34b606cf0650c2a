"""Rough first answers, read straight from the data."""

import torch
from torch import Tensor

from ..core.graphs import replayed
from ..core.tensor_tuples import per_sample, sample_sum
from ..functions.fit import Fit
from ..functions.robust import RobustFit
from ..operators.convolution import Convolution
from ..operators.maps import Maps
from ..operators.padding import crop, pad

TRUSTED_WEIGHT = 0.05
"""A pixel with less weight than this is partly filled in from its neighbours."""


def guess_by_filling(fit: Fit, convolution: Convolution) -> tuple[Tensor, Tensor]:
    """The data with its gaps filled, and each sample's unit for the operator."""
    x = fit.tamed if isinstance(fit, RobustFit) else fit.signal()
    factor, norm = _gains(convolution.kernel.flatten(2))
    if fit.weights is not None:
        trust = (fit.weights / TRUSTED_WEIGHT).clamp_max(1)
        x = fill_missing(x * trust, trust)
    elif fit.mask is not None:
        x = fill_missing(x, fit.mask)
    if convolution.boundary == "valid":
        x = pad(x, convolution.overhang, "replicate")
    return x * factor.reshape(*factor.shape, *(1,) * (x.ndim - 2)), norm.expand(x.shape[0])


@replayed
def _gains(taps: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on each channel's data, and each sample's unit for the operator."""
    gains = taps.sum(2)
    # The sum for a blur. The floor is for kernels that sum to nothing.
    sizes = torch.maximum(gains.abs(), 0.5 * taps.abs().sum(2))
    norm = sizes.amax(1).clamp_min(1e-30)
    return gains / sizes.clamp_min(1e-30).square() * norm[:, None], norm


def guess_by_adjoint(fit: Fit, maps: Maps, x: Tensor, norm: Tensor | None) -> tuple[Tensor, Tensor]:
    """The best-fitting multiple of `x`, the data's back-projection, and each sample's operator unit.

    That is `norm`, or without one the operator's gain on `x`.
    """
    b = fit.signal()
    if norm is None:
        peak = x.detach().flatten(1).abs().amax(1)
        x = x / per_sample(torch.where(peak > 0, peak, 1), x)
        prediction = maps.forward(x)
        norm = ((sample_sum(prediction * prediction) + 1e-30) / (sample_sum(x * x) + 1e-30)).sqrt()
        prediction = prediction / per_sample(norm, prediction)
    else:
        x = x / per_sample(norm, x)
        prediction = maps.forward(x / per_sample(norm, x))
    weighted = fit.weighted(prediction)
    factor = (sample_sum(weighted * b) + 1e-12) / (sample_sum(weighted * prediction) + 1e-12)
    return x * per_sample(factor, x), norm


def fill_missing(b: Tensor, mask: Tensor) -> Tensor:
    """Fill in where `mask` is below 1, from the smallest block with data. `b` is already times the mask."""
    size = b.shape[2:]
    if max(size) == 1:
        return b / torch.where(mask > 0, mask, 1)
    total, count = b, mask
    for axis, n in enumerate(size, 2):
        widths = [(0, n % 2)] + [(0, 0)] * (b.ndim - 1 - axis)
        total, count = (
            pad(t, widths, "zeros").unflatten(axis, (-1, 2)).sum(axis + 1) for t in (total, count)
        )
    coarse = fill_missing(total / count.clamp_min(1), count.clamp_max(1))
    for axis in range(2, b.ndim):
        coarse = torch.stack([coarse, coarse], axis + 1).flatten(axis, axis + 1)
    return torch.addcmul(b, 1 - mask, crop(coarse, size))
