"""FITS, through astropy. The units that are not restored are kept byte for byte."""

import gzip
import io
import math
import re
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from . import fits_header
from .losses import with_extras
from .picture import Picture, calibration, check_image_size
from .stored import Stored, blank, native

BLOCK = 2880
ODD_BYTE = re.compile(rb"[^\0 -~]")
EMPTY_PRIMARY = (
    fits.Header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)]).tostring().encode()
)
TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file: Any = resources.enter_context(path.open("rb"))
    if file.peek(2)[:2] == b"\x1f\x8b":
        with gzip.open(file) as packed:
            if not packed.peek(9).startswith(b"SIMPLE  ="):
                raise ValueError("only FITS is read through gzip; unpack the file first")
            header = fits.Header.fromfile(packed)  # a small file may unpack to gigabytes
            check_image_size([n for n in _lengths(header)[::-1] if n] or [1])
            packed.seek(0)
            file = io.BytesIO(packed.read())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of damage, which `_Units` turns into errors
        units = _Units(file, resources.enter_context(fits.open(file, memmap=False, lazy_load_hdus=False)))
    return [
        Stored(outline := units.outline(number), partial(units.load, number, outline), number)
        for number, unit in enumerate(units.list)
        if getattr(unit, "is_image", False) and len(unit.shape) >= 2 and all(unit.shape)
    ]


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
    with ExitStack() as resources:
        target: Any = file
        if variant == "gz":
            target = resources.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        for place, unit in enumerate(units):
            target.write(unit if isinstance(unit, bytes) else _as_bytes(unit, is_first=place == 0))


class _Units:
    def __init__(self, file: BinaryIO, units: Any) -> None:
        self.file, self.list = file, units
        self.places = [unit.fileinfo() for unit in units]
        self.kept: dict[int, bytes] = {}

    def outline(self, number: int) -> Picture:
        unit = self.list[number]
        header = unit.header.copy()
        if ODD_BYTE.search(text := self._header_bytes(number)) and not isinstance(unit, fits.CompImageHDU):
            header = fits.Header.fromstring(ODD_BYTE.sub(b"?", text.replace(b"\t", b" ")))
        dtype = np.dtype(TYPES[header["BITPIX"]])
        scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
        if (
            dtype.kind != "f"
            and scale == 1
            and zero == (-128 if dtype.kind == "u" else 2 ** (8 * dtype.itemsize - 1))
        ):
            dtype = np.dtype(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")
        elif (scale, zero) != (1, 0) or "BLANK" in header:
            dtype = np.promote_types(dtype, np.float32)
        inherited = [self.list[0].header] * (number > 0)
        return Picture(
            blank(unit.shape, dtype),
            fits_header.axes(header, len(unit.shape)),
            name=unit.name or None,
            mosaic=fits_header.mosaic([header, *inherited], unit.shape),
            metadata={"fits": (header, [None])},
            **calibration(None, *fits_header.pixel_size([header, *inherited]), unit="arcsec"),
        )

    def load(self, number: int, outline: Picture) -> Picture:
        self._check_whole()
        unit, header = self.list[number], outline.metadata["fits"][0]
        self._check_sum(number)
        pixels = native(unit.data)
        if outline.pixels.dtype == np.int8 and "BLANK" not in header:  # older astropy unpacks it as floats
            pixels = pixels.astype(np.int8)
        if pixels.dtype.kind in "iu" and "BLANK" in header:  # astropy marks blanks in only some types
            blanks = pixels == header["BLANK"] + header.get("BZERO", 0)
            if blanks.any():
                pixels = np.where(blanks, np.nan, pixels.astype(np.promote_types(pixels.dtype, np.float32)))
        others = [None if other == number else self._bytes(other) for other in range(len(self.list))]
        picture = replace(
            outline, pixels=pixels, valid=self._valid(number), metadata={"fits": (header, others)}
        )
        own = {"the FITS header": fits_header.says_more(header), "the other FITS units": len(others) > 1}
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

    def _bytes(self, number: int) -> bytes:
        if number not in self.kept:
            self.kept[number] = self._read(self.places[number]["hdrLoc"], self._end(number))
        return self.kept[number]

    def _header_bytes(self, number: int) -> bytes:
        return self._read(self.places[number]["hdrLoc"], self.places[number]["datLoc"])

    def _stored_header(self, number: int) -> fits.Header:
        """As in the file. That of a compressed image describes a table."""
        return fits.Header.fromstring(self._header_bytes(number))

    def _check_whole(self) -> None:
        last, size = len(self.list) - 1, self.file.seek(0, io.SEEK_END)
        header, end = self._stored_header(last), self._end(last)
        count = math.prod(_lengths(header) or [0]) + header.get("PCOUNT", 0)
        # Some programs leave out the last padding.
        if size < self.places[last]["datLoc"] + count * abs(header.get("BITPIX", 8)) // 8:
            raise ValueError(f"the FITS file is cut short, in unit {last}")
        after = self._read(end, end + 8)
        if size > end and (after.rstrip(b"\0") and b"XTENSION".startswith(after.rstrip(b"\0"))):
            raise ValueError(f"the FITS file is damaged or cut short, in the header of unit {last + 1}")
        if size >= end + 2 * BLOCK and not any(after):
            raise ValueError(f"the FITS file is damaged: it holds zeros where unit {last + 1} would lie")

    def _check_sum(self, number: int) -> None:
        stated = str(self._stored_header(number).get("DATASUM", "")).strip()
        if stated.isdigit():
            words = np.frombuffer(self._read(self.places[number]["datLoc"], self._end(number)), ">u4")
            if (int(words.sum(dtype=np.uint64)) - int(stated)) % (2**32 - 1):
                raise ValueError(
                    f"unit {number} is damaged: its values do not match its DATASUM card; "
                    "if they were edited on purpose, remove that card"
                )

    def _valid(self, number: int) -> np.ndarray | None:
        """From a unit MASK of ones and zeros, as astropy's CCDData writes it."""
        with suppress(KeyError):
            unit = self.list[number]
            mask = self.list["MASK", unit.ver]
            is_plain = mask is not unit and mask.is_image and mask.header["BITPIX"] == 8
            if is_plain and mask.shape == unit.shape and mask.data.max() == 1:
                return mask.data == 0
        return None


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
