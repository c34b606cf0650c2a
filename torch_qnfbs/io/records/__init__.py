"""The records that photographs carry in any format: EXIF, XMP, IPTC and the colour profile."""

import struct
from contextlib import suppress
from dataclasses import replace

from ..appearance import upright
from ..formats import Format
from ..losses import with_extras
from ..picture import Picture
from . import colour, photoshop, xmp
from .exif import ORIENTATION, Exif


def apply_records(
    picture: Picture, orientation: int | None = None, *, already_turned: bool = False
) -> Picture:
    """A picture fresh from its file, turned upright and with its transfer curve.

    `orientation` is the container's own, which outranks EXIF's, as that does XMP's.
    """
    stated, curve, record = xmp.orientation(picture.xmp or b""), None, None
    if picture.exif:
        try:
            exif = Exif(picture.exif)
            stated, curve = exif.number(ORIENTATION) or stated, exif.transfer
            exif.turn(orientation or stated)
            record = exif.tobytes()
        except (struct.error, ValueError):  # viewers show the picture in spite of it
            picture = with_extras(picture, None, "a damaged EXIF record")
    orientation = orientation or stated
    if picture.transfer is None:
        curve = colour.transfer_of(picture.icc_profile) if picture.icc_profile else curve
        picture = replace(picture, transfer=curve)
    picture = replace(picture, exif=record)
    if orientation not in range(2, 9):
        return picture
    return _without_positions(picture if already_turned else upright(picture, orientation))


def with_updated_records(picture: Picture, format: Format) -> Picture:
    """The picture with records that are true of it as it is now."""
    if "exif" not in format.holds:
        return picture
    if any(picture.origin):
        picture = _without_positions(picture)
    stated = _stated_transfer(picture, format)
    picture = colour.with_matching_profile(picture, stated, as_rgb=format.name in ("WebP", "AVIF"))
    if picture.xmp:
        packet, removed = xmp.updated(picture.xmp, picture)
        picture = with_extras(replace(picture, xmp=packet), None, *removed)
    if resources := picture.metadata.get("photoshop"):
        resources = photoshop.with_thumbnail(resources, picture)
        picture = replace(picture, metadata=picture.metadata | {"photoshop": resources})
        if format.module not in ("jpeg", "tiff"):
            picture = with_extras(picture, None, photoshop.NAME)
    if picture.exif:
        with suppress(struct.error, ValueError):  # a record that we cannot follow goes out as it came
            exif = Exif(picture.exif)
            exif.resize(picture.size("X"), picture.size("Y"), picture.shift("X"), picture.shift("Y"))
            if picture.transfer not in (None, "srgb"):
                exif.mark_uncalibrated()
            if not exif.renew_thumbnail(picture):
                picture = with_extras(picture, None, "EXIF's thumbnail")
            picture = replace(picture, exif=exif.tobytes())
    return picture


def _stated_transfer(picture: Picture, format: Format) -> colour.Transfer:
    """The curve that the output will state without a profile."""
    if format.module == "png" and (curve := picture.metadata.get("png transfer")):
        return curve
    with suppress(struct.error, ValueError):
        if "primaries" not in picture.metadata:
            return Exif(picture.exif or b"").transfer
    return None


def _without_positions(picture: Picture) -> Picture:
    """Drop the marks on the picture that no longer point at the right pixels."""
    if picture.xmp and (packet := xmp.without(picture.xmp, xmp.REGIONS)) != picture.xmp:
        picture = with_extras(replace(picture, xmp=packet), None, "XMP's regions")
    resources = picture.metadata.get("photoshop", [])
    if (kept := [one for one in resources if one[0] not in photoshop.POSITIONS]) != resources:
        picture = replace(picture, metadata=picture.metadata | {"photoshop": kept})
        picture = with_extras(picture, None, "Photoshop's paths, guides and slices")
    return picture
