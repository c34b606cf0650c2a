"""NumPy arrays. Nothing is ever unpickled."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from .errors import FileError, Unsupported
from .formats import require_bytes
from .losses import with_extras
from .picture import Picture
from .stored import Stored, blank, native


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file = resources.enter_context(path.open("rb"))
    shape, dtype = read_header(file)
    needed, axes = file.tell() + math.prod(shape) * dtype.itemsize, guess_axes(shape)

    def load() -> Picture:
        require_bytes(path, needed)
        picture = Picture(read_values(file), axes)
        return with_extras(picture, None, "the arrays after the first") if file.read(1) else picture

    return [Stored(Picture(blank(shape, np.uint8 if dtype.kind == "b" else dtype), axes), load)]


def write(file: BinaryIO, picture: Picture) -> None:
    np.save(file, picture.pixels, allow_pickle=False)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    if (version := npy.read_magic(file)[0]) > 3:
        raise Unsupported(f"version {version} of NumPy's format")
    shape, _, dtype = (npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise FileError("the file holds pickled Python objects, which are never loaded; save a plain array")
    if dtype.kind not in "buif":
        raise FileError(f"values of type {dtype} are not supported; use integers or floats")
    return shape, dtype


def read_values(file: IO[bytes]) -> np.ndarray:
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return array * np.uint8(255) if array.dtype.kind == "b" else native(array)


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of a bare array: a last axis of 3 or 4 is colour, and those before Y are pages."""
    if len(shape) < 2:
        raise FileError(f"an image needs at least two axes; this array has shape {shape}")
    has_samples = len(shape) > 2 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) >= shape[-1]
    return ("YXS" if has_samples else "YX").rjust(len(shape), "Q")
