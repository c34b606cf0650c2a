"""Reading and writing an uncompressed TIFF a region at a time."""

import itertools
import math
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

from ...lazy import LazyArray, Region, blocks, lengths


def view(path: Path, series: Any) -> LazyArray | None:
    """The pixels of a series, if the file holds them just as they are shown."""
    page = series.keyframe
    planes, depth, height, width, samples = page.shaped
    is_tinted = page.photometric == PHOTOMETRIC.PALETTE and series.parent.is_imagej
    is_plain = (
        page.compression == COMPRESSION.NONE
        and (page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) or is_tinted)
        and page.bitspersample == 8 * series.dtype.itemsize
        and page.predictor == page.fillorder == page.tags.valueof("Orientation", 1) == depth == 1
    )
    tail = [n for n in (height, width, samples) if n > 1]
    if not is_plain or series.transform or [n for n in series.shape if n > 1][-len(tail) :] != tail:
        return None
    count, dtype = math.prod(series.shape) // page.size, series.dtype.newbyteorder(series.parent.byteorder)
    if series.dataoffset is not None:  # ImageJ's large files list only their first page
        segment = height, width
        offsets = series.dataoffset + np.arange(count * planes) * (page.nbytes // planes)
    else:
        segment = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
        none = [0] * len(page.dataoffsets)
        offsets = np.array([none if one is None else one.dataoffsets for one in series.pages], np.int64)
    grid = count * planes, math.ceil(height / segment[0]), math.ceil(width / segment[1])
    if offsets.size != math.prod(grid):
        return None
    read = partial(_read, path, offsets.reshape(grid), (*segment, samples), dtype)
    return LazyArray(read, (count * planes, height, width, samples), series.dtype).reshape(series.shape)


def write(tiff: Any, pixels: Any, **options: Any) -> None:
    """`tiff.write`, for lazy pixels too."""
    if isinstance(pixels, np.ndarray) or options.get("compression", COMPRESSION.NONE) != COMPRESSION.NONE:
        tiff.write(np.asarray(pixels), **options)
    else:
        parts = (np.ascontiguousarray(pixels[block]) for block in blocks(pixels.shape))
        tiff.write(parts, shape=pixels.shape, dtype=pixels.dtype, **options)


def _read(
    path: Path, offsets: np.ndarray, segment: tuple[int, int, int], dtype: np.dtype, region: Region
) -> np.ndarray:
    """`offsets` are those of each plane's grid of strips or tiles, and 0 for one that the file lacks."""
    (height, width, samples), (planes, rows, columns, _) = segment, region
    values = np.zeros((*lengths(region)[:2], columns.stop - columns.start, samples), dtype)
    rows_read, pixel = range(rows.stop)[rows], samples * dtype.itemsize
    is_one_run = offsets.shape[1:] == (1, 1) and values.shape[1:3] == (rows.stop - rows.start, width)
    with open(path, "rb", buffering=0) as file:
        for plane, starts in zip(values, offsets[planes].tolist(), strict=True):
            if is_one_run and starts[0][0]:
                _fill(file, starts[0][0] + rows.start * width * pixel, plane)
                continue
            across = range(columns.start // width, math.ceil(columns.stop / width))
            for (line, row), column in itertools.product(zip(plane, rows_read, strict=True), across):
                left, right = max(column * width, columns.start), min((column + 1) * width, columns.stop)
                if start := starts[row // height][column]:
                    part = line[left - columns.start : right - columns.start]
                    _fill(file, start + (row % height * width + left % width) * pixel, part)
    return values[:, :, :: columns.step, region[3]].astype(dtype.newbyteorder("="), copy=False)


def _fill(file: BinaryIO, start: int, values: np.ndarray) -> None:
    file.seek(start)
    rest = values.reshape(-1).view(np.uint8)
    while len(rest):
        if not (count := file.readinto(rest)):  # type: ignore[attr-defined]
            raise ValueError(f"{file.name}: the TIFF file is damaged or cut short")
        rest = rest[count:]
