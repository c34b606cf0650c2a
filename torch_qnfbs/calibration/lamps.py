"""Where the blur reaches both a lamp and darkness, the kernel's least error rings. Such pixels count less."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.checks import readable
from ..formulations.observation import Observation
from ..functions.camera import Photograph
from ..fused.steppers import fast_transform
from ..operators.padding import pad
from .page import NO_BOUND

LAMP, DARK = (0.95, 0.6), 0.25
"""Shares of white. A lamp's brightest channel and its mean are above `LAMP`; a dark mean is below `DARK`."""
SHARES_IN_REACH = (0.08, 0.02)
"""A pixel gets its lowest weight once 8% of the kernel's footprint is lamp and 2% is dark."""
SHADOW = 0.9
"""Beside a lamp, the image pays for being darker than this share of the darkest value nearby."""


def lamps_and_darkness(value: Tensor) -> tuple[Tensor, Tensor]:
    """1 where a batch of pictures with white at 1 shows each, and 0 elsewhere."""
    grey = value.mean(1, keepdim=True)
    lamps = (value.amax(1, keepdim=True) > LAMP[0]) & (grey > LAMP[1])
    return lamps.to(value.dtype), (grey < DARK).to(value.dtype)


def with_lamps(observation: Observation, fused: bool = False, *, shadow: bool = True) -> Observation:
    """A photograph with its map of lamps. The map is local, so a tile's is that part of the whole one."""
    fit = observation.fidelity
    assert isinstance(fit, Photograph)
    lamps, darkness = lamps_and_darkness(value := (fit.contrast * fit.data).detach())
    darkness = darkness if fit.mask is None else darkness * fit.mask
    if readable(lamps) and not (lamps.any() and darkness.any()):
        return observation
    operator = observation.operator
    maps = operator.maps(fast_transform(lamps)) if fused and lamps.ndim in (4, 5) else operator.maps()
    is_grey = operator.convolution is not None and operator.convolution.kernel.shape[1] == 1

    def spread(marks: Tensor) -> Tensor:
        return maps.forward(maps.adjoint(marks if is_grey else marks.expand(value.shape).contiguous()))

    everything = spread(torch.ones_like(lamps)).clamp_min(1e-6)
    near_lamp, near_darkness = (
        (spread(marks) / (share * everything)).clamp(0, 1)
        for marks, share in zip((lamps, darkness), SHARES_IN_REACH, strict=True)
    )
    between = near_lamp * near_darkness
    floor = SHADOW / fit.contrast * between * _darkest_nearby(fit, value) if shadow else None
    return replace(observation, fidelity=replace(fit, near_lamps=between, shadow=floor))


def _darkest_nearby(fit: Photograph, value: Tensor) -> Tensor:
    """The least measured value within 15 pixels, up to `DARK`: more is a lamp's glow. On a page it is 0."""
    value = value if fit.mask is None else value.where(fit.mask > 0, 1)
    for step in (1, 2, 4, 8):
        for axis, widths in ((-1, [(step, step)]), (-2, [(step, step), (0, 0)])):
            wider, length = pad(value, widths, "replicate"), value.shape[axis]
            value = value.minimum(wider.narrow(axis, 0, length)).minimum(wider.narrow(axis, 2 * step, length))
    # Ink is darker than any blurred pixel shows.
    return value.clamp(0, DARK) if fit.paper is None else value.clamp(0, DARK) * (fit.paper == NO_BOUND)
