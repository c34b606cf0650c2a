"""Reading and writing a TIFF a region at a time."""

import itertools
import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, TIFF

from ...lazy import LazyArray, Region, blocks, lengths
from ..errors import damaged

MAX_SEGMENT_VALUES = 2**24  # each read of a region decodes its strips or tiles whole


def view(path: Path, series: Any) -> LazyArray | None:
    """The pixels of a series, if the file holds them just as they are shown."""
    page = series.keyframe
    planes, depth, height, width, samples = page.shaped
    is_upright = page.fillorder == page.tags.valueof("Orientation", 1) == depth == 1
    if not is_upright or page.bitspersample != 8 * series.dtype.itemsize or series.transform:
        return None
    if page.compression != COMPRESSION.NONE:
        can_stream = math.prod(page.chunks) <= MAX_SEGMENT_VALUES and find_spec("zarr")
        return LazyArray(partial(_decode, series), series.shape, series.dtype) if can_stream else None
    tail = [n for n in (height, width, samples) if n > 1]
    if page.predictor != 1 or [n for n in series.shape if n > 1][-len(tail) :] != tail:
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
    compression = options.get("compression", COMPRESSION.NONE)
    if isinstance(pixels, np.ndarray):
        tiff.write(pixels, **options)
    elif compression == COMPRESSION.NONE:
        parts = (np.ascontiguousarray(pixels[block]) for block in blocks(pixels.shape))
        tiff.write(parts, shape=pixels.shape, dtype=pixels.dtype, **options)
    else:
        y = pixels.ndim - (3 if options.get("planarconfig") == "contig" else 2)
        rows = next(blocks(pixels.shape[y:], (1, *pixels.shape[y + 1 :])))[0].stop
        tops = itertools.product(*map(range, pixels.shape[:y]), range(0, pixels.shape[y], rows))
        dtype, encode = pixels.dtype.newbyteorder(tiff.tiff.byteorder), TIFF.COMPRESSORS[compression]
        strips = (np.ascontiguousarray(pixels[*at, top : top + rows], dtype) for *at, top in tops)
        packed = (bytes(encode(strip.reshape(len(strip), -1).view(np.uint8))) for strip in strips)
        tiff.write(packed, shape=pixels.shape, dtype=pixels.dtype, rowsperstrip=rows, **options)


def _decode(series: Any, region: Region) -> Any:
    import zarr

    with ExitStack() as undo:
        if (file := series.parent.filehandle).closed:  # a view outlives the open file
            file.open()
            undo.callback(file.close)
        return zarr.open_array(undo.enter_context(series.aszarr(level=0, fillvalue=0)), mode="r")[region]


def _read(path: Path, offsets: np.ndarray, segment: Sequence[int], dtype: np.dtype, region: Region) -> Any:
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
            raise damaged("its pixels run past the end")
        rest = rest[count:]
