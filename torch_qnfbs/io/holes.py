"""Runs of zeros, as a failed copy leaves them, in formats that have no checksum."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import LazyArray, blocks
from .errors import damaged, warn
from .formats import Format
from .picture import Picture
from .stored import is_lazy

HOLE_BYTES = 256  # far longer than encoders make
HOLE = re.compile(rb"\0{%d,}" % HOLE_BYTES)
CODED = ("PNG", "JPEG", "WebP", "AVIF", "HEIC", "Camera RAW", "OME-Zarr")  # zeroed bytes give no zeros here
PROBE_WIDTH, FEW_PHOTONS = 256, 16


def warnings_of_zeros(picture: Picture, format: Format) -> Iterator[str]:
    """Zeros that may be damage, the same for a whole read and a view. No error: a mask may look the same."""
    if picture.metadata.get("tiff", {}).get("compression", 1) != 1:  # the decoder would have failed
        return
    advice = "if that is not intended, copy it again from its source"
    if count := _blank_planes(picture, is_raw=format.extra == "microscopy"):
        yield f"{count} of its planes hold only zeros; {advice}"
    marks_gaps = picture.alpha or picture.nodata is not None or picture.valid is not None
    if not (format.name in CODED or marks_gaps) and (count := _wiped_run(picture)):
        yield f"it may be damaged: {count:,} values in a run are zeros; {advice}"


def _blank_planes(picture: Picture, *, is_raw: bool) -> int:
    """Planes of zeros. They count in a microscope's own file, or beside a plane that is lit all over."""
    order = sorted(range(len(picture.axes)), key=lambda i: "YXS".find(picture.axes[i]))
    pixels, depth = picture.pixels.transpose(order), sum(axis not in "YXS" for axis in picture.axes)
    left = max(picture.size("X") - PROBE_WIDTH, 0) // 2
    middle: Any = (*[slice(None)] * depth, picture.size("Y") // 2, slice(left, left + PROBE_WIDTH))
    rows = LazyArray.of(pixels[middle]).load().reshape(*pixels.shape[:depth], -1)
    plane = tuple(range(depth, pixels.ndim))
    if is_raw and np.isin(np.count_nonzero(pixels, plane), range(1, FEW_PHOTONS)).any():
        return 0  # where one plane has hardly a photon, another may have none
    if not is_raw and len(np.unique(rows[rows.all(-1)])) <= 2:  # two values would be a mask's
        return 0
    valid = np.array(True if picture.valid is None else picture.valid, ndmin=pixels.ndim).transpose(order)
    is_blank = np.array(~rows.any(-1) & valid.any(plane))
    for at in map(tuple, np.argwhere(is_blank)):
        is_blank[at] = not any(np.asarray(pixels[at][block]).any() for block in blocks(pixels.shape[depth:]))
    for axis in () if is_raw else range(depth):  # other programs leave channels empty, and pad both ends
        line = np.moveaxis(is_blank, axis, 0)
        if picture.axes[order[axis]] == "C":
            line[line.all(tuple(range(1, depth)))] = False
        head, tail = np.logical_and.accumulate(line), np.logical_and.accumulate(line[::-1])[::-1]
        line[(head ^ tail) & line[0] & line[-1]] = False
    return int(is_blank.sum())


def _wiped_run(picture: Picture) -> int:
    """The length of a run of zeros that starts in mid-row and lies between rows without any."""
    pixels, across = picture.pixels, 2 if picture.axes[-1] == "S" else 1
    if (width := picture.size("X") * picture.size("S") ** (across - 1)) < 16:
        return 0
    if not is_lazy(picture):  # back in the file's order, if it was turned
        pixels, across = pixels.ravel("K").reshape(-1, width), 1
    parts = []  # for each row: its zeros, and how many of them lie at its start and at its end
    for block in blocks(pixels.shape, [1] * (pixels.ndim - across) + [*pixels.shape[-across:]]):
        is_zero = np.asarray(pixels[block]).reshape(-1, width) == 0
        parts.append([np.count_nonzero(is_zero, 1), is_zero.argmin(1), is_zero[:, ::-1].argmin(1)])
    zeros, heads, tails = np.concatenate([*parts, np.zeros((3, 1), int)], axis=1)
    for first in np.flatnonzero((zeros[:-1] == 0) & (zeros[1:] > 0) & (zeros[1:] == tails[1:])) + 1:
        last = first + 1 + (zeros[first + 1 :] < width).argmax()
        count = int(zeros[first : last + 1].sum())
        ends_cleanly = zeros[last] == heads[last] and not (zeros[last] and zeros[last + 1])
        if ends_cleanly and count > zeros[first] and count * pixels.itemsize >= HOLE_BYTES:
            return count
    return 0


def check_webp(path: Path, pixels: np.ndarray) -> None:
    """A quick lossless encoder writes zeros too, but only for an area of one colour."""
    data, position = path.read_bytes(), 12
    while position + 8 <= len(data):
        end = position + 8 + int.from_bytes(data[position + 4 : position + 8], "little")
        if data[position : position + 3] == b"VP8" and HOLE.search(data, position, end):
            changes = np.diff(pixels.reshape(-1, pixels.shape[-1]), axis=0).any(1)
            if data[position + 3] != ord("L") or not HOLE.search(changes.tobytes()):
                raise damaged("part of it is zeros")
            warn(path, "it may be damaged: part of it is zeros")
        position = end + end % 2
