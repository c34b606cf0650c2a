"""From the caller's data to what was really measured, and how much each value counts."""

from typing import Any

import torch
from torch import Tensor

from ..core.checks import as_real_tensor, readable, require
from ..core.devices import moved
from ..core.options import Model
from ..core.tensor_tuples import per_sample, sample_sum
from ..functions.fit import Measurement
from ..operators.convolution import Sampling
from ..operators.padding import spread_out
from .maps import broadcastable, tensor_like

NOTHING_MEASURED = (
    "the image has no measured pixels: all are masked, saturated or not finite (NaN or infinity)"
)


def measured_pixels(
    b: Tensor, mask: Any = None, saturation: float | None = None, weights: Any = None
) -> Tensor:
    """Where `b` is finite, below the saturation, inside the mask and of some weight."""
    measured = b.isfinite()
    if saturation is not None:
        measured = measured & ((b.abs() if b.is_complex() else b) < saturation)
    if mask is not None:
        mask = broadcastable(moved(as_real_tensor(mask, "mask"), b.device), "mask", b.shape)
        message = "mask must hold only True (measured) and False (missing); for other factors, pass weights"
        require(mask, lambda m: (m == 0) | (m == 1), message)
        measured = measured & (mask != 0)
    if weights is not None:
        measured = measured & (broadcastable(tensor_like(weights, "weights", b.real), "weights", b.shape) > 0)
    return measured


def with_missing_as_nan(b: Tensor, model: Model) -> Tensor:
    """`b` with NaN where the model's options rule a pixel out. Without any, it is not copied."""
    stated = model.mask, model.saturation, model.weights
    if all(option is None for option in stated):
        return b
    return torch.where(measured_pixels(b, *stated), b, torch.nan)


def read_measurement(b: Tensor, model: Model, keep_mask: bool) -> Measurement:
    """Complex data gets a last axis for its two parts.

    `keep_mask` keeps a mask even if it leaves out nothing, so that the iterates of one sample do not depend
    on what the others are missing.
    """
    weights = background = mask = None
    if model.weights is not None:
        weights = broadcastable(tensor_like(model.weights, "weights", b.real), "weights", b.shape)
        require(weights, lambda w: w.isfinite() & (w >= 0), "weights must be finite and not negative")
    if not (isinstance(model.background, int | float) and model.background == 0):
        background = broadcastable(tensor_like(model.background, "background", b.real), "background", b.shape)
        require(background, torch.isfinite, "background must be finite")
    stated = not (model.mask is None and model.saturation is None and weights is None)
    # A sum is finite only if all its terms are, and is the cheapest way to see that.
    if stated or (readable(b) and not b.detach().sum().isfinite()):
        # A value of weight zero stays, as the gradient of that weight depends on it.
        measured = measured_pixels(b, model.mask, model.saturation)
        if keep_mask or weights is not None or not (readable(measured) and measured.all()):
            b, mask = torch.where(measured, b, 0), measured.to(b.real.dtype)
            weights = None if weights is None else weights * mask
            require(mask if weights is None else weights, lambda m: m.flatten(1).any(1), NOTHING_MEASURED)
    if b.is_complex():
        b = torch.view_as_real(b.resolve_conj())
        mask, weights = (None if m is None else m[..., None].expand(b.shape) for m in (mask, weights))
        background = None if background is None else torch.stack([background, 0 * background], -1)
    return Measurement(b, mask, weights, background, model)


def before_sampling(measurement: Measurement, sampling: Sampling, degree: float) -> Measurement:
    """The same data term on the whole convolution. Scaling data and prediction scales it by this power."""
    b, mask, weights, background, model = measurement
    mask = torch.ones_like(b) if mask is None else mask
    if sampling.factor is not None:
        factor = broadcastable(sampling.factor.to(b), "the operator's mask", b.shape)
        if (
            weights is None
            and readable(factor)
            and not factor.requires_grad
            and (factor == factor.sign().abs()).all()
        ):
            b, mask = b * factor, mask * factor
        else:
            weights = (mask if weights is None else weights) * factor.abs() ** degree
            inverse = (factor != 0) / torch.where(factor != 0, factor, 1)
            b, background = b * inverse, None if background is None else background * inverse
        require(mask if weights is None else weights, lambda m: m.flatten(1).any(1), NOTHING_MEASURED)
    if sampling.stride is not None:
        stride, shape = sampling.stride, b.shape
        b, mask = spread_out(b, stride), spread_out(mask, stride)
        weights, background = (
            None if m is None else spread_out(m.expand(shape), stride) for m in (weights, background)
        )
    return Measurement(b, mask, weights, background, model)


def with_typical_weight_of_one(measurement: Measurement) -> tuple[Measurement, Tensor | float]:
    """The measurement with its weights divided by a typical one, and that weight."""
    weights = measurement.weights
    if weights is None:
        return measurement, 1.0
    peak = per_sample(weights.detach().flatten(1).amax(1), weights)
    typical = peak * per_sample(sample_sum((weights / peak).square()) / sample_sum(weights / peak), weights)
    return measurement._replace(weights=weights / typical), typical.flatten()
