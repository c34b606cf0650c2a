"""Check what a caller passes, and make a `Problem` of it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..checks import readable, require
from ..functions import DataTerm, as_data_term
from ..functions.anchor import Anchor
from ..functions.fit import Fit, Measurement
from ..operators import Blur, Gradient, LinearOperator
from ..operators.convolution import Convolution
from ..operators.maps import Maps
from ..operators.pairs import to_pairs
from ..operators.probing import check_adjoint
from ..options import Model, read_bounds, read_model
from ..points import Scalar, per_sample, sample_mean, sample_sum
from ..regularizers import as_regularizer
from ..regularizers.terms import Setting
from .guesses import guess_by_adjoint, guess_by_filling
from .maps import Frames
from .measurement import before_sampling, read_measurement, with_typical_weight_of_one
from .problem import Problem, Units
from .scaled_operator import ScaledOperator

LARGEST = 1e15
LARGE_OFFSET = 8.0
"""In standard deviations of the data. A smaller one costs little precision."""


def build_problem(
    b: Tensor,
    operator: LinearOperator,
    mu: Any,
    *,
    cropped: bool = False,
    keep_mask: bool = False,
    probed: bool = True,
    centred: bool = False,
    **options: Any,
) -> Problem:
    """For a batch `b` and the options of a `Model`.

    Args:
        cropped: Whether the caller sees only the data's frame of the image. It goes with a "valid" blur.
        keep_mask: As for `read_measurement`.
        probed: If not, an operator is known by its norm alone, unless it is a plain convolution.
        centred: Whether a large offset is taken out of the image, where that leaves the problem the same.
    """
    model = read_model(options)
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
    measurement, typical_weight = with_typical_weight_of_one(measurement)

    fit, guess, scaled = _fit_and_guess(measurement, data_term, operator, form, b.is_complex(), probed)
    offset = None
    if centred and prior.ignores_offset and fit.quadratic and not scaled.is_complex and readable(guess):
        offset, measurement = _without_offset(measurement, fit, scaled)
        if offset is not None:
            fit, guess, scaled = _fit_and_guess(
                measurement, data_term, operator, form, b.is_complex(), probed
            )
    if scaled.is_complex and bounds != (None, None):
        raise ValueError("bounds need a real image, but the operator's adjoint gives a complex one")

    data_unit, slope_unit = (
        per_sample(fit.unit, guess),
        per_sample(fit.slope_unit.flatten() * typical_weight, guess),
    )
    dual_unit = scaled.unit * slope_unit
    image_unit = data_unit / scaled.unit
    mu_unit = dual_unit if prior.degree == 1 else dual_unit * image_unit ** (1 - prior.degree)
    units = Units(image_unit, dual_unit, data_unit if prior.mu_is_noise_level else mu_unit, offset)
    shape = (len(guess), guess.shape[1] // (1 + scaled.is_complex), *guess.shape[2:])
    frames = Frames(shape, tuple(b.shape), cropped, scaled.is_complex)

    is_usual = isinstance(mu, int | float) and 0 <= mu <= LARGEST  # which spares a read of the device
    mu = frames.read_weight(mu, "mu", guess, model.couple_channels, directions=True)
    if not is_usual:
        require(mu, lambda m: m.isfinite() & (m >= 0), "mu must be finite and not negative")
    setting = Setting(
        mu=_in_units(mu, per_sample(units.mu, mu)),
        guess=guess,
        unit=units.image,
        curvature=fit.curvature(),
        passed=scaled.passed,
        spacing=Gradient(spacing=model.spacing).spacing_for(guess.ndim - 2),
        circular=circular,
        coupled=model.couple_channels,
        is_complex=scaled.is_complex,
        softness=_softness(model, frames, units, guess),
        kernel=None if scaled.convolution is None or scaled.sampled else scaled.convolution.kernel,
    )
    low, high = (
        None if bound is None else _in_units(bound if offset is None else bound - offset, units.image)
        for bound in bounds
    )
    if prior.mu_is_noise_level:
        fit = fit.for_noise_level(sample_mean(setting.mu))
    problem = Problem(
        scaled, fit, prior.term(setting), None, low, high, units, frames, bounds, prior, setting
    )
    return problem if model.anchor is None else replace(problem, anchor=_anchor(model, problem))


def _fit_and_guess(
    measurement: Measurement,
    data_term: DataTerm,
    operator: LinearOperator,
    form: Convolution | None,
    complex_data: bool,
    probed: bool,
) -> tuple[Fit, Tensor, ScaledOperator]:
    fit = data_term.fit(measurement)
    if form is not None:
        guess, unit = guess_by_filling(fit, form)
        return (
            fit,
            guess,
            ScaledOperator(
                operator,
                replace(form, sampling=None),
                unit,
                guess.detach(),
                sampled=form.sampling is not None,
            ),
        )
    signal = fit.signal()
    given = _back_project(operator, torch.view_as_complex(signal.contiguous()) if complex_data else signal)
    sides = given.is_complex(), complex_data
    x, maps = to_pairs(given) if sides[0] else given, Maps(operator, operator.adjoint).real(*sides)
    if probed and not operator.exact_adjoint:
        check_adjoint(maps, x)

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


def _softness(model: Model, frames: Frames, units: Units, guess: Tensor) -> Tensor | None:
    if model.edge_weights is None:
        return None
    weights = frames.read_weight(model.edge_weights, "edge_weights", guess, model.couple_channels)
    require(weights, lambda w: w.isfinite() & (w > 0), "edge_weights must be positive and finite")
    return units.dual / units.image / weights.square()


def _anchor(model: Model, problem: Problem) -> Anchor:
    weight = problem.frames.read_weight(model.anchor_weight, "anchor_weight", problem.guess, coupled=False)
    require(weight, lambda w: w.isfinite() & (w >= 0), "anchor_weight must be finite and not negative")
    if problem.frames.is_complex and weight.shape[1] > 1:
        weight = to_pairs(torch.complex(weight, weight))
    return Anchor(
        problem.from_caller(model.anchor, "anchor"), weight * problem.units.image / problem.units.dual
    )


def _in_units(value: Scalar, unit: Tensor) -> Tensor:
    """`value / unit`, with no overflow in its square or its gradient if the data is all but zero."""
    fixed = unit.detach()
    return (value / fixed).clamp(-LARGEST, LARGEST) * (fixed / unit)


def _describe(x: Tensor) -> str:
    return f"shape {tuple(x.shape)} and dtype {x.dtype}"
