"""From what the caller passes to one grey picture in linear light."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

NEAR_WHITE = 0.98
MOST_CLIPPED = 0.25
"""A larger share of white pixels is paper or sky that is just white, not lights that are brighter still."""
STRIP_ROWS = 256


def as_batch(b: Tensor) -> Tensor:
    shape = tuple(b.shape)
    if b.numel() == 0:
        raise ValueError(f"the image is empty: its shape is {shape}")
    if not 2 <= b.ndim <= 4:
        raise ValueError(
            f"a blur can be found only in 2-D pictures: (H, W), (C, H, W) or (B, C, H, W), not shape {shape}"
        )
    if b.ndim > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
        raise ValueError(f"the shape {shape} has its channels last; move them before the spatial axes")
    return b.reshape((1,) * (4 - b.ndim) + shape)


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


def linear_grey(b: Tensor, gamma: float) -> tuple[Tensor, float]:
    """The mean of the channels of `(C, H, W)` within [0, 1] or NaN, and the level at which it is clipped."""
    # By strips, so that a large picture is never copied whole.
    strips = b.split(STRIP_ROWS, 1)
    low = min(float(strip.nan_to_num(math.inf, math.inf, math.inf).min()) for strip in strips)
    high = max(float(strip.nan_to_num(-math.inf, -math.inf, -math.inf).max()) for strip in strips)
    black = low if gamma == 1 else 0.0
    scale = high - black if high > black else 1.0

    def grey(strip: Tensor) -> Tensor:
        strip = ((strip - black) / scale).float().nan_to_num_(math.nan, math.nan, math.nan)
        return (strip if gamma == 1 else strip.clamp_min_(0).pow_(gamma)).mean(0)

    picture = torch.cat([grey(strip) for strip in strips])
    white = NEAR_WHITE**gamma
    clipped = float((picture >= white).count_nonzero()) / picture.numel()
    return picture, white if clipped < MOST_CLIPPED else math.inf
