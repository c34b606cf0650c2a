"""Runs of zeros, as a failed copy leaves them, in formats that have no checksum."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .picture import Picture

HOLE = re.compile(rb"\0{256,}")  # far longer than encoders make


def warn_if_wiped(path: Path, picture: Picture) -> None:
    """Values that turn to zeros for good in the midst of a row. It is no error: aligned frames may too."""
    row = picture.size("X") * (picture.size("S") if picture.axes[-1] == "S" else 1)
    if row < 16 or picture.pixels[(-1,) * picture.axes.index("Y")][-2:].any():
        return
    values = picture.pixels.ravel("K")
    rows = np.flatnonzero(values.reshape(-1, row).any(1))
    end = rows[-1] * row + np.flatnonzero(values[rows[-1] * row :][:row])[-1] + 1 if len(rows) else 0
    if end % row and end > row and values[max(end - 2 * row, 0) : end].all() and picture.absent is None:
        share = 1 - end / values.size
        warnings.warn(f"{path} may be damaged: its last {share:.0%} is zeros, from mid-row on", stacklevel=2)


def check_webp(data: bytes) -> None:
    position = 12
    while position + 8 <= len(data):
        end = position + 8 + int.from_bytes(data[position + 4 : position + 8], "little")
        if data[position : position + 3] == b"VP8" and HOLE.search(data, position, end):
            raise ValueError("the picture is damaged: part of it is zeros")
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
