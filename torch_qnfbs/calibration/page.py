"""Nothing on a page is brighter than its paper. Held to that, an inexact kernel leaves no stripes there."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..core.checks import readable
from ..core.tensor_tuples import per_sample
from ..formulations.guesses import fill_missing
from ..formulations.observation import Observation
from ..functions.camera import Photograph

BLOCKS, BLOCK = 8, 12
"""The picture is averaged down to this many blocks a side, each of this many pixels a side."""
LEAST_SKEW, MOST_SHADE = 0.55, 0.4
"""The marks are dark, and in a typical block the paper shows to within this share of their strength."""
NO_BOUND = 1e6
"""In the problem's units. It is finite, as it goes through an FFT."""


class Paper(NamedTuple):
    planes: Tensor
    """`(B, C, 3)`: the lowest plane over each channel, as its middle level and its rise down and across."""
    is_page: Tensor


def find_paper(b: Tensor) -> Paper | None:
    """For a batch with NaN where nothing was measured. A volume or a small picture is no page."""
    if b.ndim != 4 or min(b.shape[2:]) < BLOCKS * BLOCK:
        return None
    if readable(b) and not (measured := b.isfinite()).all():
        b = fill_missing(b.where(measured, 0), measured.to(b.dtype))
    small = functional.interpolate(b, size=(BLOCKS * BLOCK,) * 2, mode="bilinear", antialias=True)
    blocks = small.unflatten(3, (BLOCKS, BLOCK)).unflatten(2, (BLOCKS, BLOCK))
    levels = blocks.amax((3, 5))
    places = (torch.arange(BLOCKS, device=b.device).to(b.dtype) + 0.5) / BLOCKS - 0.5
    ramps = places[:, None], places
    slopes = [(levels * ramp).mean((2, 3), keepdim=True) / places.square().mean() for ramp in ramps]
    level = levels - slopes[0] * ramps[0] - slopes[1] * ramps[1]
    top = level.amax((2, 3), keepdim=True)

    marks = (blocks - blocks.mean((3, 5), keepdim=True)).flatten(1)
    strength = (blocks - levels[:, :, :, None, :, None]).flatten(1).square().mean(1).sqrt()
    is_dark = -marks.pow(3).mean(1) > LEAST_SKEW * marks.square().mean(1).pow(1.5)
    shade = (top - level).flatten(1).sort(1).values
    is_even = shade[:, shade.shape[1] // 2] < MOST_SHADE * strength
    return Paper(torch.cat([top, *slopes], 2).squeeze(3), is_dark & is_even)


def with_paper(
    observation: Observation, paper: Paper | None, places: Sequence[Tensor] | None = None
) -> Observation:
    """A photograph with its paper as a map. For tiles, `places` say where their rows and columns lie."""
    if paper is None or (readable(paper.is_page) and not paper.is_page.any()):
        return observation
    fit = observation.fidelity
    assert isinstance(fit, Photograph)
    down, across = (one.to(fit.data) for one in places or places_in(fit.data.shape[2:], fit.data))
    level, *rises = paper.planes[..., None, None].unbind(2)
    bound = (level + rises[0] * down + rises[1] * across) / fit.unit.detach()
    bound = bound.where(per_sample(paper.is_page, bound), NO_BOUND)
    return replace(observation, fidelity=replace(fit, paper=bound))


def places_in(size: Sequence[int], like: Tensor) -> list[Tensor]:
    """From -1/2 to 1/2 down and across a frame, as maps."""
    down, across = ((torch.arange(n, device=like.device).to(like.dtype) + 0.5) / n - 0.5 for n in size)
    return [down.view(1, 1, -1, 1), across.view(1, 1, 1, -1)]
