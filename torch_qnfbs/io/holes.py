"""Runs of zeros, as a failed copy leaves them, in formats that have no checksum."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .picture import Picture

HOLE_BYTES = 256  # far longer than encoders make
HOLE = re.compile(rb"\0{%d,}" % HOLE_BYTES)


def warn_if_wiped(path: Path, picture: Picture) -> None:
    """A run of zeros from the midst of a row on, between whole rows. No error: a mask may look the same."""
    width = picture.size("X") * (picture.size("S") if picture.axes[-1] == "S" else 1)
    if width < 16 or (values := picture.pixels.ravel("K")).all():
        return
    rows = values.reshape(-1, width)
    is_whole = np.append(rows.all(1), True)
    for first in np.flatnonzero(is_whole[:-2] & (rows[1:, 0] != 0) & (rows[1:, -1] == 0)) + 1:
        run = np.flatnonzero(rows[first : first + is_whole[first:].argmax()] == 0)
        is_long = len(run) * values.itemsize >= HOLE_BYTES
        if is_long and run[-1] - run[0] == len(run) - 1 and run[-1] >= width and picture.absent is None:
            warnings.warn(f"{path} may be damaged: {len(run):,} values in a run are zeros", stacklevel=2)
            return


def check_webp(path: Path, pixels: np.ndarray) -> None:
    """A quick lossless encoder writes zeros too, but only for an area of one colour."""
    data, position = path.read_bytes(), 12
    while position + 8 <= len(data):
        end = position + 8 + int.from_bytes(data[position + 4 : position + 8], "little")
        if data[position : position + 3] == b"VP8" and HOLE.search(data, position, end):
            changes = np.diff(pixels.reshape(-1, pixels.shape[-1]), axis=0).any(1)
            if data[position + 3] != ord("L") or not HOLE.search(changes.tobytes()):
                raise ValueError("the picture is damaged: part of it is zeros")
            warnings.warn(f"{path} may be damaged: part of it is zeros", stacklevel=2)
        position = end + end % 2


def check_heif(data: bytes, records: list[bytes | None]) -> None:
    """For HEIC and AVIF, whose `records` lie among the pixels and may hold zeros."""
    zeros = sum(len(hole[0]) for start, end in _media(data) for hole in HOLE.finditer(data, start, end))
    if zeros > sum(len(record) for record in records if record and HOLE.search(record)):
        raise ValueError("the picture is damaged: part of it is zeros")


def _media(data: bytes) -> Iterator[tuple[int, int]]:
    position = 0
    while position + 8 <= len(data):
        size = int.from_bytes(data[position : position + 4]) or len(data) - position
        size = int.from_bytes(data[position + 8 : position + 16]) if size == 1 else size
        if data[position + 4 : position + 8] == b"mdat":
            if position + size > len(data):
                raise ValueError("the picture is cut short")
            yield position, position + size
        position += max(size, 8)
