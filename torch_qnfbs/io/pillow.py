"""JPEG, WebP and BMP: the 8-bit formats, through Pillow."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from .appearance import cmyk_to_rgb, with_exif
from .picture import Picture, SizeCheck, plain_picture

# Unlike Image.open, these apply no pixel limit of their own.
DECODERS: dict[bytes, Any] = {
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
}
ENCODER_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}
MAX_JPEG_EXIF_BYTES = 65527


def read(path: Path, check_size: SizeCheck) -> Picture:
    with open(path, "rb") as file:
        decoder = DECODERS[file.peek(2)[:2]]
        image: Image.Image = decoder(file)
        bands = len(image.getbands())
        check_size((image.height, image.width, bands) if bands > 1 else (image.height, image.width))
        if getattr(image, "is_animated", False):
            raise ValueError("animations are not supported; save the frames as a TIFF stack")
        info = image.info
        if image.mode not in ("L", "RGB", "RGBA", "CMYK"):
            image = image.convert("L" if image.mode == "1" else "RGB")
        pixels = np.array(image)
    profile, dpi = info.get("icc_profile"), info.get("dpi", (0, 0))
    if image.mode == "CMYK":
        pixels, profile = cmyk_to_rgb(pixels, profile), None
    dpi = (float(dpi[0]), float(dpi[1])) if min(dpi) > 0 else None
    return with_exif(plain_picture(pixels, icc_profile=profile, dpi=dpi), info.get("exif"))


def write(file: BinaryIO, picture: Picture, encoder: str) -> None:
    options = dict(ENCODER_OPTIONS[encoder])
    if picture.icc_profile:
        options["icc_profile"] = picture.icc_profile
    if picture.dpi:
        options["dpi"] = picture.dpi
    if picture.exif and len(picture.exif) <= MAX_JPEG_EXIF_BYTES:
        options["exif"] = b"Exif\0\0" + picture.exif
    Image.fromarray(picture.pixels).save(file, encoder, **options)
