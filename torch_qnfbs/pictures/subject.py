"""What a file says that it is a picture of. That picks the preset, and the way to its kernel."""

from dataclasses import replace

from ..io import Picture
from ..io.formats import FITS, FORMATS, RAW, READ_ONLY
from .options import Options

PHOTOGRAPHIC = (RAW.name, "HEIC")
FOR_DISPLAY = [format.name for format in FORMATS if format.samples]
OF_INSTRUMENTS = [format.name for format in READ_ONLY]


def subject_of(picture: Picture, options: Options) -> str | None:
    """A preset's name, or None for bare numbers. An outline will do."""
    if options.has_optics:
        return "microscopy"
    if options.gamma is not None and not has_pages(picture):
        return "photo"
    format = picture.metadata.get("format")
    if format == FITS.name or picture.unit == "arcsec":
        return "astronomy"
    if format in PHOTOGRAPHIC or (format in FOR_DISPLAY and not has_pages(picture)):
        return "photo"
    is_calibrated = picture.unit == "um" or states_optics(picture)
    if is_calibrated or format in OF_INSTRUMENTS or picture.size("Z") > 1 or picture.size("C") > 1:
        return "microscopy"
    if format == "NumPy":
        return None
    is_whole = picture.pixels.dtype.kind == "u"
    is_shown = picture.exif or picture.transfer or (is_whole and picture.colour.size == 3 * _area(picture))
    if not has_pages(picture) and (is_shown or picture.pixels.dtype == "uint8"):
        return "photo"
    return "microscopy" if is_whole and picture.size("S") == 1 else None


def with_stated_axes(picture: Picture, options: Options) -> Picture:
    """The picture with the axes that `axes=` names."""
    axes = options.axes
    return replace(picture, axes=axes, alpha=picture.alpha * ("S" in axes)) if axes else picture


def has_pages(picture: Picture) -> bool:
    """Whether it is more than one grey or colour image."""
    return picture.pixels.size > _area(picture) * picture.size("S")


def states_optics(picture: Picture) -> bool:
    return any(one.na or one.emission for one in picture.optics)


def stated_curve(picture: Picture, options: Options) -> float | str | None:
    """The known curve, or None. Only "linear" is believed of a file, as editors blur stored values."""
    curve = options.gamma or ("linear" if picture.transfer == "linear" else "auto")
    return None if curve == "auto" else curve


def _area(picture: Picture) -> int:
    return picture.size("Y") * picture.size("X")
