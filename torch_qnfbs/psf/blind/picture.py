"""From what the caller passes to one grey picture in linear light."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ...core.checks import with_batch_axes

WHITE, NEAR_WHITE = 0.998, 0.98
SHOULDER, LEAST_CLIPPED = 0.7, 0.25
"""Cameras flatten all above the shoulder. If this share of that is clipped, it is lamps, and is left out."""
LEAST_WHITES = 2e-4
"""A picture with a smaller share of pixels at its highest value is not clipped."""
CELL, GLARE_CELLS = 4, 2
"""A clipped light has sharp edges however blurred it is, so it is left out, with so many cells around it."""
MOST_GLARE, MOST_MEDIAN = 0.5, 0.6
"""Past either of these, what is white is paper or sky, not a light."""
STRIP_ROWS = 256


def as_batch(b: Tensor) -> Tensor:
    forms = "(H, W), (C, H, W) or (B, C, H, W)"
    return with_batch_axes(b, 2, f"a blur can be found only in 2-D pictures: {forms}, not")


def cut_region(b: Tensor, region: Sequence[int] | None) -> Tensor:
    if region is None:
        return b
    if len(region) != 4 or not all(isinstance(n, Integral) for n in region):
        raise ValueError(f"region must be four whole numbers, (left, top, width, height), not {region!r}")
    left, top, width, height = region
    rows, columns = b.shape[-2:]
    if min(left, top) < 0 or min(width, height) < 1 or left + width > columns or top + height > rows:
        raise ValueError(
            f"the region (left, top, width, height) = {tuple(region)} is not within the picture, "
            f"which is {columns} wide and {rows} high"
        )
    return b[..., top : top + height, left : left + width]


def linear_grey(b: Tensor, gamma: float) -> Tensor:
    """The mean of the channels of `(C, H, W)`, within [0, 1]. It is NaN where missing, and around lights."""
    # By strips, so that a large picture is never copied whole.
    strips = b.split(STRIP_ROWS, 1)
    low = min(float(strip.nan_to_num(math.inf, math.inf, math.inf).min()) for strip in strips)
    high = max(float(strip.nan_to_num(-math.inf, -math.inf, -math.inf).max()) for strip in strips)
    black = low if gamma == 1 else 0.0
    scale = high - black if high > black else 1.0
    greys, lights, whites = [], [], 0
    for strip in strips:
        strip = ((strip - black) / scale).float().nan_to_num_(math.nan, math.nan, math.nan)
        lights.append(max_pool2d(strip.nan_to_num().amax(0, keepdim=True), CELL, ceil_mode=True))
        whites += int((strip >= WHITE).count_nonzero())
        greys.append((strip if gamma == 1 else strip.clamp_min_(0).pow_(gamma)).mean(0))
    picture = torch.cat(greys)
    if whites < max(LEAST_WHITES * picture.numel(), 20):
        return picture
    cells = torch.cat(lights, 1)
    is_night = (cells >= NEAR_WHITE).sum() > LEAST_CLIPPED * (cells >= SHOULDER).sum()
    around = max_pool2d(cells, 2 * GLARE_CELLS + 1, 1, GLARE_CELLS)[0]
    glare = around >= (SHOULDER if is_night else NEAR_WHITE)
    glare = glare if glare.float().mean() < MOST_GLARE else around >= NEAR_WHITE
    if glare.float().mean() < MOST_GLARE and picture[::CELL, ::CELL].cpu().nanmedian() < MOST_MEDIAN**gamma:
        hidden = glare.repeat_interleave(CELL, 0).repeat_interleave(CELL, 1)
        picture.masked_fill_(hidden[: picture.shape[0], : picture.shape[1]], math.nan)
    return picture
