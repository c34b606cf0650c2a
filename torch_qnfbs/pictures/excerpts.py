"""Parts of a large picture that stand for all of it, where something is measured or shown."""

import math
from collections.abc import Sequence

import numpy as np

from ..io import Picture
from ..lazy import LazyArray, Region
from .floats import crop
from .layout import channel_axes

MOST_VALUES = 2**22
"""In an excerpt. It is fixed, so that nothing measured depends on the memory budget."""
WINDOW = (32, 512, 512)
DEEPEST, NARROWEST, PLACES, GLANCE = 64, 128, 5, 256


def some_windows(b: LazyArray, *, whole_planes: bool = False) -> np.ndarray:
    """The batch, or if it is large a batch of windows from all over it, the busiest first."""
    if b.size <= MOST_VALUES:
        return b.load()
    size = b.shape[2:]
    sides = (1, *size[-2:]) if whole_planes else WINDOW if len(size) == 2 else (WINDOW[0], *[NARROWEST] * 2)
    sides = tuple(map(min, size, sides[-len(size) :]))
    grid = (len(b), *(n // side for n, side in zip(size, sides, strict=True)))
    count = min(max(MOST_VALUES // (b.shape[1] * math.prod(sides)), 1), math.prod(grid))
    windows = []
    for number in np.random.default_rng(0).choice(math.prod(grid), count, replace=False):
        sample, *place = map(int, np.unravel_index(number, grid))
        starts = (i * n // m for i, n, m in zip(place, size, grid[1:], strict=True))
        window = (slice(start, start + side) for start, side in zip(starts, sides, strict=True))
        windows.append(np.asarray(b[(sample, slice(None), *window)]))
    return np.stack(sorted(windows, key=_contrast, reverse=True))


def telling_region(picture: Picture, factor: int = 1, box: Sequence[int] | None = None) -> Region:
    """`factor` excerpts' worth of the colours: the middle pages, within `box` or where contrast is high."""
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

    def at(row: int, column: int) -> Region:
        top, left = (lengths[y] - height) * row // (PLACES - 1), (lengths[x] - width) * column // (PLACES - 1)
        places = {y: slice(top, top + height), x: slice(left, left + width)}
        return tuple(places.get(i, part) for i, part in enumerate(region))

    def glance(place: Region) -> float:
        middles = [(part.start + part.stop) // 2 for part in place]
        index = [
            slice(max(n - GLANCE // 2, 0), n + GLANCE // 2) if i in (y, x) else n
            for i, n in enumerate(middles)
        ]
        return _contrast(np.asarray(picture.colour[tuple(index)]))

    places = {str(place): place for place in (at(*one) for one in np.ndindex(PLACES, PLACES))}
    return max(places.values(), key=glance)


def same_excerpts(before: Picture, after: Picture) -> tuple[Picture, Picture]:
    """A telling region of a picture and of its result, whose file may order and name the axes otherwise."""
    region = telling_region(before)
    parts = dict(zip(before.axes, region, strict=True))
    theirs = region if after.axes == before.axes else telling_region(after)
    theirs = tuple(
        parts[axis] if axis in "YX" else part for axis, part in zip(after.axes, theirs, strict=True)
    )
    moved = zip(theirs, after.origin or [0] * len(theirs), strict=True)
    return crop(before, region), crop(after, tuple(slice(one.start + n, one.stop + n) for one, n in moved))


def _contrast(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.std(dtype=np.float64)) if finite.size else 0.0
