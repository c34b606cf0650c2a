"""The weight of TV for any operator: about the force that the noise puts on each pixel of the image."""

import math

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.tensor_tuples import sample_sum, sample_variance
from ..formulations.observation import Observation
from ..operators.probing import chirp

FACTOR, NOISE_POWER = 1.38, 0.52
"""The rule's factor, and its power of the noise over the image's contrast: see scripts/fit_constants.py."""
RUN = 32
"""How many differences make up one reading of the noise."""
WIDEST_SPAN = 16
QUIET, QUIET_BIAS = 0.1, 0.78
"""The quantile of the readings that counts, and what it comes to for pure noise of level 1."""
LOUDEST = 0.6
"""Data whose quietest places reach this share of its spread hides its noise."""


def weigh_any(observation: Observation, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """TV's mu and the noise's level for each sample, in the problem's units."""
    fit, x, spacing = observation.fidelity, observation.guess, observation.spacing
    channels = x.shape[1] if observation.model.couple_channels else 1 + observation.operator.is_complex
    if noise is None:
        if not readable(fit.data):
            raise ValueError(
                "mu='auto' reads the data to find its noise, which this call cannot do: pass noise_level"
            )
        measured = fit.weighted(fit.data) != 0
        noise = torch.stack(
            [_quiet_level(*sample) for sample in zip(fit.data, measured, strict=True)]
        ).clamp_min(1e-3)
    v = chirp(x).contiguous()
    passed = sample_sum(fit.weighted(observation.operator.maps().forward(v).square())) / sample_sum(v * v)
    contrast = sample_variance(x).sqrt() + noise
    pitch = (sum(h**-2 for h in spacing) / len(spacing)) ** -0.5
    force = noise * (passed * channels).sqrt() * fit.curvature()
    return FACTOR * force * (noise / contrast) ** NOISE_POWER * pitch, noise


def _quiet_level(data: Tensor, measured: Tensor) -> Tensor:
    """From how measured values stray from their neighbours, along whichever axis the data is smoothest."""
    if measured.sum() == 0:
        return data.new_zeros(())
    levels = []
    for axis in (axis for axis, n in enumerate(data.shape) if n >= 4):
        strays = _strays(data.movedim(axis, -1), measured.movedim(axis, -1))
        if len(strays) >= 4 * RUN:
            runs = strays[: len(strays) // RUN * RUN].view(-1, RUN).square().mean(1)
            levels.append(runs.kthvalue(math.ceil(QUIET * len(runs))).values.sqrt() / QUIET_BIAS)
    if not levels or min(levels) > LOUDEST * data[measured].std():
        raise ValueError(
            "mu='auto' cannot tell noise from signal in this data, which has no smooth or quiet part: "
            "pass noise_level, or a number as mu"
        )
    return torch.stack(levels).min()


def _strays(data: Tensor, measured: Tensor) -> Tensor:
    """Each measured value less the line through its neighbours on the last axis, at the noise's scale."""
    lines, places = measured.reshape(-1, data.shape[-1]).nonzero().unbind(1)
    values, span = data[measured], places[2:] - places[:-2]
    close = (lines[2:] == lines[:-2]) & (span <= WIDEST_SPAN)
    share = ((places[1:-1] - places[:-2]) / span).to(data.dtype)
    strays = values[1:-1] - values[:-2].lerp(values[2:], share)
    return (strays / (1 + share**2 + (1 - share) ** 2).sqrt())[close]
