"""From the solver's floats to the values of the output file."""

from dataclasses import replace

import numpy as np

from ..io import Picture
from ..io.picture import cast
from .clipping import Clipping
from .layout import Layout

LARGEST_UNIT_VALUE = 2.0  # floats that stay within this are taken to run from 0 to 1


def store(x: np.ndarray, picture: Picture, layout: Layout, dtype: np.dtype) -> tuple[Picture, Clipping]:
    """`picture` with the batch `x` for its colours, in `dtype`, and what did not fit.

    Alpha, and the pixels that the file marks as no data, keep their stored values.
    """
    gain = conversion_gain(picture, dtype)
    maximum = picture.maximum if dtype == picture.pixels.dtype else None
    values, clipping = np.empty(x.shape, dtype), Clipping.of(picture)
    for plane in np.ndindex(x.shape[:-2]):  # to spare memory
        values[plane] = cast(wanted := x[plane] * (picture.scale * gain), dtype, maximum)
        clipping.add(wanted, values[plane])
    colour = layout.from_batch(values)
    growth = np.subtract(colour.shape, picture.colour.shape).tolist()  # with the "valid" boundary
    origin = tuple(more // 2 for more in growth)

    def grown(array: np.ndarray) -> np.ndarray:
        lengths = zip(origin, growth, array.shape, picture.colour.shape, strict=True)
        pads = [(before, more - before) if n == full else (0, 0) for before, more, n, full in lengths]
        return np.pad(array, pads, mode="edge") if any(growth) else array

    def converted(array: np.ndarray) -> np.ndarray:
        return array if array.dtype == dtype else cast(array * np.float64(gain), dtype)

    nodata = picture.nodata
    if nodata is not None and dtype != picture.pixels.dtype:
        nodata = float(converted(np.array([nodata], np.float64))[0])
    if nodata is not None and dtype.kind != "f":  # a restored value must not pass for a missing one
        colour[colour == nodata] = nodata + (1 if nodata <= 0 else -1)
    if (absent := picture.absent) is not None:
        absent = grown(absent)
        colour[absent] = converted(grown(picture.colour)[absent])
    if picture.alpha:
        axis = picture.axes.index("S")
        colour = np.concatenate(
            [colour, grown(converted(np.split(picture.pixels, [-picture.alpha], axis)[1]))], axis
        )
    valid = None if picture.valid is None else grown(picture.valid)
    return replace(
        picture, pixels=colour, maximum=maximum, nodata=nodata, valid=valid, origin=origin
    ), clipping


def conversion_gain(picture: Picture, dtype: np.dtype) -> float:
    """The factor on stored values in `dtype`. White stays white, but measurements keep their values."""
    if dtype == picture.pixels.dtype or dtype.kind == "f":
        return 1.0
    if picture.pixels.dtype.kind == "f":
        is_data = np.isfinite(picture.pixels) & (
            picture.pixels != (np.nan if picture.nodata is None else picture.nodata)
        )
        scaled = np.abs(picture.pixels).max(initial=0, where=is_data) <= LARGEST_UNIT_VALUE
    else:
        scaled = picture.pixels.dtype.name in ("uint8", "uint16")
    return np.iinfo(dtype).max / picture.scale if scaled and dtype.name in ("uint8", "uint16") else 1.0
