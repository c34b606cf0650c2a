"""From a caller's arguments to an `Observation`: `read_data` checks them, and `observe` scales them.

Neither looks at what the picture shows. Calibration does that between the two, and after them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from ..core.checks import readable, require
from ..core.options import Bounds, Model, is_bound_map, read_bounds, read_model
from ..core.tensor_tuples import Scalar, per_sample, sample_sum
from ..functions import DataTerm, as_data_term
from ..functions.fit import Fit, Measurement
from ..operators import Blur, LinearOperator
from ..operators.convolution import Convolution
from ..operators.maps import Maps
from ..operators.pairs import to_pairs
from ..regularizers import Regularizer, as_regularizer
from .guesses import guess_by_adjoint, guess_by_filling
from .maps import Frames
from .measurement import before_sampling, read_measurement, with_typical_weight_of_one
from .observation import Observation
from .problem import Problem, Units
from .scaled_operator import ScaledOperator

LARGE_OFFSET = 8.0
"""In standard deviations of the data. A smaller one costs little precision."""


@dataclass(frozen=True)
class CheckedData:
    """A batch with its operator and model, in the caller's units."""

    b: Tensor
    measurement: Measurement
    typical_weight: Scalar
    """What the measurement's weights were divided by."""
    operator: LinearOperator
    convolution: Convolution | None
    data_term: DataTerm
    prior: Regularizer
    bounds: Bounds
    circular: bool
    cropped: bool
    probed: bool
    bad: Tensor | None = None
    """The pixels that calibration has found to be bad, and made missing."""
    empty: Tensor | None = None
    """The bad pixels that form an empty border."""
    levels: Tensor | None = None
    """`(B, C, 2)`, under a blur: the image's lower bound, and its level where it is not solved for."""

    @property
    def model(self) -> Model:
        return self.measurement.model

    def stating(self, **values: Any) -> "CheckedData":
        """The same data with these values in its model. They must not change which pixels count."""
        return replace(self, measurement=self.measurement._replace(model=self.model.stating(**values)))

    def light_and_weights(self) -> tuple[Tensor, Tensor]:
        """The data less its background, and the caller's weights, which are zero where it is missing."""
        b, mask, weights, background, _ = self.measurement
        if weights is not None:
            weights = weights * per_sample(torch.as_tensor(self.typical_weight), b)
        elif (weights := mask) is None:
            weights = torch.ones_like(b)
        return b if background is None else b - background, weights


def build_problem(
    b: Tensor, operator: LinearOperator, mu: Any, cropped: bool = False, **model: Any
) -> Problem:
    """The problem as it is stated, without any calibration."""
    return observe(read_data(b, operator, read_model(model), cropped=cropped)).problem(mu)


def read_data(
    b: Tensor,
    operator: LinearOperator,
    model: Model,
    *,
    cropped: bool = False,
    keep_mask: bool = False,
    probed: bool = True,
) -> CheckedData:
    """Check a batch `b`, and find which of its pixels were measured.

    Args:
        cropped: Whether the caller sees only the data's frame of the image. It goes with a "valid" blur.
        keep_mask: As for `read_measurement`.
        probed: If not, an operator is known by its norm alone, unless it is a plain convolution.
    """
    if b.numel() == 0 or b.ndim < 2:
        raise ValueError(f"the image is empty or has no batch axis: its shape is {tuple(b.shape)}")
    data_term, prior = as_data_term(model.noise), as_regularizer(model.regularizer)
    bounds = read_bounds(model.bounds, data_term.lowest)
    if b.is_complex() and data_term.lowest is not None:
        raise ValueError("this kind of noise needs real data, but the data is complex")

    measurement, form = read_measurement(b, model, keep_mask), operator.as_convolution(b)
    circular = form is not None and form.boundary == "circular" and form.sampling is None
    if form is not None and form.sampling is not None and probed and data_term.degree and not b.is_complex():
        measurement = before_sampling(measurement, form.sampling, data_term.degree)
        operator = Blur.unchecked(form.kernel, form.boundary)
    elif form is not None and (form.sampling is not None or b.is_complex()):
        form = None
    if cropped and form is not None and prior.margins is not None:
        form = replace(form, margins=prior.margins[-len(form.taps) :])
    weighted = with_typical_weight_of_one(measurement)
    return CheckedData(b, *weighted, operator, form, data_term, prior, bounds, circular, cropped, probed)


def observe(data: CheckedData, *, centred: bool = False) -> Observation:
    """Scale the data and the operator, and make a first image.

    With `centred`, a large offset is taken out of the image, where that leaves the problem the same.
    """
    prior, offset, floor = data.prior, None, None
    if data.levels is not None:
        floor, offset = data.levels.reshape(*data.levels.shape, *(1,) * (data.b.ndim - 2)).unbind(2)
        clipped, data = data.measurement.clipped, _on_even_sky(data, floor, offset)
    fit, guess, scaled = _fit_and_guess(data)
    if floor is not None and not data.data_term.is_encoded:
        fit = replace(fit, clipped=clipped)  # as before any lift
    if centred and prior.ignores_offset and fit.quadratic and not scaled.is_complex and readable(guess):
        offset, measurement = _without_offset(data.measurement, fit, scaled)
        if offset is not None:
            fit, guess, scaled = _fit_and_guess(replace(data, measurement=measurement))
    if scaled.is_complex and data.bounds != (None, None):
        raise ValueError(
            "bounds need a real image, but the operator's adjoint gives a complex one; "
            "MaskedFourier takes real=True"
        )

    data_unit = per_sample(fit.unit, guess)
    dual_unit = scaled.unit * per_sample(fit.slope_unit.flatten() * data.typical_weight, guess)
    image_unit = data_unit / scaled.unit
    mu_unit = dual_unit if prior.degree == 1 else dual_unit * image_unit ** (1 - prior.degree)
    units = Units(image_unit, dual_unit, data_unit if prior.mu_is_noise_level else mu_unit, offset)
    shape = (guess.shape[0], guess.shape[1] // (1 + scaled.is_complex), *guess.shape[2:])
    frames = Frames(shape, tuple(data.b.shape), data.cropped, scaled.is_complex)
    bounds = _fitted(data.bounds, frames, guess)
    found = Observation(scaled, fit, guess, units, frames, bounds, prior, data.model, data.circular)
    return found if floor is None or offset is None else replace(found, floor=(floor - offset) / image_unit)


def _fitted(bounds: Bounds, frames: Frames, like: Tensor) -> Bounds:
    """The bounds, with any map of them in the image's frame."""
    if not any(map(is_bound_map, bounds)):
        return bounds
    low, high = (None if end is None else frames.read_weight(end, "bounds", like, False) for end in bounds)
    room = (math.inf if high is None else high) - (-math.inf if low is None else low)
    require(cast(Tensor, room), lambda r: r >= 0, "the bounds are crossed or NaN: low must not exceed high")
    return low, high


def _fit_and_guess(data: CheckedData) -> tuple[Fit, Tensor, ScaledOperator]:
    operator, form, probed, complex_data = data.operator, data.convolution, data.probed, data.b.is_complex()
    fit = data.data_term.fit(data.measurement)
    if not data.data_term.is_encoded and (clipped := data.measurement.clipped) is not None:
        fit = replace(fit, clipped=clipped)  # a camera has its own white
    if form is not None:
        guess, unit = guess_by_filling(fit, form)
        whole, sampled = replace(form, sampling=None), form.sampling is not None
        return fit, guess, ScaledOperator(operator, whole, unit, guess.detach(), sampled=sampled)
    signal = fit.signal()
    given = _back_project(operator, torch.view_as_complex(signal.contiguous()) if complex_data else signal)
    sides = given.is_complex(), complex_data
    x, maps = to_pairs(given) if sides[0] else given, Maps(operator, operator.adjoint).real(*sides)
    if probed:
        operator.check_maps(maps, x)

    def predict(x: Tensor) -> Tensor:
        z = maps.forward(x)
        if z.shape != signal.shape or z.is_complex():
            raise ValueError(f"the operator gives {_describe(z)}, but the data has {_describe(signal)}")
        return z

    guess, unit = guess_by_adjoint(
        fit, maps._replace(forward=predict), x, None if probed else operator.norm_bound_for(given)
    )
    return fit, guess, ScaledOperator(operator, None, unit, guess.detach(), sides, probed)


def _back_project(operator: LinearOperator, y: Tensor) -> Tensor:
    try:
        x = operator.adjoint(y)
    except RuntimeError as error:
        if isinstance(error, NotImplementedError | torch.OutOfMemoryError):
            raise
        raise ValueError(f"the operator's adjoint does not take data of {_describe(y)}: {error}") from error
    if x.ndim < 3 or x.shape[0] != y.shape[0]:
        raise ValueError(f"the operator's adjoint must give images (B, C, *size), not {tuple(x.shape)}")
    return x


def _on_even_sky(data: CheckedData, floor: Tensor, sky: Tensor) -> CheckedData:
    """The data with the sky in its background. A negative floor lifts both, as counts are positive."""
    b, mask, _, background, model = data.measurement
    assert data.convolution is not None
    gain = data.convolution.kernel.sum(tuple(range(2, b.ndim)), keepdim=True)
    lift = (-2 * gain * floor).clamp_min(0)
    measurement = data.measurement._replace(
        data=b + (lift if mask is None else lift * mask),
        background=gain * sky + lift + (0 if background is None else background),
    )
    return replace(data, measurement=measurement, bounds=read_bounds(model.bounds))


def _without_offset(
    measurement: Measurement, fit: Fit, scaled: ScaledOperator
) -> tuple[Tensor | None, Measurement]:
    """The flat image that explains most of the data, if that is far more than the rest, and that rest."""
    data, by_channel = fit.data.detach(), scaled.convolution is not None
    # A quick look at the first guess spares most pictures the response to a flat image.
    guess = scaled.like.flatten(2)
    if (guess.mean(2).square() <= (1 - 4 / LARGE_OFFSET**2) * guess.square().mean(2)).all():
        return None, measurement
    flat = torch.ones_like(scaled.unit)
    level = scaled.response_to_flat(flat / scaled.unit).detach().expand(data.shape)

    def total(values: Tensor) -> Tensor:
        values = fit.weighted(values).detach()
        return (
            values.sum(tuple(range(2, values.ndim)), keepdim=True)
            if by_channel
            else per_sample(sample_sum(values), values)
        )

    energy = total(level * level)
    offset = total(level * data) / energy.clamp_min(1e-30)
    large = offset.square() * energy > LARGE_OFFSET**2 * total((data - offset * level).square())
    if not large.any():
        return None, measurement
    offset = offset * large * fit.unit.detach()
    image = offset.reshape(*offset.shape[:2], *(1,) * (flat.ndim - 2)) / scaled.unit.detach()
    rest = measurement.data - scaled.response_to_flat(image)
    return image, measurement._replace(data=rest if measurement.mask is None else rest * measurement.mask)


def _describe(x: Tensor) -> str:
    return f"shape {tuple(x.shape)} and dtype {x.dtype}"
