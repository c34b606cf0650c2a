"""FITS, through astropy. The units that are not restored are kept byte for byte."""

import gzip
import io
import math
import re
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from . import fits_header
from .errors import FileError, Unsupported, damaged, warn
from .formats import GZIP
from .losses import with_extras
from .picture import Picture, check_image_size, size_fields
from .stored import Stored, blank, native

BLOCK, MAX_TRAILING_BYTES = 2880, 2**26
COMPRESSIONS = ("RICE_1", "RICE_ONE", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS")
ODD_BYTE = re.compile(rb"[^\0 -~]")
EMPTY_PRIMARY = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}).tostring().encode()
TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file: Any = resources.enter_context(path.open("rb"))
    file = _unpacked(file) if file.peek(2)[:2] == GZIP else file
    units = _Units(path, file, resources.enter_context(fits.open(file, memmap=False, lazy_load_hdus=False)))
    shapes = [unit.shape if getattr(unit, "is_image", False) else () for unit in units.list]
    return [units.stored(number) for number, shape in enumerate(shapes) if len(shape) > 1 and all(shape)]


def write(file: BinaryIO, *pictures: Picture, variant: str | None = None) -> None:
    """A picture's record is its header and the file's units, with None in its own place."""
    units: list[Any] = list(pictures[0].metadata.get("fits", (None, [None]))[1])
    done: set[int] = set()
    for picture in pictures:
        own = picture.metadata.get("fits", (None, [None]))[1]
        place = next(i for i, unit in enumerate(own) if unit is None)
        if place in done or len(own) != len(units):
            units.append(None)
            place = len(units) - 1
        done.add(place)
        units[place] = _encode(picture, is_first=place == 0, compress=variant == "fz")
    with gzip.GzipFile("", "wb", 4, file, mtime=0) if variant == "gz" else nullcontext(file) as target:
        for place, unit in enumerate(units):
            target.write(unit if isinstance(unit, bytes) else _as_bytes(unit, is_first=place == 0))


def _unpacked(file: BinaryIO) -> BinaryIO:
    """A small file may unpack to gigabytes, so the units' sizes are checked before their bytes are kept."""
    with gzip.open(file) as packed:
        if not packed.peek(9).startswith(b"SIMPLE  ="):
            raise FileError("gzip is not supported round anything but FITS; unpack the file first")
        while packed.peek(8)[:8] in (b"SIMPLE  ", b"XTENSION"):
            header = fits.Header.fromfile(packed)
            check_image_size([n for n in _lengths(header)[::-1] if n] or [1])
            check_image_size([1 + (packed.tell() + _data_bytes(header)) // 8])
            packed.seek(math.ceil(_data_bytes(header) / BLOCK) * BLOCK, io.SEEK_CUR)
        if (end := packed.tell() + MAX_TRAILING_BYTES) == packed.seek(end):
            raise damaged("it goes on far past its last unit")
        packed.seek(0)
        return io.BytesIO(packed.read())


class _Units:
    def __init__(self, path: Path, file: BinaryIO, units: Any) -> None:
        self.path, self.file, self.list = path, file, units
        self.places = [unit.fileinfo() for unit in units]
        self._bytes = cache(lambda number: self._read(self.places[number]["hdrLoc"], self._end(number)))

    def stored(self, number: int) -> Stored:
        unit = self.list[number]
        header = unit.header.copy()
        if ODD_BYTE.search(text := self._header_bytes(number)) and not isinstance(unit, fits.CompImageHDU):
            header = fits.Header.fromstring(ODD_BYTE.sub(b"?", text.replace(b"\t", b" ")))
        dtype = np.dtype(TYPES[header["BITPIX"]])
        scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
        other_sign = -128 if dtype.kind == "u" else 2 ** (8 * dtype.itemsize - 1)
        if dtype.kind != "f" and (scale, zero) == (1, other_sign):
            dtype = np.dtype(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")
        elif (scale, zero) != (1, 0) or "BLANK" in header:
            dtype = np.promote_types(dtype, np.float32)
        headers, axes = [header, self.list[0].header], fits_header.axes(header, len(unit.shape))
        facts = size_fields(None, *fits_header.pixel_size(headers), unit="arcsec")
        facts["mosaic"] = fits_header.mosaic(headers, unit.shape)
        facts |= {"saturation": fits_header.saturation(headers), "metadata": {"fits": (header, [None])}}
        outline = Picture(blank(unit.shape, dtype), axes, name=unit.name or None, **facts)
        return Stored(outline, partial(self.load, number, outline), number)

    def load(self, number: int, outline: Picture) -> Picture:
        self._check_whole()
        unit, header = self.list[number], outline.metadata["fits"][0]
        if (compression := self._stored_header(number).get("ZCMPTYPE", "RICE_1")) not in COMPRESSIONS:
            raise Unsupported(f"the compression {compression}")
        self._check_sum(number)
        pixels = native(unit.data)
        if outline.pixels.dtype == np.int8 and "BLANK" not in header:  # older astropy unpacks it as floats
            pixels = pixels.astype(np.int8)
        if pixels.dtype.kind in "iu" and "BLANK" in header:  # astropy marks blanks in only some types
            blanks = pixels == header["BLANK"] + header.get("BZERO", 0)
            if blanks.any():
                pixels = np.where(blanks, np.nan, pixels.astype(np.promote_types(pixels.dtype, np.float32)))
        others = [None if other == number else self._bytes(other) for other in range(len(self.list))]
        metadata = {"fits": (header, others)}
        picture = replace(outline, pixels=pixels, valid=self._valid(number), metadata=metadata)
        says_more = not all(map(fits_header.STRUCTURE.fullmatch, header))
        own = {"the FITS header": says_more, "the other FITS units": len(others) > 1}
        lost = {
            "the bytes after the last unit": self._end(len(others) - 1) < self.file.seek(0, io.SEEK_END),
            "the header's characters that FITS forbids": ODD_BYTE.search(self._header_bytes(number)),
        }
        picture = with_extras(picture, "fits", *filter(own.get, own))
        return with_extras(picture, None, *filter(lost.get, lost))

    def _end(self, number: int) -> int:
        return self.places[number]["datLoc"] + self.places[number]["datSpan"]

    def _read(self, start: int, end: int) -> bytes:
        self.file.seek(start)
        return self.file.read(end - start).ljust(end - start, b"\0")

    def _header_bytes(self, number: int) -> bytes:
        return self._read(self.places[number]["hdrLoc"], self.places[number]["datLoc"])

    def _stored_header(self, number: int) -> fits.Header:
        """A unit's header as the file holds it. A compressed image's describes a table."""
        return fits.Header.fromstring(self._header_bytes(number))

    def _check_whole(self) -> None:
        last, size = len(self.list) - 1, self.file.seek(0, io.SEEK_END)
        # Some programs leave out the last padding.
        if size < self.places[last]["datLoc"] + _data_bytes(self._stored_header(last)):
            raise damaged(f"unit {last} runs past the end")
        after = self._read(end := self._end(last), end + 8).rstrip(b"\0")
        if after and b"XTENSION".startswith(after):
            raise damaged(f"the header of unit {last + 1} is incomplete")
        if size >= end + 2 * BLOCK and not after:
            raise damaged(f"it holds zeros where unit {last + 1} would lie")

    def _check_sum(self, number: int) -> None:
        stated = str(self._stored_header(number).get("DATASUM", "")).strip()
        if stated.isdigit():
            words = np.frombuffer(self._read(self.places[number]["datLoc"], self._end(number)), ">u4")
            if (int(words.sum(dtype=np.uint64)) - int(stated)) % (2**32 - 1):
                warn(self.path, f"the values of unit {number} have changed since their checksum, DATASUM")

    def _valid(self, number: int) -> np.ndarray | None:
        """The valid pixels, by a unit MASK of ones and zeros, as CCDData writes it, and the flags in DQ."""
        unit, marks = self.list[number], []
        for other in self.list:
            if other.name not in ("MASK", "DQ") or other is unit or other.ver != unit.ver:
                continue
            if other.is_image and other.shape == unit.shape and other.data.dtype.kind in "iu":
                if other.name == "DQ":
                    flags = fits_header.serious_flags([other.header, unit.header, self.list[0].header])
                    marks.append(other.data.astype(np.int64) & flags != 0)
                elif other.header["BITPIX"] == 8 and other.data.max() == 1:
                    marks.append(other.data != 0)
        return ~np.any(marks, 0) if np.any(marks) else None


def _data_bytes(header: fits.Header) -> int:
    return (math.prod(_lengths(header) or [0]) + header.get("PCOUNT", 0)) * abs(header.get("BITPIX", 8)) // 8


def _lengths(header: fits.Header) -> list[int]:
    return [header.get(f"NAXIS{axis + 1}", 0) for axis in range(min(header.get("NAXIS", 0), 999))]


def _encode(picture: Picture, *, is_first: bool, compress: bool) -> bytes:
    pixels, origin = picture.pixels, list(picture.origin)
    if "S" in picture.axes:
        pixels = np.moveaxis(pixels, picture.axes.index("S"), -3)
        origin = [picture.shift(axis) for axis in "YX"]
    old = picture.metadata.get("fits", (fits.Header(),))[0]
    header = fits_header.updated(old, picture, origin)
    if compress:
        lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
        is_small = pixels.dtype.kind != "f" and pixels.dtype.itemsize <= 4
        unit = fits.CompImageHDU(pixels, header, **{"compression_type": "RICE_1"} if is_small else lossless)
    else:
        unit = (fits.PrimaryHDU if is_first else fits.ImageHDU)(pixels, header)
    if is_first and not compress:
        unit.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    data = _as_bytes(unit, is_first=is_first and not compress, checksum="CHECKSUM" in old or "DATASUM" in old)
    return EMPTY_PRIMARY + data if is_first and compress else data  # a compressed image cannot come first


def _as_bytes(unit: Any, *, is_first: bool, checksum: bool = False) -> bytes:
    units = fits.HDUList([unit] if is_first else [fits.PrimaryHDU(), unit])
    units.writeto(encoded := io.BytesIO(), output_verify="silentfix+ignore", checksum=checksum)
    return encoded.getvalue()[0 if is_first else BLOCK :]
