"""Reading and writing a TIFF a region at a time."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, TIFF

from ...core.lazy import LazyArray, Region, blocks, lengths
from ..errors import damaged
from ..stored import native

MAX_SEGMENT_VALUES = 2**24  # each read of a region decodes its strips or tiles whole


def view(path: Path, series: Any) -> LazyArray | None:
    """The pixels of a series, if the file holds them just as they are shown."""
    page = series.keyframe
    planes, depth, height, width, samples = page.shaped
    is_upright = page.fillorder == page.tags.valueof("Orientation", 1) == depth == 1
    if not is_upright or page.bitspersample != 8 * series.dtype.itemsize or series.transform:
        return None
    is_packed, tail = page.compression != COMPRESSION.NONE, [n for n in (height, width, samples) if n > 1]
    can_cut = math.prod(page.chunks) <= MAX_SEGMENT_VALUES if is_packed else page.predictor == 1
    if not can_cut or page.jpegheader or [n for n in series.shape if n > 1][-len(tail) :] != tail:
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
    decode, pages = page.decode, list(series.pages) if is_packed else []

    def unpack(file: BinaryIO, number: int) -> np.ndarray:
        """tifffile's own `aszarr` would tie each of its versions to a few of zarr's."""
        one, index = pages[number // len(page.dataoffsets)], number % len(page.dataoffsets)
        file.seek(one.dataoffsets[index])
        return decode(file.read(one.databytecounts[index]), index, jpegtables=one.jpegtables)[0][0]

    fill = np.array(page.nodata, dtype)
    read = partial(_read, path, offsets.reshape(grid), (*segment, samples), fill, is_packed and unpack)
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


def _read(path: Path, offsets: Any, segment: Sequence[int], fill: Any, unpack: Any, region: Region) -> Any:
    """`offsets` are those of each plane's grid of strips or tiles. Where one is 0, the values are `fill`."""
    (height, width, samples), (planes, rows, columns, _) = segment, region
    values = np.full((*lengths(region)[:2], columns.stop - columns.start, samples), fill)
    rows_read, pixel = range(rows.stop)[rows], samples * fill.itemsize
    across = range(columns.start // width, math.ceil(columns.stop / width))
    is_one_run = offsets.shape[1:] == (1, 1) and values.shape[1:3] == (rows.stop - rows.start, width)
    with open(path, "rb", buffering=0) as file:
        unpacked = unpack and lru_cache(len(across))(partial(unpack, file))
        for plane, number in zip(values, range(planes.stop)[planes], strict=True):
            starts = offsets[number].tolist()
            if is_one_run and starts[0][0] and not unpack:
                _fill(file, starts[0][0] + rows.start * width * pixel, plane)
                continue
            for (line, row), column in itertools.product(zip(plane, rows_read, strict=True), across):
                left, right = max(column * width, columns.start), min((column + 1) * width, columns.stop)
                part = line[left - columns.start : right - columns.start]
                if (start := starts[row // height][column]) and unpack:
                    whole = unpacked((number * len(starts) + row // height) * len(starts[0]) + column)
                    part[:] = whole[row % height, left % width :][: len(part)]
                elif start:
                    _fill(file, start + (row % height * width + left % width) * pixel, part)
    return native(values[:, :, :: columns.step, region[3]])


def _fill(file: BinaryIO, start: int, values: np.ndarray) -> None:
    file.seek(start)
    rest = values.reshape(-1).view(np.uint8)
    while len(rest):
        if not (count := file.readinto(rest)):  # type: ignore[attr-defined]
            raise damaged("its pixels run past the end")
        rest = rest[count:]
