"""From the solver's floats to the values of the output file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.lazy import LazyArray, Region, blocks, extended
from ..io import Picture
from ..io.formats import READ_ONLY
from ..io.picture import cast
from ..io.records.colour import srgb_of
from .clipping import NOTABLE_LIGHT, Clipping
from .floats import crop_picture, scaled

LARGEST_UNIT_VALUE = 2.0  # floats that stay within this are taken to run from 0 to 1


def store(colour: LazyArray, picture: Picture, dtype: np.dtype, clipping: Clipping) -> Picture:
    """`picture` with the floats `colour` for its colours, in `dtype`. Its pixels are lazy.

    Reading them adds what did not fit to `clipping`. Alpha, and the pixels that the file marks as no data,
    keep their stored values.
    """
    gain = conversion_gain(picture, dtype)
    growth = np.subtract(colour.shape, picture.colour.shape).tolist()  # with the "valid" boundary
    grown = _grown(picture, growth)
    maximum = picture.maximum if dtype == picture.pixels.dtype else None
    is_developed = dtype == np.uint8 and "raw" in picture.metadata  # 8 bits of linear light would show steps

    def converted(array: np.ndarray) -> np.ndarray:
        return array if array.dtype == dtype else cast(array * np.float64(gain), dtype)

    nodata = picture.nodata
    if nodata is not None and dtype != picture.pixels.dtype:
        nodata = float(converted(np.array([nodata], np.float64))[0])
    is_wide = dtype == picture.pixels.dtype and dtype.kind != "f" and dtype.itemsize == 8
    keeps_values = is_wide or picture.alpha or picture.nodata is not None or picture.valid is not None

    def read_colour(region: Region) -> np.ndarray:
        floats = np.asarray(colour[region])
        floats = srgb_of(floats) if is_developed else floats
        values = cast(wanted := floats * (picture.scale * gain), dtype, maximum)
        clipping.add(wanted, values)
        if nodata is not None and dtype.kind != "f":  # a restored value must not pass for a missing one
            values[values == nodata] = nodata + (1 if nodata <= 0 else -1)
        if keeps_values:
            old = crop_picture(grown, region)
            if is_wide:  # 64-bit integers do not survive as floats
                values = np.where(floats == scaled(old.colour, old), old.colour, values)
            if (absent := old.absent) is not None:
                values[absent] = converted(old.colour[absent])
        return values

    def read_with_alpha(region: Region) -> np.ndarray:
        axis = picture.axes.index("S")
        colours, alpha = slice(0, colour.shape[axis]), slice(colour.shape[axis], None)
        before, after = region[:axis], region[axis + 1 :]
        parts = (
            read_colour((*before, colours, *after)),
            converted(np.asarray(grown.pixels[(*before, alpha, *after)])),
        )
        return np.concatenate(parts, axis)[(slice(None),) * axis + (region[axis],)]

    pixels: Any = LazyArray(read_with_alpha if picture.alpha else read_colour, grown.pixels.shape, dtype)
    transfer = "srgb" if is_developed else picture.transfer
    return replace(grown, pixels=pixels, maximum=maximum, nodata=nodata, transfer=transfer)


def output_type(picture: Picture, asked: str, dtypes: Sequence[str]) -> np.dtype:
    """The type that `dtype=` means for this picture, in a format that holds the types `dtypes`."""
    if asked not in ("auto", "same"):
        return np.dtype(asked)
    usual = next((one.written_dtype for one in READ_ONLY if one.name == picture.metadata.get("format")), None)
    if asked == "auto" and usual in dtypes:
        return np.dtype(usual)
    is_narrowed = picture.pixels.dtype == np.uint16 and dtypes == ("uint8",)
    return np.dtype(np.uint8) if is_narrowed else picture.pixels.dtype


def fits_in_type(colour: LazyArray, picture: Picture) -> bool:
    """Whether the picture's own integer type holds these floats, to within a count, and their sum too."""
    limits, lost = np.iinfo(picture.pixels.dtype), 0.0
    for block in blocks(colour.shape):
        counts = colour.read(block) * picture.scale
        if ((counts < limits.min - 1) | (counts > (picture.maximum or limits.max) + 1)).any():
            return False
        lost += float(np.nansum(counts - counts.round(), dtype=np.float64))
    given = (np.asarray(picture.colour[block]) for block in blocks(picture.colour.shape))
    return abs(lost) <= NOTABLE_LIGHT * sum(float(np.abs(part, dtype=np.float64).sum()) for part in given)


def conversion_gain(picture: Picture, dtype: np.dtype) -> float:
    """The factor on stored values in `dtype`. White stays white, but measurements keep their values."""
    if dtype == picture.pixels.dtype or dtype.name not in ("uint8", "uint16"):
        return 1.0
    if picture.pixels.dtype.kind == "f":
        nodata = np.nan if picture.nodata is None else picture.nodata
        parts = (np.asarray(picture.pixels[block]) for block in blocks(picture.pixels.shape))
        is_scaled = not any(
            (np.isfinite(part) & (part != nodata) & (np.abs(part) > LARGEST_UNIT_VALUE)).any()
            for part in parts
        )
    else:
        is_scaled = picture.pixels.dtype.name in ("uint8", "uint16")
    return np.iinfo(dtype).max / picture.scale if is_scaled else 1.0


def _grown(picture: Picture, growth: list[int]) -> Picture:
    widths, valid = [(more // 2, more - more // 2) for more in growth], picture.valid
    if valid is not None and any(growth):
        axes = zip(widths[-valid.ndim :], valid.shape, picture.colour.shape[-valid.ndim :], strict=True)
        valid = np.pad(valid, [ends if n == full else (0, 0) for ends, n, full in axes], "edge")
    origin = tuple(before for before, _ in widths)
    return replace(picture, pixels=extended(picture.pixels, widths), valid=valid, origin=origin)
