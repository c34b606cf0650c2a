"""Photoshop's list of resources, in which JPEG files keep their IPTC record."""

import struct
from typing import Any

from ..appearance import thumbnail
from ..picture import Picture

Resource = tuple[int, bytes, bytes]  # its number, its name as stored, and its data

NAME = "Photoshop's settings"
IPTC, IPTC_DIGEST, THUMBNAIL, OLD_THUMBNAIL = 1028, 1061, 1036, 1033
POSITIONS = {1025, 1032, 1050, *range(2000, 3000)}  # paths, guides and slices


def read(data: bytes) -> tuple[bytes | None, dict[str, Any]]:
    """The IPTC record, and the other resources as a picture's metadata."""
    resources, position = [], 0
    while data[position : position + 4] == b"8BIM" and position + 12 <= len(data):
        start = position + 6 + (data[position + 6] + 2) // 2 * 2
        end = start + 4 + int.from_bytes(data[start : start + 4])
        number = int.from_bytes(data[position + 4 : position + 6])
        resources.append((number, data[position + 6 : start], data[start + 4 : end]))
        position = end + end % 2
    iptc = next((body for number, _, body in resources if number == IPTC), None)
    others = [resource for resource in resources if resource[0] != IPTC]
    return iptc, {"photoshop": others} if {number for number, _, _ in others} - {IPTC_DIGEST} else {}


def write(iptc: bytes | None, resources: list[Resource]) -> bytes:
    resources = [(IPTC, b"\0\0", iptc), *resources] if iptc else resources
    return b"".join(
        b"8BIM" + number.to_bytes(2) + name + len(body).to_bytes(4) + body + bytes(len(body) % 2)
        for number, name, body in resources
    )


def with_thumbnail(resources: list[Resource], picture: Picture) -> list[Resource]:
    """The resources with a new preview in place of the old one, if there was one."""
    kept = [resource for resource in resources if resource[0] not in (THUMBNAIL, OLD_THUMBNAIL)]
    if len(kept) == len(resources):
        return resources
    jpeg, width, height = thumbnail(picture)
    row = (3 * width + 3) // 4 * 4
    header = struct.pack(">6I2H", 1, width, height, row, row * height, len(jpeg), 24, 1)
    return [*kept, (THUMBNAIL, b"\0\0", header + jpeg)]
