"""Calibrate a batch. Only the camera's curve needs the host, so the rest can be captured or compiled."""

from dataclasses import replace
from functools import partial
from numbers import Real

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.options import Model
from ..formulations.building import CheckedData, observe
from ..formulations.observation import Observation
from ..functions import as_data_term
from ..functions.camera import Camera
from ..functions.poisson import Poisson
from ..functions.transfer import each_gamma
from ..regularizers import as_regularizer
from ..regularizers.roughness import Roughness
from .even_sky import with_floor
from .exposure import camera_unit, estimate_curve, estimate_white
from .lamps import with_lamps
from .negative_counts import read_noise_of_negatives
from .page import find_paper, with_paper
from .point_likeness import points_of
from .windows import take


def calibrate(data: CheckedData, fused: bool) -> Observation:
    """The observation, with all that its model leaves open measured, but for mu."""
    if data.data_term.is_encoded:
        data = _with_exposure(data, fused)
    observation = with_points(observe(with_floor(with_scale(data)), centred=True))
    if has_camera_rules(data.model) and data.model.page:
        observation = with_paper(observation, find_paper(_with_nan(data)))
    return (
        with_lamps(observation, fused) if has_camera_rules(data.model) and data.model.lamps else observation
    )


def has_camera_rules(model: Model) -> bool:
    """The rules for pages and lamps weigh errors against the noise, so they need a mu that is its level."""
    return (
        isinstance(as_data_term(model.noise), Camera) and as_regularizer(model.regularizer).mu_is_noise_level
    )


def with_scale(data: CheckedData) -> CheckedData:
    """The data with a camera's unit or a counter's read noise, unless they are stated."""
    b, model = data.measurement.data, data.model
    if isinstance(data.data_term, Camera) and model.unit is None:
        return data.stating(unit=camera_unit(b, b.new_ones(len(b)) * model.white, model.gamma))
    is_open = isinstance(model.read_noise, Real) and model.read_noise == 0
    if isinstance(data.data_term, Poisson) and is_open:
        return data.stating(read_noise=read_noise_of_negatives(b, model.gain))
    return data


def with_points(observation: Observation) -> Observation:
    is_needed = isinstance(observation.prior, Roughness)
    return replace(observation, points=points_of(observation)) if is_needed else observation


def _with_exposure(data: CheckedData, fused: bool) -> CheckedData:
    b, model, form = _with_nan(data), data.model, data.convolution
    white = estimate_white(b) if isinstance(model.white, str) else b.new_ones(len(b)) * model.white
    gammas = each_gamma(model.gamma, len(b))
    if "auto" in gammas and readable(b) and form is not None and form.sampling is None:
        kernels = form.kernel.expand(len(b), *form.kernel.shape[1:])
        gammas = [
            estimate_curve(partial(take, one), b.shape[2:], kernel, level, fused)
            if gamma == "auto"
            else gamma
            for one, kernel, level, gamma in zip(b, kernels, white.tolist(), gammas, strict=True)
        ]
    return data.stating(white=white, gamma=gammas)


def _with_nan(data: CheckedData) -> Tensor:
    b, mask, weights, *_ = data.measurement
    factor = mask if weights is None else weights
    return b.detach() if factor is None else b.detach().where(factor > 0, torch.nan)
