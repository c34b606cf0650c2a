"""An image in memory, with what its file said about it."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from .errors import FileError

MAX_IMAGE_VALUES, MAX_STREAMED_VALUES = 2**31, 2**40
MAX_PIXELS_PER_BYTE, FREE_PIXELS = 2**15, 2**26  # neither deflate nor zstd packs tighter
TRANSMITTED = r"(?i)\b(DIC|BF|T[DL]|T.?PMT|ESID|Mono|Ph(ase)?|Dia|Trans)\d*\b|bright.?field|transmi|contrast"

SizeCheck = Callable[[Sequence[int]], None]  # called on a header, before anything is decoded


@dataclass(frozen=True)
class Optics:
    """How one channel was taken, as far as its file says. Lengths are in micrometres.

    `na`, `magnification` and `immersion`, a refractive index, are the objective's. `modality` is "widefield",
    "confocal", "spinning disk", "multiphoton", "brightfield" or "other". `emission` and `excitation` are
    wavelengths. `pinhole` is the hole's own diameter, not its image's, and `pinhole_airy` is in Airy units.
    """

    name: str | None = None
    na: float | None = None
    immersion: float | None = None
    modality: str | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    pinhole_airy: float | None = None
    magnification: float | None = None

    @property
    def is_transmitted(self) -> bool:
        """Whether the light passed through the specimen: by the modality, or a name with no wavelength."""
        is_named = re.search(TRANSMITTED, (self.name or "").replace("_", " ")) and not self.emission
        return self.modality == "brightfield" or bool(is_named)


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels in their file's own type, and all that is needed to write the file again.

    Attributes:
        pixels: The values as stored, turned upright and with palettes resolved.
        axes: One letter per axis: Y and X, S for colour samples, C for a microscope's channels,
            Z for depth, T for time, E for a spectrum, R for scenes, and any other for unknown pages.
        alpha: How many of the last samples are not colour.
        premultiplied: Whether the colours are already multiplied by the first of those.
        has_opacity: Whether the first of those is opacity, and not a band such as infrared.
        nodata: The stored value that marks a pixel as holding no data.
        valid: False where the file has no data. It broadcasts against `colour`.
        mosaic: The colour filters over the first 2 x 2 pixels, such as "RGGB", if there are any.
        maximum: The value of white, if the file states one below its type's largest.
        saturation: The stored value at which the detector clips, if the file states it, or states a bit
            depth that no value passes.
        transfer: How the values encode light: "srgb", "linear", a gamma such as 2.2, or None if not stated.
            It comes from the first of: cICP, the profile, nclx, PNG's sRGB and gAMA, and EXIF.
        icc_profile: The colour profile.
        exif: The camera's record, without its orientation.
        xmp: The XMP packet.
        iptc: The IPTC record.
        dpi: Pixels per inch along X and Y.
        voxel_size: A voxel's extent along Z, Y and X, in any one unit.
        pixel_size: A pixel's extent along Y and X, in the same unit.
        unit: That unit, if it is known: "um" or "arcsec".
        interval: Seconds between time points.
        optics: One entry for each channel, or none.
        name: Of the scene or the FITS unit.
        origin: For each axis, the index at which the file's first pixel now lies, if the picture has grown
            or been cropped. Coordinates in the metadata are moved by this when it is written.
        metadata: By format name, what only that format can hold. A FITS header also gets the lines under
            "history", and the `{keyword: value}` or `{keyword: (value, comment)}` under "cards".
    """

    pixels: np.ndarray
    axes: str
    _: KW_ONLY
    alpha: int = 0
    premultiplied: bool = False
    maximum: int | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    voxel_size: tuple[float, float, float] | None = None
    metadata: dict[str, Any] = field(default_factory=dict, repr=False)
    # Older pickles lack these and fall back on the class's values, so each needs a plain default.
    has_opacity: bool = field(default=True, repr=False)
    nodata: float | None = None
    valid: np.ndarray | None = field(default=None, repr=False)
    saturation: float | None = None
    mosaic: str | None = None
    transfer: str | float | None = None
    xmp: bytes | None = field(default=None, repr=False)
    iptc: bytes | None = field(default=None, repr=False)
    pixel_size: tuple[float, float] | None = None
    unit: str | None = None
    interval: float | None = None
    optics: tuple[Optics, ...] = field(default=(), repr=False)
    name: str | None = None
    origin: tuple[int, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if hasattr(self.pixels, "detach"):  # a tensor
            object.__setattr__(self, "pixels", self.pixels.numpy(force=True))  # type: ignore[attr-defined]
        if np.ma.isMaskedArray(self.pixels):
            object.__setattr__(self, "valid", ~np.ma.getmaskarray(self.pixels))
            object.__setattr__(self, "pixels", np.ma.getdata(self.pixels))
        if self.transfer not in (None, "srgb", "linear") and not positive(self.transfer):
            raise ValueError(f'transfer must be "srgb", "linear", a gamma or None, not {self.transfer!r}')
        counts = [self.axes.count(axis) for axis in "YXSCZ"]
        if len(self.axes) != self.pixels.ndim or counts[:2] != [1, 1] or max(counts) > 1:
            raise FileError(
                f"axes {self.axes!r} do not fit an image of shape {self.pixels.shape}: "
                "give one letter per axis, with Y and X among them"
            )
        if self.pixels.dtype.kind not in "uif" or self.pixels.dtype.itemsize > 8:
            raise FileError(f"values of type {self.pixels.dtype} are not supported; use integers or floats")

    @property
    def scale(self) -> int:
        """The stored value that stands for 1: white for images, and 1 itself for floats and wide counts."""
        dtype = self.pixels.dtype
        if dtype.kind == "u" or (dtype.kind == "i" and dtype.itemsize <= 2):
            return self.maximum or int(np.iinfo(dtype).max)
        return 1

    @property
    def colour(self) -> np.ndarray:
        """A view of the pixels without alpha."""
        if not self.alpha:
            return self.pixels
        return self.pixels[(slice(None),) * self.axes.index("S") + (slice(-self.alpha),)]

    @property
    def absent(self) -> np.ndarray | None:
        """Where the file says that a value of `colour` is not data, in whichever way; None if nowhere."""
        colour, marks = self.colour, []
        if self.alpha and self.has_opacity:
            marks.append(self.pixels.take([-self.alpha], self.axes.index("S")) == 0)
        if self.nodata is not None:
            marks.append(np.isnan(colour) if math.isnan(self.nodata) else colour == self.nodata)
        if self.valid is not None:
            marks.append(~self.valid[tuple(map(slice, colour.shape[-self.valid.ndim :]))])
        marks = [mark for mark in marks if mark.any()]
        return np.broadcast_to(functools.reduce(np.logical_or, marks), colour.shape) if marks else None

    def shift(self, axis: str) -> int:
        """How far the content has moved along an axis since it was read."""
        return self.origin[self.axes.index(axis)] if self.origin and axis in self.axes else 0

    def size(self, axis: str) -> int:
        """The length of an axis, or 1 if there is none of that name."""
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1


def plain_picture(pixels: np.ndarray, **facts: Any) -> Picture:
    """One grey or colour image, with its samples last. A second or fourth sample is alpha."""
    return Picture(pixels, "YXS"[: pixels.ndim], alpha=int(pixels.shape[2:] in ((2,), (4,))), **facts)


def positive(value: Any, factor: float = 1.0) -> float | None:
    """`factor` times a number from a file's record; None for the blanks and zeros that stand for unknown."""
    try:
        number = float(value) * factor
    except (TypeError, ValueError):
        return None
    return float(f"{number:.12g}") if 0 < number < math.inf else None


def size_fields(z: float | None, y: float | None, x: float | None, unit: str | None = "um") -> dict[str, Any]:
    """The fields of a picture whose file states these sizes."""
    if not (y and x):
        return {}
    return {"voxel_size": (z, y, x) if z else None, "pixel_size": (y, x), "unit": unit}


def sizes_of(picture: Picture) -> dict[str, float]:
    """A voxel's known extents, by axis."""
    return by_axis(picture.voxel_size or picture.pixel_size)


def by_axis(sizes: Sequence[float] | None) -> dict[str, float]:
    """Sizes along Z Y X, or along Y X, by their axis's letter."""
    return dict(zip("ZYX"[-len(sizes) :], sizes, strict=True)) if sizes else {}


def check_image_size(shape: Sequence[int], limit: int = MAX_IMAGE_VALUES, file_size: int = 0) -> None:
    """Refuse an image that is empty, too large for any real use, or far too large for its file."""
    size, count = " x ".join(map(str, shape)), math.prod(map(int, shape))
    if min(shape, default=1) <= 0:
        raise FileError(f"the image is empty ({size})")
    if count > limit:
        raise FileError(f"the image is too large: {size} is past the limit of {limit:,} values; split it")
    pixels = count // (shape[-1] if len(shape) > 2 and shape[-1] <= 4 else 1)
    if file_size and pixels > max(MAX_PIXELS_PER_BYTE * file_size, FREE_PIXELS):
        raise FileError(
            f"the image is too large for a file of {file_size:,} bytes: {size} is past the limit of "
            f"{MAX_PIXELS_PER_BYTE:,} pixels a byte. It may be cut short; if other programs show it, "
            "save it as PNG"
        )


def cast(values: np.ndarray, dtype: np.dtype, maximum: int | None = None) -> np.ndarray:
    """Floats as `dtype`: rounded if need be, and held within its range so that nothing wraps around."""
    if dtype.kind == "f":
        limit = min(float(np.finfo(dtype).max), float(np.finfo(values.dtype).max))
        return values.clip(-limit, limit).astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    top = maximum or limits.max
    # The largest 64-bit integers round up as floats, to just outside their type.
    highest = float(top) if float(top) == top else math.nextafter(top, 0)
    rounded = np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else None)
    return np.nan_to_num(rounded.clip(limits.min, highest, out=rounded), copy=False).astype(dtype)


def with_full_range(picture: Picture) -> Picture:
    """The picture with white at the largest value of its integer type."""
    dtype = picture.pixels.dtype
    values = picture.pixels.astype(np.promote_types(dtype, np.float32))
    values *= np.iinfo(dtype).max / picture.scale
    return replace(picture, pixels=cast(values, dtype), maximum=None)
