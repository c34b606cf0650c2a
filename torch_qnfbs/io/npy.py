"""NumPy arrays. Nothing is ever unpickled."""

from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from .picture import Picture, SizeCheck


def read(path: Path, check_size: SizeCheck) -> Picture:
    with open(path, "rb") as file:
        array = read_array(file, check_size)
    return Picture(array, guess_axes(array.shape))


def write(file: BinaryIO, picture: Picture) -> None:
    np.save(file, picture.pixels, allow_pickle=False)


def read_array(file: IO[bytes], check_size: SizeCheck) -> np.ndarray:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("the file holds pickled Python objects, which are never loaded; save a plain array")
    if dtype.kind not in "buif":
        raise ValueError(f"values of type {dtype} are not supported; use integers or floats")
    check_size(shape)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return array * np.uint8(255) if dtype.kind == "b" else array.astype(dtype.newbyteorder("="), copy=False)


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of a bare array: a last axis of 3 or 4 is colour, and those before Y are pages."""
    if len(shape) < 2:
        raise ValueError(f"an image needs at least two axes; this array has shape {shape}")
    has_samples = len(shape) > 2 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) >= shape[-1]
    return ("YXS" if has_samples else "YX").rjust(len(shape), "Q")
