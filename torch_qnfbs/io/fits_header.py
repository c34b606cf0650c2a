"""What a FITS header says about its pixels, and how to keep it true of a restored image."""

import math
import re
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from astropy.io import fits

from .picture import Picture, positive

# These describe the stored values, so they no longer hold once the values change.
STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "ZHECKSUM", "ZDATASUM")
# Every image has these.
STRUCTURE = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|")
REFERENCE_PIXEL = re.compile(r"(?:CRPIX|LTV)(\d)[A-Z]?")
SECTIONS = ("DATASEC", "TRIMSEC", "BIASSEC")
SCALE_CARDS = ("PIXSCALE", "PIXSCAL", "SECPIX", "PIXELSCL", "SCALE")
ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "degrees": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}
SKY_AXIS = re.compile(r"RA|DEC|.LON|.LAT|..LN|..LT")
SPECTRUM = re.compile(r"FREQ|ENER|WAV[EN]|AWAV|LAMBDA|V(?:RAD|OPT|ELO)|FELO|ZOPT")
TIME = re.compile(r"TIME|UTC|TAI|TT|TDB|M?JD")
HISTORY_WIDTH = 72
ARCSECONDS_PER_MILLIRADIAN = 206.264806


def axes(header: fits.Header, count: int) -> str:
    """The image's axes: T for time, E for a spectrum and Q for any other stack, then Y and X."""
    kinds = [str(_card([header], f"CTYPE{axis}")).upper() for axis in range(count, 2, -1)]
    return "".join("E" if SPECTRUM.match(kind) else "T" if TIME.match(kind) else "Q" for kind in kinds) + "YX"


def pixel_size(headers: Sequence[fits.Header]) -> tuple[float | None, float | None]:
    """A pixel's arcseconds along Y and X: by the world coordinates, a card that states it, or the optics."""
    if all(sizes := [_world_step(headers[0], axis) for axis in (2, 1)]):
        return sizes[0], sizes[1]
    for name in SCALE_CARDS:
        y, x = (positive(_card(headers, f"{name}{axis}") or _card(headers, name)) for axis in (2, 1))
        if y and x:
            return y, x
    if focal_length := positive(_card(headers, "FOCALLEN")):  # in millimetres; pixels are in micrometres
        factor = ARCSECONDS_PER_MILLIRADIAN / focal_length
        y, x = (positive(_card(headers, f"{axis}PIXSZ"), factor) for axis in "YX")
        return y or x, x or y
    return None, None


def saturation(headers: Sequence[fits.Header]) -> float | None:
    levels = (_card(headers, name) for name in ("SATURATE", "SATLEVEL", "SATURATN"))
    return next((float(one) for one in levels if not isinstance(one, bool) and positive(one)), None)


def serious_flags(headers: Sequence[fits.Header]) -> int:
    """The bits of DQ that make a pixel useless: those that Hubble lists, Webb's first, or else all."""
    usual = 1 if str(_card(headers, "TELESCOP")).upper() in ("JWST", "ROMAN") else -1
    return int(positive(_card(headers, "SDQFLAGS")) or usual)


def mosaic(headers: Sequence[fits.Header], shape: Sequence[int]) -> str | None:
    pattern = str(_card(headers, "BAYERPAT") or _card(headers, "COLORTYP") or "").strip().upper()
    is_colour_already = len(shape) == 3 and shape[0] == 3
    return pattern if re.fullmatch("[RGBCMYW]{4,}", pattern) and not is_colour_already else None


def updated(header: fits.Header, picture: Picture, origin: Sequence[int]) -> fits.Header:
    """A copy for the picture, whose content has moved by `origin` along its last axes."""
    header = header.copy()
    for name in STALE:
        header.remove(name, ignore_missing=True, remove_all=True)
    if any(origin):
        _move(header, dict(enumerate(reversed(origin), 1)))
    if "fits" not in picture.metadata:
        if picture.pixel_size and picture.unit == "arcsec":
            header["PIXSCAL2"], header["PIXSCAL1"] = picture.pixel_size
        if picture.mosaic:
            header["BAYERPAT"] = picture.mosaic
    for line in picture.metadata.get("history", ()):
        for part in textwrap.wrap(_ascii(line), HISTORY_WIDTH, subsequent_indent=" ", break_on_hyphens=False):
            header.add_history(part)
    for name, card in picture.metadata.get("cards", {}).items():
        header[name] = tuple(map(_ascii, card)) if isinstance(card, tuple) else _ascii(card)
    return header


def _ascii(value: Any) -> Any:
    """Cards take printable ASCII only."""
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value


def _move(header: fits.Header, shifts: dict[int, int]) -> None:
    for axis in shifts:
        for name in list(header):
            if described := re.fullmatch(rf"(?:CTYPE|CRVAL|CDELT){axis}([A-Z]?)", name):
                header.setdefault(f"CRPIX{axis}{described[1]}", 0.0)  # as the standard has it
    for name in set(header):
        found = REFERENCE_PIXEL.fullmatch(name)
        if found and isinstance(value := _card([header], name), int | float):
            header[name] = value + shifts.get(int(found[1]), 0)
    for name in SECTIONS:
        if limits := re.fullmatch(r"\[(\d+):(\d+), *(\d+):(\d+)\]", str(_card([header], name)).strip()):
            moved = (int(limit) + shifts[1 + i // 2] for i, limit in enumerate(limits.groups()))
            header[name] = "[{}:{},{}:{}]".format(*moved)
    for axis in (1, 2):  # the corner of a scanned plate
        if isinstance(corner := _card([header], f"CNPIX{axis}"), int | float):
            header[f"CNPIX{axis}"] = corner - shifts[axis]


def _world_step(header: fits.Header, axis: int) -> float | None:
    def number(name: str, default: float) -> float:
        return value if isinstance(value := _card([header], name), int | float) else default

    is_sky = SKY_AXIS.match(str(_card([header], f"CTYPE{axis}") or ""))
    unit = ARCSECONDS.get(str(_card([header], f"CUNIT{axis}") or ("deg" if is_sky else "")).strip().lower())
    column = [number(f"CD{row}_{axis}", 0) for row in (1, 2)]
    if not any(column) and (f"CDELT{axis}" in header or f"PC{axis}_{axis}" in header):
        column = [number(f"CDELT{row}", 1) * number(f"PC{row}_{axis}", row == axis) for row in (1, 2)]
    return positive(math.hypot(*column), unit) if unit else None


def _card(headers: Sequence[fits.Header], name: str) -> Any:
    for header in headers:
        with suppress(KeyError, fits.VerifyError):
            return header[name]
    return None
