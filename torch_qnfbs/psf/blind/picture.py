"""From what the caller passes to one grey picture."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...core.checks import as_real_tensor, with_batch_axes

STRIP_ROWS = 256
EVEN, FRAME_EDGE = 0.02, 2
"""A line of a frame varies by less than this. So many more lines go with it, as its edge may be soft."""


def as_batch(b: Tensor) -> Tensor:
    forms = "(H, W), (C, H, W) or (B, C, H, W)"
    return with_batch_axes(b, 2, f"a blur can be found only in 2-D pictures: {forms}, not")


def one_picture(b: Tensor | ArrayLike, caller: str) -> Tensor:
    """As `(C, H, W)`."""
    batch = as_batch(as_real_tensor(b, "the image").detach())
    if len(batch) > 1:
        raise ValueError(f"{caller} takes one picture, not a batch of {len(batch)}")
    return batch[0]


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


def inside_frame(picture: Tensor, least: int) -> tuple[slice, ...]:
    """The index that leaves out even rows and columns at the rim, unless a side would be under `least`."""
    index = []
    for axis in (0, 1):
        busy = (~(picture.amax(1 - axis) - picture.amin(1 - axis) < EVEN)).nonzero()[:, 0].tolist() or [0]
        start = busy[0] + FRAME_EDGE * (busy[0] > 0)
        end = busy[-1] + 1 - FRAME_EDGE * (busy[-1] + 1 < picture.shape[axis])
        start, end = (start, end) if end - start >= least else (0, picture.shape[axis])
        picture = picture.narrow(axis, start, end - start)
        index.append(slice(start, end))
    return tuple(index)


def grey(b: Tensor, keep_black: bool) -> Tensor:
    """The mean of the channels of `(C, H, W)`, as float32 within [0, 1]. It is NaN where missing."""
    # By strips, so that a large picture is never copied whole.
    strips = b.split(STRIP_ROWS, 1)
    low = min(float(strip.nan_to_num(math.inf, math.inf, math.inf).min()) for strip in strips)
    high = max(float(strip.nan_to_num(-math.inf, -math.inf, -math.inf).max()) for strip in strips)
    black = 0.0 if keep_black else low
    scale = high - black if high > black else 1.0
    picture = torch.cat([((strip - black) / scale).float().mean(0) for strip in strips])
    picture.nan_to_num_(math.nan, math.nan, math.nan)
    # White is the brightest pair of pixels, so that a stuck pixel does not dim the rest.
    pairs = torch.minimum(picture[:-1:2, :-1:2], picture[1::2, 1::2]).nan_to_num_()
    return picture.div_(float(pairs.max()) or 1.0).clamp_(0, 1)
