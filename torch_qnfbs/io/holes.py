"""Runs of zeros in compressed pixels, as a failed copy leaves them. These decoders take any bytes."""

import re
from collections.abc import Iterator

HOLE = re.compile(rb"\0{256,}")  # far longer than encoders make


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
