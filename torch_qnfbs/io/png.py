"""PNG at full depth. imagecodecs does the pixels; it knows nothing of the other chunks."""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from . import records
from .errors import FileError, Unsupported, damaged
from .formats import require_bytes
from .losses import with_extras
from .picture import Picture, check_image_size, plain_picture
from .records import colour, photoshop
from .stored import Stored, blank

Chunk = tuple[bytes, bytes]

SIGNATURE_BYTES, HEADER_BYTES = 8, 33
INCHES_PER_METRE = 1 / 0.0254
MAX_RECORD_BYTES = 2**26
MAX_DEFLATE_RATIO = 1032
SAMPLES_BY_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
TEXT = {b"tEXt", b"zTXt", b"iTXt"}
CURVE = {b"cICP", b"gAMA", b"sRGB"}
CARRIED = {*TEXT, *CURVE, b"cHRM", b"mDCV", b"cLLI", b"sCAL"}
# These are read into fields, or describe only how and when the old pixels were encoded.
CONSUMED = {b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"eXIf", b"pHYs", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT"}
# Where ExifTool and ImageMagick put the records.
RECORDS = {f"Raw profile type {one}".encode(): one for one in ("xmp", "iptc", "exif")}
RECORDS[b"XML:com.adobe.xmp"] = "xmp"


def read(path: Path, resources: ExitStack) -> list[Stored]:
    data = path.read_bytes()
    if data[12:16] == b"CgBI":
        raise Unsupported("Apple's variant of PNG")
    width, height, depth, kind = struct.unpack_from(">IIBB", data, 16)
    if kind not in SAMPLES_BY_COLOUR_TYPE or depth not in (1, 2, 4, 8, 16):
        raise damaged("its header is senseless")
    check_image_size((height, width))
    chunks = list(_other_chunks(data))
    found = dict(chunks)
    if int.from_bytes(found.get(b"acTL", b"")[:4]) > 1:
        raise FileError("animations are not supported; save the frames as a TIFF stack")
    if (kind == 3 or depth < 8) and b"bKGD" in found:  # it counts in the palette or the old depth
        chunks = [(b"bKGD", _background(found, depth)) if c[0] == b"bKGD" else c for c in chunks]
    samples = SAMPLES_BY_COLOUR_TYPE[kind]
    shape = (height, width, samples) if samples > 1 else (height, width)

    def picture_of(pixels: np.ndarray) -> Picture:
        return records.apply_records(_with_curve(_described(plain_picture(pixels), chunks), found))

    def load() -> Picture:
        require_bytes(path, width * height * depth / 8 * (1 if kind == 3 else samples) / MAX_DEFLATE_RATIO)
        return picture_of(imagecodecs.png_decode(data))

    return [Stored(picture_of(blank(shape, np.uint16 if depth == 16 else np.uint8)), load)]


def write(file: BinaryIO, picture: Picture) -> list[str]:
    chunks, dropped = [], []
    outdated = picture.transfer and picture.transfer != picture.metadata.get("png transfer", picture.transfer)
    for name, body in picture.metadata.get("png", ()):
        if name == b"bKGD" and picture.metadata.get("png type") != (picture.size("S"), picture.scale):
            dropped.append("the background colour")
        elif name == b"oFFs" and any(picture.origin):
            dropped.append("the position on the page")
        elif not (name in CURVE and outdated):
            chunks.append((name, body))
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.dpi:
        x, y = (min(round(dots * INCHES_PER_METRE), 2**31 - 1) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", x, y, 1)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    if picture.xmp:
        chunks.append((b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + picture.xmp))
    if picture.iptc:
        record = photoshop.write(picture.iptc, [])
        text = "\nIPTC profile\n{:8}\n{}\n".format(len(record), record.hex("\n", -36))
        chunks.append((b"zTXt", b"Raw profile type iptc\0\0" + zlib.compress(text.encode())))
    # On photographs, higher levels take several times as long to save a few per cent.
    encoded = memoryview(imagecodecs.png_encode(picture.pixels, level=3))
    file.write(encoded[:HEADER_BYTES])
    for name, body in chunks:
        file.write(struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)))
    file.write(encoded[HEADER_BYTES:])
    return dropped


def _other_chunks(data: bytes) -> Iterator[Chunk]:
    """All but the pixels, once their checksums are seen to hold. What follows the end has no name."""
    position, view = SIGNATURE_BYTES, memoryview(data)
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        end = position + 8 + length
        if not name.isalpha() or zlib.crc32(view[position + 4 : end]).to_bytes(4) != view[end : end + 4]:
            break
        if name == b"IEND":
            yield b"", data[end + 4 :].strip(b"\0\r\n ")
            return
        if name != b"IDAT":
            yield name, data[position + 8 : end]
        position = end + 4
    raise damaged(f"the chunk at byte {position:,} fails its checksum")


def _described(picture: Picture, chunks: list[Chunk]) -> Picture:
    facts: dict[str, Any] = {}
    carried, unread = [], []
    for name, body in chunks:
        if name in TEXT and (field := RECORDS.get(body.partition(b"\0")[0])):
            facts.setdefault(field, _record(name, body))
        elif name == b"eXIf":
            facts["exif"] = body
        elif name == b"iCCP":
            facts["icc_profile"] = _inflate(body.partition(b"\0")[2][1:])
            unread += ["a damaged colour profile"] * (not facts["icc_profile"])
        elif name == b"pHYs" and len(body) == 9 and all(density := struct.unpack(">IIB", body)):
            facts["dpi"] = (density[0] / INCHES_PER_METRE, density[1] / INCHES_PER_METRE)
        elif name in (*CARRIED, b"pHYs", b"bKGD") or (name not in CONSUMED and name[3:].islower()):
            carried.append((name, body))  # a small last letter marks a chunk as safe to copy
        elif name not in CONSUMED and body:
            unread.append(f"the {name.decode()} chunk" if name else "the data after the picture")
    if (facts.get("iptc") or b"").startswith(b"8BIM"):
        facts["iptc"] = photoshop.read(facts["iptc"])[0]
    metadata = {"png": carried, "png type": (picture.size("S"), picture.scale)}
    names = [name for name, _ in carried if name not in CURVE]
    own = ["the text" if name in TEXT else f"the {name.decode()} chunk" for name in names]
    picture = with_extras(replace(picture, metadata=metadata, **facts), "png", *own)
    return with_extras(picture, None, *unread)


def _with_curve(picture: Picture, found: dict[bytes, bytes]) -> Picture:
    """The chunks rank as cICP, the profile, sRGB and gAMA."""
    if len(numbers := found.get(b"cICP", b"")) == 4:
        profile = picture.icc_profile
        picture = colour.with_code_points(replace(picture, icc_profile=None), numbers[0], numbers[1], "png")
        picture = replace(picture, icc_profile=profile)
    elif b"sRGB" in found and not picture.icc_profile:
        picture = replace(picture, transfer="srgb")
    elif 0 < (inverse := int.from_bytes(found.get(b"gAMA", b""))) < 2**24 and not picture.icc_profile:
        picture = replace(picture, transfer=colour.from_gamma(1e5 / inverse))
    stated = {"png transfer": picture.transfer} if picture.transfer else {}
    return replace(picture, metadata=picture.metadata | stated)


def _background(found: dict[bytes, bytes], depth: int) -> bytes:
    """The background colour at 8 bits."""
    value = int.from_bytes(found[b"bKGD"][:2])
    if len(found[b"bKGD"]) == 1:
        return b"".join(sample.to_bytes(2) for sample in found.get(b"PLTE", b"")[3 * value : 3 * value + 3])
    return min(value * 255 // (2**depth - 1), 255).to_bytes(2)


def _record(name: bytes, body: bytes) -> bytes | None:
    keyword, _, text = body.partition(b"\0")
    if name == b"zTXt":
        text = _inflate(text[1:]) or b""
    elif name == b"iTXt":
        packed, text = text[:1] == b"\1", text[2:].split(b"\0", 2)[-1]
        text = (_inflate(text) or b"") if packed else text
    if not keyword.startswith(b"Raw"):
        return text
    digits = re.match(rb"\n[^\n]*+\n *+\d++\n([\da-fA-F\s]*+)", text)
    if digits is None:
        raise damaged(f"its {keyword.decode()!r} is senseless")
    return bytes.fromhex(b"".join(digits[1].split()).decode())


def _inflate(packed: bytes) -> bytes | None:
    with suppress(zlib.error):
        return zlib.decompressobj().decompress(packed, MAX_RECORD_BYTES)
    return None
