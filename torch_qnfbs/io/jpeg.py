"""JPEG. Pillow does the pixels, but passes over damage, which a stricter decoder finds first."""

import io
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import simplejpeg
from PIL import JpegImagePlugin

from . import pillow, records
from .errors import Unsupported, damaged
from .formats import require_bytes
from .losses import with_extras
from .picture import Picture
from .records import exif, photoshop
from .stored import Stored

XMP, PHOTOSHOP = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0"
MAX_SEGMENT_BYTES = 65533
EXTENDED_XMP = b"http://ns.adobe.com/xmp/ext"
UNDERSTOOD = (b"JFIF", b"JFXX", b"Exif\0", XMP, EXTENDED_XMP, b"ICC_PROFILE", PHOTOSHOP, b"Adobe", b"MPF\0")
GAIN_MAP = re.compile(rb"HDRGainMap|hdrgm:|urn:iso:std:iso:ts:21496")
MARKER = re.compile(rb"\xff[^\0\x01\xd0-\xd8\xff]")
START_OF_SCAN, END_OF_IMAGE, ARITHMETIC_FRAMES = 0xDA, 0xD9, {0xC9, 0xCA}
READ_FRAMES, UNREAD_FRAMES = {*range(0xC0, 0xC4), *ARITHMETIC_FRAMES}, {*b"\xc5\xc6\xc7\xcb\xcd\xce\xcf\xf7"}
# libjpeg tells harmless oddities from lost data only by its words.
SIGNS_OF_LOSS = re.compile(r"(?i)premature end|bad (huffman|arithmetic)|instead of RST|inconsistent progr")
HOLE = bytes(16)
PADDED = range(0xE0, 0xFF)  # some programs leave zeros after their own segments
PIXELS_PER_BYTE = 8 * 64  # at most: each block of 8 x 8 takes a bit


def read(path: Path, resources: ExitStack) -> list[Stored]:
    markers, _, end = _walk(data := path.read_bytes())
    if markers.keys() & UNREAD_FRAMES or any(markers.get(frame, 8) != 8 for frame in READ_FRAMES):
        raise Unsupported("a JPEG of more than 8 bits, or a hierarchical one or JPEG-LS,")
    image = JpegImagePlugin.JpegImageFile(resources.enter_context(path.open("rb")))

    def load() -> Picture:
        if not markers.keys() & ARITHMETIC_FRAMES:
            require_bytes(path, image.width * image.height / PIXELS_PER_BYTE)
        check_intact(data[:end])
        segments = image.applist
        resources = b"".join(body[len(PHOTOSHOP) :] for _, body in segments if body.startswith(PHOTOSHOP))
        iptc, metadata = photoshop.read(resources)
        comments = [body for name, body in segments if name == "COM"]
        xmp = next((body[len(XMP) :] for _, body in segments if body.startswith(XMP)), None)
        picture = pillow.decoded(image)
        metadata |= picture.metadata | {"jpeg": comments}
        picture = replace(picture, xmp=xmp, iptc=iptc, metadata=metadata)
        picture = with_extras(picture, "jpeg", *["the comments"] * bool(comments))
        return records.apply_records(with_extras(picture, None, *_unread(segments, data[end:])))

    return [Stored(pillow.outline_of(image), load)]


def write(file: BinaryIO, picture: Picture) -> list[str]:
    dropped = []
    segments = [(0xFE, comment) for comment in picture.metadata.get("jpeg", ())]
    if len(picture.exif or b"") > exif.MAX_JPEG_BYTES:
        picture, dropped = replace(picture, exif=None), ["EXIF, which is too long for JPEG"]
    if len(XMP + (picture.xmp or b"")) > MAX_SEGMENT_BYTES:
        dropped.append("XMP, which is too long for JPEG")
    elif picture.xmp:
        segments.append((0xE1, XMP + picture.xmp))
    resources = photoshop.write(picture.iptc, picture.metadata.get("photoshop", []))
    room = MAX_SEGMENT_BYTES - len(PHOTOSHOP) - 1
    segments += [(0xED, PHOTOSHOP + resources[i : i + room]) for i in range(0, len(resources), room)]
    encoded = io.BytesIO()
    pillow.encode(encoded, replace(picture, xmp=None), "JPEG", quality=95, subsampling="4:4:4")
    data, position = encoded.getbuffer(), 2
    while data[position + 1] in (0xE0, 0xE1):  # JFIF and EXIF must come first
        position += 2 + int.from_bytes(data[position + 2 : position + 4])
    file.write(data[:position])
    file.writelines(bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body for marker, body in segments)
    file.write(data[position:])
    return dropped


def check_intact(data: bytes, tables: bytes | None = None) -> None:
    """Refuse a JPEG stream that is cut short or corrupt. Decoders would fill in the rest.

    A TIFF keeps the `tables` of its streams apart.
    """
    if tables:
        data = tables[: _walk(tables)[2] - 2] + data[2:]
    _, scans, _ = _walk(data)
    try:
        inks = simplejpeg.decode_jpeg_header(data)[2] in ("CMYK", "YCCK")
        simplejpeg.decode_jpeg(data, "CMYK" if inks else "GRAY", min_height=1, min_width=1, strict=True)
    except ValueError as error:
        # Some cameras pad the end of a sound picture. Zeros in its midst make the decoder finish early.
        has_hole = any(HOLE in data[start:end].rstrip(b"\0") for start, end in scans)
        if SIGNS_OF_LOSS.search(str(error)) or (has_hole and re.search("extraneous|Invalid SOS", str(error))):
            raise damaged("its coded pixels are corrupt") from error


def _walk(data: bytes) -> tuple[dict[int, int], list[tuple[int, int]], int]:
    """The first picture's markers with their first bytes, its spans of coded pixels, and where it ends."""
    markers, position, marker = {}, 2, None
    scans: list[tuple[int, int]] = []
    while found := MARKER.search(data, position):
        if marker == START_OF_SCAN:
            scans.append((position, found.start()))
        elif HOLE in (gap := data[position : found.start()]) and (any(gap) or marker not in PADDED):
            # Decoders would search on, and might take a preview or a gain map for the picture.
            raise damaged("its header holds zeros")
        markers[marker := found[0][1]] = int.from_bytes(data[found.end() + 2 : found.end() + 3])
        if marker == END_OF_IMAGE:
            return markers, scans, found.end()
        position = found.end() + int.from_bytes(data[found.end() : found.end() + 2])
    raise damaged("its end is missing")


def _unread(segments: list[tuple[str, bytes]], trailer: bytes) -> list[str]:
    """The names of the parts that no output keeps."""
    others = [(name, body) for name, body in segments if name != "COM" and not body.startswith(UNDERSTOOD)]
    names = [f"the {name} segment" for name, body in others if not GAIN_MAP.match(body)]
    if GAIN_MAP.search(trailer):
        names.append("the gain map")
    elif trailer.strip(b"\0\xff\r\n "):
        names.append("the previews, video or other data after the picture")
    return names
