"""WebP and BMP, and what JPEG and AVIF share with them: 8-bit images through Pillow."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, WebPImagePlugin

from . import holes, records
from .appearance import INKS, cmyk_to_rgb
from .errors import FileError, Unsupported
from .formats import require_bytes
from .losses import with_extras
from .picture import Picture, plain_picture
from .records.exif import PREFIX
from .stored import Stored, blank

OPTIONS: dict[str, dict[str, Any]] = {"WEBP": {"lossless": True, "exact": True}, "BMP": {"dpi": (0, 0)}}


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file = resources.enter_context(path.open("rb"))
    start = file.peek(34)
    if not (is_bitmap := start[:2] == b"BM"):
        require_bytes(path, 8 + int.from_bytes(start[4:8], "little"))
    elif start[14] >= 40 and (start[30] > 3 or start[28] in (2, 64)):
        raise Unsupported("this BMP's compression or depth")
    # Unlike Image.open, the plugins apply no pixel limit of their own.
    image = (BmpImagePlugin.BmpImageFile if is_bitmap else WebPImagePlugin.WebPImageFile)(file)

    def load() -> Picture:
        if is_bitmap and not image.info.get("compression"):
            require_bytes(path, image.width * image.height / 8)
        picture = decoded(image)
        if not is_bitmap:
            holes.check_webp(path, picture.pixels)
        return records.apply_records(picture)

    return [Stored(outline_of(image), load)]


def write(file: BinaryIO, picture: Picture, *, variant: str) -> None:
    encode(file, picture, variant, **OPTIONS[variant])


def outline_of(image: Image.Image) -> Picture:
    if getattr(image, "is_animated", False):
        raise FileError("animations are not supported; save the frames as a TIFF stack")
    samples = {"1": (), "L": (), "RGBA": (4,)}.get(image.mode, (3,))
    pixels = blank((image.height, image.width, *samples), np.uint8)
    outline = plain_picture(pixels, exif=image.info.get("exif"), xmp=image.info.get("xmp"))
    return records.apply_records(outline)


def decoded(image: Image.Image) -> Picture:
    """The picture as it is stored, before `records.apply_records`."""
    info = image.info
    if image.mode not in ("L", "RGB", "RGBA", "CMYK"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    pixels, profile, dpi = np.array(image), info.get("icc_profile") or None, info.get("dpi", (0, 0))
    facts = {"exif": info.get("exif"), "xmp": info.get("xmp")}
    facts["dpi"] = (float(dpi[0]), float(dpi[1])) if min(dpi) > 0 else None
    if image.mode == "CMYK":
        return with_extras(plain_picture(cmyk_to_rgb(pixels, profile), **facts), None, INKS)
    return plain_picture(pixels, icc_profile=profile, **facts)


def encode(file: BinaryIO, picture: Picture, encoder: str, **options: Any) -> None:
    facts = {"icc_profile": picture.icc_profile, "dpi": picture.dpi, "xmp": picture.xmp}
    facts["exif"] = picture.exif and PREFIX + picture.exif
    Image.fromarray(picture.pixels).save(file, encoder, **options | {k: v for k, v in facts.items() if v})
