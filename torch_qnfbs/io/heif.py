"""HEIC and AVIF, which share a container. Only the primary image is read, as a viewer shows it."""

import io
import re
import struct
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from . import pillow, records
from .errors import Unsupported, damaged
from .holes import HOLE
from .losses import OTHER_IMAGES, with_extras
from .picture import Picture, check_image_size, plain_picture, with_full_range
from .records.colour import with_code_points
from .stored import Stored, blank

# An AV1 still picture's first bytes. From bit 10 on they hold the lengths of two fields, and then its sides.
AV1_HEADER = re.compile(rb"\x12\0\x0a[\x05-\x14]([\x18-\x1f\x38-\x3f\x58-\x5f].{6})", re.S)


def read(path: Path, resources: ExitStack) -> list[Stored]:
    data = path.read_bytes()
    boxes = data[: data.find(b"mdat")]
    for found in re.finditer(rb"\0\0\0\x14ispe\0{4}(....)(....)", boxes, re.S):
        check_image_size([int.from_bytes(found[2]), int.from_bytes(found[1])], file_size=len(data))
    if not re.search(rb"hvcC|av1C", boxes) and re.search(rb"jpeg|unci|vvc1|j2k1|avc1", boxes):
        raise Unsupported("a HEIF codec other than HEVC and AV1")
    return [_avif(data, boxes) if re.search(rb"avi[fs]", data[:32]) else _heic(data)]


def write(file: BinaryIO, picture: Picture) -> None:
    pillow.encode(file, picture, "AVIF", quality=95, subsampling="4:4:4", speed=8)


def _avif(data: bytes, boxes: bytes) -> Stored:
    """Pillow reads the records and 8-bit pixels, and imagecodecs the deeper ones."""
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(data))
    flags = re.search(rb"av1C..(.)", boxes, re.S)
    bits = {0x40: 10, 0x60: 12}.get(flags[1][0] & 0x60, 8) if flags else 8
    coded = 0
    for header in (f"{int.from_bytes(found):056b}" for found in AV1_HEADER.findall(data)):
        end = (middle := 19 + int(header[10:14], 2)) + 1 + int(header[14:18], 2)
        coded = max(coded, (int(header[18:middle], 2) + 1) * (int(header[middle:end], 2) + 1))
    if 0 < coded * boxes.count(b"av01") < image.width * image.height / 4:  # the decoder would stretch them
        raise damaged(f"it declares {image.height} x {image.width} pixels, but holds far fewer")
    outline = pillow.outline_of(image)

    def load() -> Picture:
        _check_zeros(data, [image.info.get("exif"), image.info.get("xmp")])
        picture = pillow.decoded(image)
        if bits > 8:
            pixels = imagecodecs.avif_decode(data)
            if pixels.ndim < picture.pixels.ndim or pixels.shape[-1] == 2:  # grey, which Pillow widens
                pixels = np.atleast_3d(pixels)[..., [0, 0, 0, -1][: picture.size("S")]]
            picture = with_full_range(replace(picture, pixels=pixels, maximum=2**bits - 1))
        if numbers := re.search(rb"colrnclx(....)", boxes, re.S):
            picture = with_code_points(picture, *struct.unpack(">HH", numbers[1]))
        return records.apply_records(with_extras(picture, None, *["the gain map"] * (b"tmap" in boxes)))

    dtype = np.uint16 if bits > 8 else np.uint8
    return Stored(replace(outline, pixels=blank(outline.pixels.shape, dtype)), load)


def _heic(data: bytes) -> Stored:
    import pi_heif

    file = pi_heif.open_heif(data, convert_hdr_to_8bit=False)
    info = (image := file[file.primary_index]).info
    kind, _, depth = image.mode.partition(";")
    shape = (image.size[1], image.size[0], len(kind))[: 2 if len(kind) == 1 else 3]
    outline = plain_picture(blank(shape, np.uint16 if depth else np.uint8), premultiplied=kind.endswith("a"))

    def load() -> Picture:
        facts: dict[str, Any] = {name: info.get(name) or None for name in ("icc_profile", "exif", "xmp")}
        notes = [one.info.get(name) for one in file for name in ("exif", "xmp")]
        _check_zeros(data, notes + [block["data"] for block in info.get("metadata", ())])
        picture = replace(outline, pixels=np.array(image)[:, : image.size[0]], **facts)  # rows may be padded
        if nclx := info.get("nclx_profile"):
            picture = with_code_points(picture, nclx["color_primaries"], nclx["transfer_characteristics"])
        others = ["the gain map" if "gainmap" in kind else "the mattes" for kind in info.get("aux", ())]
        others += ["the depth map"] * bool(info.get("depth_images")) + [OTHER_IMAGES] * (len(file) > 1)
        # The decoder has applied the container's rotation, which EXIF only repeats.
        return records.apply_records(with_extras(picture, None, *others), already_turned=True)

    return Stored(outline, load)


def _check_zeros(data: bytes, records: list[bytes | None]) -> None:
    """The `records` lie among the coded pixels, and may hold zeros."""
    position = zeros = 0
    while position + 8 <= len(data):
        size = int.from_bytes(data[position : position + 4]) or len(data) - position
        size = int.from_bytes(data[position + 8 : position + 16]) if size == 1 else size
        if data[position + 4 : position + 8] == b"mdat":
            if position + size > len(data):
                raise damaged("its pixels run past the end")
            zeros += sum(len(hole[0]) for hole in HOLE.finditer(data, position, position + size))
        position += max(size, 8)
    if zeros > sum(len(record) for record in records if record and HOLE.search(record)):
        raise damaged("part of it is zeros")
