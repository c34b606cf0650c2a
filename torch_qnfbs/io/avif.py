"""AVIF. Pillow reads the records and 8-bit pixels, and imagecodecs the deeper ones."""

import re
import struct
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from . import holes, pillow, records
from .losses import with_extras
from .picture import Picture, with_full_range
from .records.colour import with_code_points
from .stored import Stored, blank


def read(path: Path, resources: ExitStack) -> list[Stored]:
    boxes = holes.heif_boxes(data := path.read_bytes())
    image = AvifImagePlugin.AvifImageFile(resources.enter_context(path.open("rb")))
    flags = re.search(rb"av1C..(.)", boxes, re.S)
    bits = {0x40: 10, 0x60: 12}.get(flags[1][0] & 0x60, 8) if flags else 8
    outline = pillow.outline_of(image)

    def load() -> Picture:
        holes.check_heif(data, [image.info.get("exif"), image.info.get("xmp")])
        picture = pillow.decoded(image)
        if bits > 8:
            pixels = imagecodecs.avif_decode(data)
            if pixels.ndim < picture.pixels.ndim or pixels.shape[-1] == 2:  # grey, which Pillow widens
                pixels = np.atleast_3d(pixels)[..., [0, 0, 0, -1][: picture.size("S")]]
            picture = with_full_range(replace(picture, pixels=pixels, maximum=2**bits - 1))
        if numbers := re.search(rb"colrnclx(....)", boxes, re.S):
            picture = with_code_points(picture, *struct.unpack(">HH", numbers[1]))
        return records.heeded(with_extras(picture, None, *["the gain map"] * (b"tmap" in boxes)))

    dtype = np.uint16 if bits > 8 else np.uint8
    return [Stored(replace(outline, pixels=blank(outline.pixels.shape, dtype)), load)]


def write(file: BinaryIO, picture: Picture) -> None:
    pillow.encode(file, picture, "AVIF", quality=95, subsampling="4:4:4", speed=8)
