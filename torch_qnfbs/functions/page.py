"""Nothing on a page is brighter than its paper. Held to that, an inexact kernel leaves no stripes there."""

import torch
from torch import Tensor
from torch.nn import functional

BLOCKS, BLOCK = 8, 12
"""The picture is averaged down to this many blocks a side, each of this many pixels a side."""
LEAST_SKEW, MOST_SHADE = 0.55, 0.4
"""The marks are dark, and in a typical block the paper shows to within this share of their strength."""


def paper_of(b: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest plane over each channel of `(B, C, H, W)` pictures, and for each whether it is a page."""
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
    down, across = ((torch.arange(n, device=b.device).to(b.dtype) + 0.5) / n - 0.5 for n in b.shape[2:])
    return top + slopes[0] * down[:, None] + slopes[1] * across, is_dark & is_even
