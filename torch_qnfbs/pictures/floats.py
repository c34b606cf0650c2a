"""A picture as the solver's floats. They are made a region at a time, so no copy of it all is held."""

from dataclasses import replace

import numpy as np

from ..core.lazy import LazyArray, Region
from ..io import Picture
from .layout import Layout
from .maps import GivenMaps


def scaled(stored: np.ndarray, picture: Picture) -> np.ndarray:
    return np.divide(stored, picture.scale, dtype=_float_type(picture), order="C")


def stored_values(picture: Picture) -> LazyArray:
    def read(region: Region) -> np.ndarray:
        return scaled(np.asarray(picture.colour[region]), picture)

    return LazyArray(read, picture.colour.shape, _float_type(picture))


def measured_values(
    picture: Picture, layout: Layout, maps: GivenMaps, saturation: float | str | None
) -> LazyArray:
    """The colours, with NaN where a value is not finite, saturated, masked, or marked by the file."""
    masks = [np.broadcast_to(layout.aligned(mask, name), layout.shape) for name, mask in maps.masks.items()]
    limit = stored_limit(picture, saturation)

    def read(region: Region) -> np.ndarray:
        part = crop_picture(picture, region)
        values, missing = scaled(part.colour, part), ~np.isfinite(part.colour)
        if limit is not None:
            missing |= part.colour >= limit
        for mask in masks:
            missing |= ~mask[region]
        if (absent := part.absent) is not None:
            missing |= absent
        values[missing] = np.nan
        return values

    return LazyArray(read, layout.shape, _float_type(picture))


def stored_limit(picture: Picture, limit: float | str | None) -> float | None:
    """A limit in stored values. "max" is where the detector saturates, if the file or its type tells."""
    if not isinstance(limit, str):
        return limit
    dtype = picture.pixels.dtype
    return picture.saturation or (None if dtype.kind == "f" else picture.maximum or np.iinfo(dtype).max)


def crop_picture(picture: Picture, region: Region) -> Picture:
    """A region of the picture's colours, in memory, with its alpha."""
    if picture.alpha:
        axis = picture.axes.index("S")
        samples = range(picture.size("S"))
        kept = [*samples[: -picture.alpha][region[axis]], *samples[-picture.alpha :]]
        with_all_samples = (*region[:axis], slice(None), *region[axis + 1 :])
        pixels = np.asarray(picture.pixels[with_all_samples]).take(kept, axis)
    else:
        pixels = np.asarray(picture.pixels[region])
    if (valid := picture.valid) is not None:
        shape = picture.colour.shape
        valid = np.broadcast_to(valid[tuple(map(slice, shape[-valid.ndim :]))], shape)[region]
    return replace(picture, pixels=pixels, valid=valid)


def _float_type(picture: Picture) -> np.dtype:
    # Single precision holds 16-bit integers exactly, but not wider ones.
    return np.promote_types(picture.pixels.dtype, np.float32)
