"""Parts of a large picture that stand for all of it, where something is measured or shown."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..calibration.windows import busiest_windows, take, typical_windows
from ..core.lazy import LazyArray, Region
from ..io import Picture
from .floats import crop_picture
from .layout import channel_axes

MOST_VALUES = 2**22
"""The most values in an excerpt. It is fixed, so that no measure depends on the memory budget."""
WINDOW = {3: (1, 512, 512), 4: (1, 32, 128, 128)}
DEEPEST, NARROWEST, GLANCE = 64, 128, 256


def sample_planes(b: LazyArray, *, whole: bool = False) -> np.ndarray:
    """The planes of one channel, `(pages, *size)`. Of a large one, windows that range from plain to busy."""
    if b.size <= MOST_VALUES:
        return b.load().reshape(-1, *b.shape[-2:])
    sides = (1, 1, *b.shape[-2:])[-b.ndim :] if whole else tuple(map(min, b.shape, WINDOW[b.ndim]))
    windows = typical_windows(partial(take, b), b.shape, sides, max(MOST_VALUES // math.prod(sides), 1))
    parts = [b[one.region].load().reshape(-1, *sides[-2:]) for one in windows]
    return np.concatenate(parts) if parts else np.full(sides[-3:], np.nan)


def busiest_region(picture: Picture, factor: int = 1, box: Sequence[int] | None = None) -> Region:
    """A region of about `factor * MOST_VALUES` in the middle pages: `box`, or where contrast is highest."""
    most, lengths = factor * MOST_VALUES, dict(enumerate(picture.colour.shape))
    if picture.colour.size > most:
        limits = {
            i: 2 if axis in "TR" else DEEPEST
            for i, axis in enumerate(picture.axes)
            if axis not in "YX" + channel_axes(picture)
        }
        lengths |= {i: min(lengths[i], limit) for i, limit in limits.items()}
    region = [slice((n - lengths[i]) // 2, (n + lengths[i]) // 2) for i, n in enumerate(picture.colour.shape)]
    y, x = map(picture.axes.index, "YX")
    if box:
        region[x], region[y] = slice(box[0], box[0] + box[2]), slice(box[1], box[1] + box[3])
        return tuple(region)
    area = most * lengths[y] * lengths[x] // math.prod(lengths.values())
    height = min(max(math.isqrt(area), area // lengths[x], NARROWEST), lengths[y])
    width = min(max(area // height, NARROWEST), lengths[x])

    def glance(place: Region) -> Tensor:
        """The middle of a place, in the middle page and channel."""
        index: list[int | slice] = [(part.start + part.stop) // 2 for part in region]
        for axis, part in zip((y, x), place, strict=True):
            middle = (part.start + part.stop) // 2
            index[axis] = slice(max(middle - GLANCE // 2, 0), middle + GLANCE // 2)
        return torch.from_numpy(np.array(picture.colour[tuple(index)], np.float32))

    found = busiest_windows(glance, (lengths[y], lengths[x]), (height, width), 1)
    region[y], region[x] = found[0].region if found else (slice(0, height), slice(0, width))
    return tuple(region)


def same_excerpts(before: Picture, after: Picture) -> tuple[Picture, Picture]:
    """The same busy region of a picture and of its result, whose file may have other axes."""
    region = busiest_region(before)
    parts = dict(zip(before.axes, region, strict=True))
    theirs = region if after.axes == before.axes else busiest_region(after)
    theirs = tuple(
        parts[axis] if axis in "YX" else part for axis, part in zip(after.axes, theirs, strict=True)
    )
    moved = zip(theirs, after.origin or [0] * len(theirs), strict=True)
    theirs = tuple(slice(one.start + n, one.stop + n) for one, n in moved)
    return crop_picture(before, region), crop_picture(after, theirs)
