"""What a file says that it is a picture of. That picks the preset, and the way to its kernel."""

from argparse import Namespace
from dataclasses import replace

from ..io import Picture
from ..io.formats import FITS, RAW, READ_ONLY, Format
from .options import OPTICS

PHOTOGRAPHIC = (RAW.name, "HEIC")


def subject_of(picture: Picture, format: Format | None, settings: Namespace) -> str | None:
    """A preset's name, or None for bare numbers. An outline will do."""
    if any(getattr(settings, name) is not None for name in OPTICS):
        return "microscopy"
    if settings.gamma is not None and not has_pages(picture):
        return "photo"
    name = format.name if format else None
    if name == FITS.name or picture.unit == "arcsec":
        return "astronomy"
    if name in PHOTOGRAPHIC or (format and format.samples and not has_pages(picture)):
        return "photo"
    is_calibrated = picture.unit == "um" or any(one.na or one.emission for one in picture.optics)
    if is_calibrated or format in READ_ONLY or picture.size("Z") > 1 or picture.size("C") > 1:
        return "microscopy"
    if name == "NumPy":
        return None
    is_whole = picture.pixels.dtype.kind == "u"
    is_shown = picture.exif or picture.transfer or (is_whole and picture.colour.size == 3 * _area(picture))
    if not has_pages(picture) and (is_shown or picture.pixels.dtype == "uint8"):
        return "photo"
    return "microscopy" if is_whole and picture.size("S") == 1 else None


def renamed(picture: Picture, settings: Namespace) -> Picture:
    """With the axes that the user named."""
    axes = settings.axes
    return replace(picture, axes=axes, alpha=picture.alpha * ("S" in axes)) if axes else picture


def has_pages(picture: Picture) -> bool:
    """Whether it is more than one grey or colour image."""
    return picture.pixels.size > _area(picture) * picture.size("S")


def _area(picture: Picture) -> int:
    return picture.size("Y") * picture.size("X")
