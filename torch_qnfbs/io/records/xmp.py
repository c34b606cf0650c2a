"""XMP, edited as text, so that all else in the packet stays as it was."""

import re

from ..picture import Picture

# These point to parts of the input file that no output has.
STALE = {
    "the gain map": (rb"hdrgm:\w+", rb"HDRGainMap:\w+"),
    "XMP's list of embedded files": (rb"G?Container:Directory", rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*"),
    "extended XMP": (rb"xmpNote:HasExtendedXMP",),
    "XMP's thumbnail": (rb"x[ma]p:Thumbnails",),
}
REGIONS = (rb"mwg-rs:Regions", rb"MP:RegionInfo", rb"Iptc4xmpExt:ImageRegion")
NUMBER = rb"""((?:%s)(?:\s*=\s*["']|>)\s*)(\d{1,10})"""  # as an attribute or an element


def orientation(packet: bytes) -> int:
    found = re.search(NUMBER % rb"tiff:Orientation", packet)
    return int(found[2]) if found else 1


def updated(packet: bytes, picture: Picture) -> tuple[bytes, list[str]]:
    """The packet with the picture's own size and orientation, and the names of what had to go."""
    values = {
        rb"tiff:Orientation": 1,
        rb"tiff:ImageWidth|exif:PixelXDimension": picture.size("X"),
        rb"tiff:ImageLength|exif:PixelYDimension": picture.size("Y"),
    }
    for names, value in values.items():
        packet = re.sub(NUMBER % names, rb"\g<1>%d" % value, packet)
    removed = []
    for name, properties in STALE.items():
        if (shorter := without(packet, properties)) != packet:
            removed.append(name)
            packet = shorter
    return packet, removed


def without(packet: bytes, properties: tuple[bytes, ...]) -> bytes:
    for name in properties:
        packet = re.sub(rb"""\s%s\s*=\s*("[^"]*"|'[^']*')""" % name, b"", packet)
        packet = re.sub(rb"<(%s)(?:\s[^<>]*)?(?:/>|>.*?</\1>)" % name, b"", packet, flags=re.S)
    return packet
