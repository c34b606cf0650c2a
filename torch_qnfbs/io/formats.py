"""The formats: how each is recognised, what it can hold, and which module reads and writes it."""

import importlib
import os
import re
import stat
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import AnyPath, FileError, damaged, error_in, reporting_errors

WHOLE_NUMBERS = ("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64")
ALL_TYPES = (*WHOLE_NUMBERS, "float16", "float32", "float64")
SIGNATURE_BYTES = 128
GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class Format:
    """A module's `read(path, resources)` lists `Stored` images, and `write(file, *pictures, **options)`
    returns the names of what it had to drop, if anything."""

    name: str
    module: str  # imported when first needed
    signature: bytes  # a pattern for the first bytes
    suffixes: tuple[str, ...]
    dtypes: tuple[str, ...] = ()
    samples: tuple[int, ...] = ()  # per pixel, for formats of plain images; empty if any shape fits
    max_side: int = 2**31 - 1
    holds: tuple[str, ...] = ()  # the fields of `Picture` that it stores
    several: bool = False  # whether a file takes several pictures
    variant: str | None = None  # for a module that writes several formats
    written_as: str | None = None  # for formats that are only read: the suffix of their outputs
    written_dtype: str | None = None
    extra: str | None = None  # of this package, which installs what the module needs
    advice: str = "save it again as a plain TIFF or PNG"  # for a file of this format that we cannot read

    @property
    def codec(self) -> ModuleType:
        try:
            return importlib.import_module(f".{self.module}", __package__)
        except ImportError as error:
            if self.extra is None:
                raise
            advice = f'install the "{self.extra}" extra, with pip install "torch_qnfbs[{self.extra}]"'
            raise ValueError(f"{self.name} files need {error.name}: {advice}") from error


NEVER = rb"(?!)"
PHOTO = ("icc_profile", "transfer", "exif", "xmp")
STACK = ("axes", "voxel_size", "pixel_size", "interval")
BYTES, WORDS = ("uint8",), ("uint8", "uint16")
RAW_SUFFIXES = ".dng .cr2 .cr3 .crw .nef .nrw .arw .srf .sr2 .raf .orf .rw2 .rwl .pef .srw .3fr .iiq .erf"
RAW_SUFFIXES += " .mrw .mef .mos .kdc .dcr"
TO_OME = "save it as OME-TIFF, with Fiji or bfconvert"

# fmt: off
MAKERS: Any = {"written_as": ".ome.tif", "written_dtype": "float32", "extra": "microscopy", "advice": TO_OME}
TIFF = Format("TIFF", "tiff", rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), ALL_TYPES, several=True,
              holds=(*PHOTO, *STACK, "iptc", "dpi", "optics", "nodata"))
FITS = Format("FITS", "fits", rb"SIMPLE  =|\x1f\x8b", (".fits", ".fit", ".fts"),
              (*WHOLE_NUMBERS, "float32", "float64"), holds=("mosaic",), several=True, extra="fits",
              advice="save it again as an uncompressed FITS")
FORMATS = (
    Format("PNG", "png", rb"\x89PNG", (".png",), WORDS, (1, 2, 3, 4), holds=(*PHOTO, "iptc", "dpi")),
    TIFF,
    Format("JPEG", "jpeg", rb"\xff\xd8\xff", (".jpg", ".jpeg", ".jpe", ".jfif"), BYTES, (1, 3), 65500,
           holds=(*PHOTO, "iptc", "dpi")),
    Format("WebP", "pillow", rb"RIFF....WEBP", (".webp",), BYTES, (1, 2, 3, 4), 16383, PHOTO, variant="WEBP"),
    Format("AVIF", "heif", rb"....ftyp(?:....){0,5}?avi[fs]", (".avif",), BYTES, (1, 2, 3, 4), 16384, PHOTO),
    Format("BMP", "pillow", rb"BM....\0\0\0\0", (".bmp",), BYTES, (1, 3), holds=("dpi",), variant="BMP"),
    Format("PGM/PPM", "netpbm", rb"P[2356][\s#]", (".pgm", ".ppm", ".pnm"), WORDS, (1, 3), holds=("maximum",),
           several=True),
    Format("NumPy", "npy", rb"\x93NUMPY", (".npy",), ALL_TYPES),
    FITS,
    replace(TIFF, signature=NEVER, suffixes=(".ome.tif", ".ome.tiff"), variant="ome"),
    replace(FITS, signature=NEVER, suffixes=(".fits.gz", ".fit.gz", ".fts.gz"), variant="gz"),
    replace(FITS, signature=NEVER, suffixes=(".fits.fz", ".fit.fz", ".fts.fz", ".fz"), variant="fz"),
)
ZARR = Format("OME-Zarr", "zarr", NEVER, (".ome.zarr", ".zarr"), ALL_TYPES, holds=(*STACK, "optics"),
              several=True, extra="zarr", advice="convert it to OME-Zarr 0.4 or 0.5, or to OME-TIFF")
RAW = Format("Camera RAW", "raw", rb"FUJIFILMCCD|....ftypcrx |II\*\0....CR|IIR[OS]|MMOR|IIU\0",
             tuple(RAW_SUFFIXES.split()), written_as=".tif", extra="raw",
             advice="develop it to a 16-bit TIFF in a raw converter")
READ_ONLY = (
    RAW,
    Format("HEIC", "heif", rb"....ftyp(?:hei[cxms]|hev[cx]|m[is]f1)", (".heic", ".heif", ".hif"),
           written_as=".jpg"),
    Format("ND2", "instruments.nd2", rb"\xda\xce\xbe\x0a", (".nd2",), **MAKERS),
    Format("CZI", "instruments.czi", rb"ZISRAWFILE", (".czi",), **MAKERS),
    Format("LIF", "instruments.lif", rb"\x70\0\0\0....\x2a", (".lif",), **MAKERS),
    Format("DeltaVision", "instruments.deltavision", rb".{96}(?:\xa0\xc0|\xc0\xa0)", (".dv", ".r3d"),
           **MAKERS),
)
# fmt: on
BY_SUFFIX = {suffix: format for format in (*FORMATS, ZARR, *READ_ONLY) for suffix in format.suffixes}
CONVERSIONS = {
    "save it as PNG or TIFF": ".gif .jxl .jp2 .j2k .jpx .jxr .psd .xcf .tga .pcx .pbm .pam .qoi .ico .dds",
    "save it as a 32-bit TIFF": ".exr .hdr .pfm .xisf .ser",
    TO_OME: ".ims .oib .oif .oir .vsi .zvi .lof .ics .ids .mrc .dm3 .dm4 .dcm .nii .nrrd .h5 .hdf5 .svs "
    ".ndpi .scn .mrxs",
    "it is a TIFF, so name it on the command line": ".lsm .stk .btf .tf8",
    "save the array as .npy": ".npz .mat .pt",
    "unpack it": ".gz .zip .bz2 .xz .z .7z",
    "save its frames as a TIFF stack": ".mp4 .mov .avi .mkv",
}


def split_name(path: AnyPath) -> tuple[str, str]:
    """A file's stem and its suffix, which may have two parts, as `.fits.gz` has."""
    path = Path(path)
    double = Path(path.stem).suffix + path.suffix
    suffix = double if double.lower() in BY_SUFFIX else path.suffix
    return path.name.removesuffix(suffix), suffix


def named_format(path: AnyPath) -> Format | None:
    return BY_SUFFIX.get(split_name(path)[1].lower())


def format_of(path: AnyPath) -> Format:
    """The format that a file of this name is written in."""
    format = named_format(path)
    if format is None:
        usual = ", ".join(format.suffixes[0] for format in (*FORMATS, ZARR))
        raise error_in(path, f"unknown image format; end the name in {usual}")
    if format.written_as:
        raise error_in(path, f"{format.name} is read but not written; write a {format.written_as}")
    return format


def output_suffix(path: Path) -> str:
    """The suffix of this input's output, unless the user names one."""
    if format := named_format(path):
        return format.written_as or split_name(path)[1]
    is_readable = os.access(path, os.R_OK) and (os.path.isfile(path) or is_store(path))
    format = recognise(path) if is_readable else None
    return (format.written_as or format.suffixes[0]) if format else ".tif"


def comparison_name(output: Path, *, keep_suffix: bool = False) -> str:
    """`keep_suffix` tells apart the comparisons of a.png and a.tif."""
    return f"{output.name if keep_suffix else split_name(output)[0]}_compare.png"


def conversion_hint(path: Path) -> str | None:
    """What would help, if the name is that of an image format that is not read."""
    return next((hint for hint, known in CONVERSIONS.items() if path.suffix.lower() in known.split()), None)


def unknown_format(path: Path) -> FileError:
    """Why a file that has no format's signature is not read."""
    hint, named = conversion_hint(path), named_format(path)
    with open(path, "rb") as file:
        if not any(file.read(8)) and path.suffix.lower() != ".dcm":
            return damaged("it starts with zeros")
    if hint and not named:
        return FileError(f"this format is not supported; {hint}")
    names = ", ".join(dict.fromkeys(known.name for known in BY_SUFFIX.values()))
    kind = f". If other programs open it, its kind is not supported; {named.advice}" if named else ""
    return FileError(f"not an image in a known format{kind or f' ({names})'}")


def is_store(path: AnyPath) -> bool:
    """Whether this is a folder that holds one Zarr image."""
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup", ".zarray"))


def recognise(path: Path) -> Format | None:
    """The format of the content. Only cameras' raw files go by name too, as most of them pose as TIFF."""
    if is_store(path):
        return ZARR
    with open(path, "rb") as file:
        start = file.read(SIGNATURE_BYTES)
    found = next((one for one in (RAW, *FORMATS, *READ_ONLY) if re.match(one.signature, start, re.S)), None)
    return RAW if found in (None, TIFF) and named_format(path) is RAW and any(start[:8]) else found


def is_in_format(source: Path, output: Path) -> bool:
    """Whether the bytes of `source` are what the name of `output` promises, so that a copy will do."""
    found, wanted = recognise(source), format_of(output)
    if found is None or found is ZARR or found.name != wanted.name or wanted.variant == "ome":
        return False
    with open(source, "rb") as file:
        is_packed = file.read(2) == GZIP
    is_tiled = getattr(named_format(source), "variant", None) == "fz"
    return (is_packed, is_tiled) == (wanted.variant == "gz", wanted.variant == "fz")


def reading(path: AnyPath) -> AbstractContextManager[None]:
    """Refuse what is no file, and put the file's name on the `ValueError`s of our own parsers."""
    status = os.stat(path)
    if not is_store(path) and not (stat.S_ISREG(status.st_mode) and status.st_size):
        raise error_in(path, "the file is empty" if stat.S_ISREG(status.st_mode) else "not a regular file")
    return reporting_errors(path, "cannot be read; it may be damaged", ours=ValueError)


def require_bytes(path: Path, needed: float) -> None:
    """Refuse a file that is too short for what its header declares, before memory is spent on it."""
    if (size := path.stat().st_size) < needed:
        raise damaged(f"it has {size:,} bytes, but its header calls for {needed:,.0f}")
