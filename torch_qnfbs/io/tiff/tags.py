"""A TIFF's tags: those that are carried, those that hold a photograph's records, and GeoTIFF's."""

import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..picture import Picture
from ..records import exif, photoshop

Tag = tuple[int | str, int, int, Any, bool]  # as tifffile writes it: code, type, count, value, once only

BYTE, ASCII, LONG, UNDEFINED, DOUBLE = 1, 2, 4, 7, 12
DESCRIPTION, SOFTWARE, XMP, IPTC, PHOTOSHOP = 270, 305, 700, 33723, 34377
TIE_POINTS, TRANSFORMATION, GDAL_METADATA, NODATA, RATIONAL_CAMERA = 33922, 34264, 42112, 42113, 50844
MICRO_MANAGER = 51123
AS_BYTES = (BYTE, ASCII, UNDEFINED)
CAMERA = (271, 272, 306, 315, 33432)  # Make, Model, DateTime, Artist and Copyright
# Besides all text: primaries, ratings, Windows' captions, and GeoTIFF.
CARRIED = {318, 319, 18246, 18249, *range(40091, 40096), 33550, TIE_POINTS, TRANSFORMATION, 34735, 34736}
CARRIED |= {RATIONAL_CAMERA}
# These say how the old pixels were stored, or are read into fields.
CONSUMED = {*range(254, 267), DESCRIPTION, 273, 274, *range(277, 285), 292, 293, 296, 297, SOFTWARE, 317, 320}
CONSUMED |= {*range(322, 326), 330, 332, *range(338, 342), 347, *range(512, 533), 32997, 32998, 34675, XMP}
CONSUMED |= {IPTC, PHOTOSHOP, exif.PHOTO, exif.GPS, NODATA, 50838, 50839}
STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')


def carried(page: Any) -> list[Tag]:
    kept = [tag for tag in page.tags if _is_carried(tag.code, tag.dtype)]
    values = [_raw(page, tag) if tag.dtype in AS_BYTES else tag.value for tag in kept]
    return [(tag.code, int(tag.dtype), tag.count, one, True) for tag, one in zip(kept, values, strict=True)]


def unread(page: Any) -> list[str]:
    """The names of the tags that no output keeps."""
    others = [tag for tag in page.tags if tag.code not in CONSUMED and not _is_carried(tag.code, tag.dtype)]
    others += [page.tags[NODATA]] if NODATA in page.tags and nodata(page) is None else []
    return [f"the tag {tag.name}" for tag in others]


def own_notes(page: Any) -> set[tuple[int, bytes]]:
    """All that a page says besides how its pixels are stored."""
    notes = [tag for tag in page.tags if tag.code not in CONSUMED or tag.code in (XMP, IPTC, PHOTOSHOP)]
    return {(tag.code, _raw(page, tag)) for tag in notes}


def _is_carried(code: int, kind: int) -> bool:
    """Micro-Manager's note names the input file, and would send readers in search of its index."""
    return code in CARRIED or (kind == ASCII and code not in CONSUMED and code != MICRO_MANAGER)


def nodata(page: Any) -> float | None:
    """GDAL's no-data value, as the page's type rounds it. None if that type cannot hold it."""
    with suppress(TypeError, ValueError), np.errstate(over="ignore"):
        value = float(page.tags.valueof(NODATA))
        if page.dtype.kind == "f":
            return float(page.dtype.type(value))
        if value.is_integer() and np.iinfo(page.dtype).min <= value <= np.iinfo(page.dtype).max:
            return value
    return None


def photo_records(path: Path, page: Any) -> dict[str, Any]:
    """A page's EXIF, XMP, IPTC and Photoshop records, as fields of a `Picture`."""
    found = {code: _raw(page, page.tags[code]) for code in (XMP, IPTC, PHOTOSHOP) if code in page.tags}
    iptc, metadata = photoshop.read(found.get(PHOTOSHOP, b""))
    is_photo = any(code in page.tags for code in (exif.PHOTO, exif.GPS, 271, 272, 315, 33432))
    record = _exif(path, page) if is_photo else None
    iptc = iptc or (_unpadded(found[IPTC]) if IPTC in found else None)
    return {"exif": record, "xmp": found.get(XMP), "iptc": iptc, "metadata": metadata}


def for_writing(picture: Picture, own: list[Tag], record: exif.Exif | None) -> list[Tag]:
    """`record` must lie at the start of the file, so that its offsets hold there."""
    tags = {tag[0]: _moved(tag, picture.shift("X"), picture.shift("Y")) for tag in own}
    for code, kind, count, value in record.entries() if record else ():
        if code in (exif.PHOTO, exif.GPS):  # tifffile takes these by name only
            name = "ExifTag" if code == exif.PHOTO else "GPSTag"
            tags[name] = (name, LONG, 1, value, True)
        elif _is_carried(code, kind):
            tags[code] = (code, kind, count, value, True)
    blobs = {XMP: picture.xmp, IPTC: picture.iptc}
    if resources := picture.metadata.get("photoshop"):
        blobs[PHOTOSHOP] = photoshop.write(picture.iptc, resources)
    for code, blob in blobs.items():
        if blob:
            tags[code] = (code, UNDEFINED if code == IPTC else BYTE, len(blob), blob, True)
    if picture.nodata is not None:
        tags[NODATA] = (NODATA, ASCII, 0, f"{picture.nodata:.17g}", True)
    return list(tags.values())


def _raw(page: Any, tag: Any) -> bytes:
    file = page.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _unpadded(record: bytes) -> bytes:
    """IPTC, without the zeros that fill up its last word."""
    end = 0
    while record[end : end + 1] == b"\x1c":
        end += 5 + int.from_bytes(record[end + 3 : end + 5])
    return record if any(record[end:]) else record[:end]


def _exif(path: Path, page: Any) -> bytes | None:
    """The camera's tags, gathered into a record of their own."""
    stored, record = Image.Exif(), Image.Exif()
    with suppress(Exception), open(path, "rb") as file:  # cameras write tags that cannot be written again
        stored.endian = record.endian = page.parent.byteorder
        stored.bigtiff = page.parent.is_bigtiff
        stored.load_from_fp(file, page.offset)
        record.update({code: stored[code] for code in (*CAMERA, SOFTWARE) if code in stored})
        record.update({code: dict(stored.get_ifd(code)) for code in (exif.PHOTO, exif.GPS) if code in stored})
        if exif.INTEROPERABILITY in record.get(exif.PHOTO, ()):
            record[exif.PHOTO][exif.INTEROPERABILITY] = stored.get_ifd(exif.INTEROPERABILITY)
        return record.tobytes().removeprefix(exif.PREFIX)
    return None


def _moved(tag: Tag, right: int, down: int) -> Tag:
    """GeoTIFF's coordinates once the content has moved."""
    code, kind, count, value, once = tag
    if code == GDAL_METADATA and isinstance(value, bytes):
        return code, kind, 0, STATISTICS.sub(b"", value), once
    if code not in (TIE_POINTS, TRANSFORMATION, RATIONAL_CAMERA) or kind != DOUBLE or not (right or down):
        return tag
    numbers = list(struct.unpack(f"{count}d", value) if isinstance(value, bytes) else value)
    if code == TIE_POINTS:
        numbers[0::6] = [column + right for column in numbers[0::6]]
        numbers[1::6] = [row + down for row in numbers[1::6]]
    elif code == TRANSFORMATION:
        for row in (0, 4, 8):
            numbers[row + 3] -= numbers[row] * right + numbers[row + 1] * down
    else:
        numbers[2:4] = numbers[2] + down, numbers[3] + right
    return code, kind, count, numbers, once
