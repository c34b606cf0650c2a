"""PNG at full depth. imagecodecs does the pixels; it knows nothing of the other chunks."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import imagecodecs

from .appearance import with_exif
from .picture import Picture, SizeCheck, plain_picture

SIGNATURE_BYTES, HEADER_BYTES = 8, 33
INCHES_PER_METRE = 1 / 0.0254
MAX_PROFILE_BYTES = 2**26
SAMPLES_BY_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
CARRIED_CHUNKS = {b"cHRM", b"cICP", b"gAMA", b"sRGB", b"tEXt", b"zTXt", b"iTXt"}


def read(path: Path, check_size: SizeCheck) -> Picture:
    with open(path, "rb") as file:
        width, height, _, colour_type = struct.unpack_from(">IIBB", file.read(HEADER_BYTES), 16)
        samples = SAMPLES_BY_COLOUR_TYPE[colour_type]
        check_size((height, width, samples) if samples > 1 else (height, width))
    data = path.read_bytes()
    chunks = list(_other_chunks(data))
    found = dict(chunks)
    if b"acTL" in found and int.from_bytes(found[b"acTL"][:4]) > 1:
        raise ValueError("animations are not supported; save the frames as a TIFF stack")
    carried = [(name, body) for name, body in chunks if name in CARRIED_CHUNKS and not _is_xmp(body)]
    dpi = profile = None
    if len(density := found.get(b"pHYs", b"")) == 9:
        x, y, in_metres = struct.unpack(">IIB", density)
        if in_metres and x and y:
            dpi = (x / INCHES_PER_METRE, y / INCHES_PER_METRE)
        else:
            carried.append((b"pHYs", density))
    if b"iCCP" in found:
        with suppress(zlib.error):
            packed = found[b"iCCP"].partition(b"\0")[2][1:]
            profile = zlib.decompressobj().decompress(packed, MAX_PROFILE_BYTES)
    pixels = imagecodecs.png_decode(data)
    picture = plain_picture(pixels, icc_profile=profile, dpi=dpi, metadata={"png": carried})
    return with_exif(picture, found.get(b"eXIf"))


def write(file: BinaryIO, picture: Picture) -> None:
    chunks = list(picture.metadata.get("png", ()))
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.dpi:
        x, y = (min(round(dots * INCHES_PER_METRE), 2**31 - 1) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", x, y, 1)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    # On photographs, higher levels take several times as long to save a few per cent.
    encoded = memoryview(imagecodecs.png_encode(picture.pixels, level=3))
    file.write(encoded[:HEADER_BYTES])
    for name, body in chunks:
        file.write(struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)))
    file.write(encoded[HEADER_BYTES:])


def _other_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = SIGNATURE_BYTES
    while position + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        if name == b"IEND":
            return
        if name != b"IDAT":
            yield name, data[position + 8 : position + 8 + length]
        position += length + 12


def _is_xmp(text: bytes) -> bool:
    """XMP repeats the orientation, which would turn the upright picture again."""
    return text.startswith(b"XML:com.adobe.xmp\0")
