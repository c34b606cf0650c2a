"""From the solver's floats to the values of the output file."""

from dataclasses import replace

import numpy as np

from ..io import Picture
from ..io.picture import cast
from .layout import Layout

LARGEST_UNIT_VALUE = 2.0  # floats that stay within this are taken to run from 0 to 1


def store(x: np.ndarray, picture: Picture, layout: Layout, dtype: np.dtype) -> tuple[Picture, int]:
    """`picture` with the batch `x` for its colours, in `dtype`, and how many values did not fit."""
    gain = conversion_gain(picture, dtype)
    maximum = picture.maximum if dtype == picture.pixels.dtype else None
    values, clipped = _cast_planes(x, picture.scale * gain, dtype, maximum)
    pixels = _with_alpha(layout.from_batch(values), picture, gain)
    return replace(picture, pixels=pixels, maximum=maximum), clipped


def conversion_gain(picture: Picture, dtype: np.dtype) -> float:
    """The factor on stored values in `dtype`. White stays white, but measurements keep their values."""
    if dtype == picture.pixels.dtype or dtype.kind == "f":
        return 1.0
    if picture.pixels.dtype.kind == "f":
        scaled = (
            np.abs(picture.pixels).max(initial=0, where=np.isfinite(picture.pixels)) <= LARGEST_UNIT_VALUE
        )
    else:
        scaled = picture.pixels.dtype.name in ("uint8", "uint16")
    return np.iinfo(dtype).max / picture.scale if scaled and dtype.name in ("uint8", "uint16") else 1.0


def _cast_planes(x: np.ndarray, scale: float, dtype: np.dtype, maximum: int | None) -> tuple[np.ndarray, int]:
    """`scale * x` in `dtype`, and how many values did not fit. Plane by plane, to spare memory."""
    stored, clipped = np.empty(x.shape, dtype), 0
    for plane in np.ndindex(x.shape[:-2]):
        values = x[plane] * scale
        stored[plane] = cast(values, dtype, maximum)
        if dtype.kind != "f":
            clipped += int(np.count_nonzero(np.abs(values - stored[plane]) > 1))
    return stored, clipped


def _with_alpha(colour: np.ndarray, picture: Picture, gain: float) -> np.ndarray:
    if not picture.alpha:
        return colour
    axis = picture.axes.index("S")
    alpha = np.split(picture.pixels, [-picture.alpha], axis)[1]
    if alpha.dtype != colour.dtype:
        alpha = cast(alpha * np.float64(gain), colour.dtype)
    growth = np.subtract(colour.shape, picture.colour.shape)  # with the "valid" boundary
    alpha = np.pad(alpha, [(more // 2, more - more // 2) for more in growth], mode="edge")
    return np.concatenate([colour, alpha], axis)
