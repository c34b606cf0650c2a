"""What an output leaves out. Whatever a file holds is either written again or named here."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .formats import Format
from .picture import Picture

OTHER_IMAGES = "the other images in the file"
FIELDS = {
    "icc_profile": "the colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "dpi": "the resolution",
    "voxel_size": "the voxel size",
    "pixel_size": "the pixel size",
    "interval": "the time between frames",
    "optics": "the optics",
    "mosaic": "the colour mosaic's pattern",
    "nodata": "the value that marks missing data",
    "maximum": "the white level",
}


class DroppedWarning(UserWarning):
    """An output lacks something that its input had."""


def warn_dropped(path: object, names: Sequence[str]) -> None:
    if names:
        message = f"{path} is written without {', '.join(dict.fromkeys(names))}"
        warnings.warn(message, DroppedWarning, stacklevel=3)


def with_extras(picture: Picture, writer: str | None, *names: str) -> Picture:
    """Note parts of the file that have no field. Only the module `writer`, if any, writes them again."""
    extras = picture.metadata.get("extras", {}) | dict.fromkeys(names, writer)
    return replace(picture, metadata=picture.metadata | {"extras": extras}) if names else picture


def left_out(picture: Picture, format: Format) -> Iterator[str]:
    """The names of what the format has no place for."""
    has_own_header = format.module in picture.metadata
    # FITS states a pixel's angle in its header, and a voxel's size includes the pixel's.
    is_sized = picture.voxel_size or has_own_header or (format.module, picture.unit) == ("fits", "arcsec")
    held = (*format.holds, *["pixel_size"] * bool(is_sized))
    yield from (v for k, v in FIELDS.items() if k not in held and getattr(picture, k) not in (None, (), b""))
    if "transfer" not in format.holds and picture.transfer not in (None, "srgb") and not picture.icc_profile:
        yield "the transfer curve"
    if "axes" not in format.holds and not has_own_header and any(picture.size(axis) > 1 for axis in "TZC"):
        yield "the names of the axes"
    # The TIFF writer speaks for itself. FITS keeps its mask as a unit, which does not grow with the picture.
    if picture.valid is not None and format.module != "tiff" and (not has_own_header or any(picture.origin)):
        yield "the mask of missing pixels"
    if picture.alpha and format.module != "tiff" and not (format.samples and picture.has_opacity):
        yield "the meaning of the last sample"
    extras = picture.metadata.get("extras", {})
    yield from (name for name, writer in extras.items() if writer != format.module)
