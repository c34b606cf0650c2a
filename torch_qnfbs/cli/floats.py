"""A picture as the solver's floats. They are made a region at a time, so no copy of it all is held."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..io import Picture
from ..lazy import LazyArray, Region
from .layout import Layout
from .measurement import missing_values
from .shared import Shared


def scaled(stored: np.ndarray, picture: Picture) -> np.ndarray:
    return np.divide(stored, picture.scale, dtype=_float_type(picture), order="C")


def as_batch(picture: Picture, layout: Layout) -> LazyArray:
    return _batch(lambda region: scaled(np.asarray(picture.colour[region]), picture), picture, layout)


def measured_batch(
    picture: Picture, layout: Layout, shared: Shared, saturation: float | str | None
) -> LazyArray:
    """With NaN where a value is missing."""

    def read(region: Region) -> np.ndarray:
        part, maps = crop(picture, region), shared.within(region, layout)
        values = scaled(part.colour, part)
        as_it_lies = Layout((), (), tuple(range(values.ndim)), values.shape, coupled=True)
        values[missing_values(part.colour[None, None], part, as_it_lies, maps, saturation)[0, 0]] = np.nan
        return values

    shared.within((slice(1),) * len(layout.shape), layout)  # a map that does not fit is refused at once
    return _batch(read, picture, layout)


def crop(picture: Picture, region: Region) -> Picture:
    """That region of the colours, in memory, with its alpha."""
    if picture.alpha:
        axis = picture.axes.index("S")
        samples = range(picture.size("S"))
        kept = [*samples[: -picture.alpha][region[axis]], *samples[-picture.alpha :]]
        pixels = np.asarray(picture.pixels[(*region[:axis], slice(None), *region[axis + 1 :])]).take(
            kept, axis
        )
    else:
        pixels = np.asarray(picture.pixels[region])
    if (valid := picture.valid) is not None:
        shape = picture.colour.shape
        valid = np.broadcast_to(valid[tuple(map(slice, shape[-valid.ndim :]))], shape)[region]
    return replace(picture, pixels=pixels, valid=valid)


def _batch(read: Any, picture: Picture, layout: Layout) -> LazyArray:
    return LazyArray.of(layout.to_batch(LazyArray(read, picture.colour.shape, _float_type(picture))))


def _float_type(picture: Picture) -> np.dtype:
    # Single precision holds 16-bit integers exactly, but not wider ones.
    return np.promote_types(picture.pixels.dtype, np.float32)
