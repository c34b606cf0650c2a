"""Reading and writing images in any of the formats, and what each format can hold."""

import importlib
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

import numpy as np

from .atomic import atomic_write
from .picture import Picture, SizeCheck, cast, check_image_size, with_full_range

WHOLE_NUMBERS = ("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64")
ALL_TYPES = (*WHOLE_NUMBERS, "float16", "float32", "float64")


@dataclass(frozen=True)
class Format:
    name: str
    module: str  # imported when first needed; has `read` and `write`
    signature: bytes  # a pattern for the first bytes
    suffixes: tuple[str, ...]
    dtypes: tuple[str, ...]
    samples: tuple[int, ...] = ()  # per pixel, for formats of one plain image; empty if any shape fits
    max_side: int = 2**31 - 1

    @property
    def codec(self) -> ModuleType:
        return importlib.import_module(f".{self.module}", __package__)


FORMATS = (
    Format("PNG", "png", rb"\x89PNG", (".png",), ("uint8", "uint16"), (1, 2, 3, 4)),
    Format("TIFF", "tiff", rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), ALL_TYPES),
    Format("JPEG", "pillow", rb"\xff\xd8\xff", (".jpg", ".jpeg"), ("uint8",), (1, 3), 65500),
    Format("WebP", "pillow", rb"RIFF....WEBP", (".webp",), ("uint8",), (1, 2, 3, 4), 16383),
    Format("BMP", "pillow", rb"BM....\0\0\0\0", (".bmp",), ("uint8",), (1, 3)),
    Format("PGM/PPM", "netpbm", rb"P[2356][\s#]", (".pgm", ".ppm", ".pnm"), ("uint8", "uint16"), (1, 3)),
    Format("NumPy", "npy", rb"\x93NUMPY", (".npy",), ALL_TYPES),
    Format("FITS", "fits", rb"SIMPLE  =", (".fits", ".fit", ".fts"), (*WHOLE_NUMBERS, "float32", "float64")),
)
BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes}


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read an image at its full depth. The format comes from the content, not from the name.

    Raises `OSError` if the file cannot be opened, and `ValueError` if it is damaged, unknown or too large.
    """
    with reading(path):
        return decode(Path(path), check_image_size)


def write_image(path: str | os.PathLike[str], picture: Picture, *, overwrite: bool = False) -> None:
    """Write an image, whole or not at all, in the format that the suffix names.

    Raises `ValueError` if that format would lose the picture's type, alpha or pages.
    """
    format = check_fits_format(path, picture, picture.pixels.dtype)
    if format.samples:
        picture = _as_plain_image(picture, any_maximum=format.module == "netpbm")
    encoder = (format.name.upper(),) if format.module == "pillow" else ()
    with atomic_write(path, overwrite=overwrite) as file:
        format.codec.write(file, picture, *encoder)


def format_of(path: str | os.PathLike[str]) -> Format:
    """The format that a file of this name is written in."""
    try:
        return BY_SUFFIX[Path(path).suffix.lower()]
    except KeyError:
        raise ValueError(f"{path}: unknown image format; end the name in {', '.join(BY_SUFFIX)}") from None


def check_fits_format(path: str | os.PathLike[str], picture: Picture, dtype: np.dtype) -> Format:
    """The format of `path`, if it can hold the picture with values of `dtype`."""
    format = format_of(path)
    pages = picture.pixels.size // (picture.size("Y") * picture.size("X") * picture.size("S"))
    if dtype.name not in format.dtypes:
        lost = f"{dtype.name} values; write a .tif, or convert to {format.dtypes[-1]} (--dtype)"
    elif format.samples and pages > 1:
        lost = f"a stack of {pages} images; write a .tif"
    elif format.samples and (picture.size("S") not in format.samples or picture.alpha > 1):
        lost = (
            "alpha; write a .png or .tif" if picture.alpha else f"{picture.size('S')} channels; write a .tif"
        )
    elif max(picture.size("Y"), picture.size("X")) > format.max_side:
        lost = f"more than {format.max_side} pixels a side; write a .png or .tif"
    else:
        return format
    raise ValueError(f"{path}: {format.name} cannot hold {lost}")


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name on whatever goes wrong. Decoders raise all kinds of errors on damaged files."""
    status = os.stat(path)
    try:
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("not a regular file")
        if not status.st_size:
            raise ValueError("the file is empty")
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = error if type(error) is ValueError else f"cannot be read; it may be damaged ({error})"
        raise ValueError(f"{path}: {cause}") from error


def recognise(path: Path) -> Format | None:
    with open(path, "rb") as file:
        start = file.read(16)
    return next((format for format in FORMATS if re.match(format.signature, start, re.DOTALL)), None)


def decode(path: Path, check_size: SizeCheck) -> Picture:
    format = recognise(path)
    if format is None:
        raise ValueError(f"not an image in a known format ({', '.join(known.name for known in FORMATS)})")
    return format.codec.read(path, check_size)


def _as_plain_image(picture: Picture, *, any_maximum: bool) -> Picture:
    """Contiguous (Y, X) or (Y, X, S) with straight alpha, as the formats made for display want it."""
    if picture.maximum and not any_maximum:
        picture = with_full_range(picture)
    axes = "YXS" if picture.size("S") > 1 else "YX"
    pixels = np.moveaxis(picture.pixels, [picture.axes.index(axis) for axis in axes], range(len(axes)))
    pixels = np.ascontiguousarray(pixels.reshape(pixels.shape[: len(axes)]))
    if picture.premultiplied:
        alpha = pixels[..., -1:]
        colour = cast(pixels[..., :-1] * (np.float32(picture.scale) / alpha.clip(min=1)), pixels.dtype)
        pixels = np.concatenate([colour, alpha], axis=-1)
    return replace(picture, pixels=pixels, axes=axes, premultiplied=False)
