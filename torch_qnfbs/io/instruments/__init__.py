"""Microscope makers' formats, each through a library of its own. They are read, and written as OME-TIFF."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..picture import Picture
from ..stored import Stored, blank, native


def scene(lengths: Mapping[str, int], dtype: Any, decode: Callable[[], np.ndarray], **facts: Any) -> Stored:
    """An image whose decoder gives the axes `lengths`, in the order T, Z, C, Y, X that all tools take.

    The decoder masks the pixels that were never recorded.
    """
    stored = {axis: n for axis, n in lengths.items() if n > 1 or axis in "YX"}
    stored |= {axis: 1 for axis in "YX" if axis not in stored}
    names = list(stored)
    order = sorted(range(len(names)), key=lambda i: "TZCYXS".find(names[i]))
    shape, axes = tuple(stored.values()), "".join(names[i] if names[i].isupper() else "Q" for i in order)
    outline = Picture(blank(shape, dtype).transpose(order), axes, **facts)
    return Stored(outline, lambda: replace(outline, pixels=native(decode()).reshape(shape).transpose(order)))
