"""An image in memory, with what its file said about it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

MAX_IMAGE_VALUES = 2**31

SizeCheck = Callable[[Sequence[int]], None]  # readers call it on the header, before they decode


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels in their file's own type, and all that is needed to write the file again.

    Attributes:
        pixels: The values as stored, turned upright and with palettes resolved.
        axes: One letter per axis: Y and X, S for colour samples, C for a microscope's channels,
            Z for depth, T for time, and any other for pages of unknown meaning.
        alpha: How many of the last samples are not colour.
        premultiplied: Whether the colours are already multiplied by the first of those.
        maximum: The value of white, if the file states one below its type's largest.
        icc_profile: The colour profile.
        exif: The camera's record, without its orientation.
        dpi: Pixels per inch along X and Y.
        voxel_size: A voxel's extent along Z, Y and X, in any one unit.
        metadata: By format name, what only that format can hold.
    """

    pixels: np.ndarray
    axes: str
    alpha: int = field(default=0, kw_only=True)
    premultiplied: bool = field(default=False, kw_only=True)
    maximum: int | None = field(default=None, kw_only=True)
    icc_profile: bytes | None = field(default=None, kw_only=True, repr=False)
    exif: bytes | None = field(default=None, kw_only=True, repr=False)
    dpi: tuple[float, float] | None = field(default=None, kw_only=True)
    voxel_size: tuple[float, float, float] | None = field(default=None, kw_only=True)
    metadata: dict[str, Any] = field(default_factory=dict, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        counts = [self.axes.count(axis) for axis in "YXSCZ"]
        if len(self.axes) != self.pixels.ndim or counts[:2] != [1, 1] or max(counts) > 1:
            raise ValueError(
                f"axes {self.axes!r} do not fit an image of shape {self.pixels.shape}: "
                "give one letter per axis, with Y and X among them"
            )
        if self.pixels.dtype.kind not in "uif" or self.pixels.dtype.itemsize > 8:
            raise ValueError(f"values of type {self.pixels.dtype} are not supported; use integers or floats")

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
        return np.split(self.pixels, [-self.alpha], axis=self.axes.index("S"))[0]

    def size(self, axis: str) -> int:
        """The length of an axis, or 1 if there is none of that name."""
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1


def plain_picture(pixels: np.ndarray, **facts: Any) -> Picture:
    """One grey or colour image, with its samples last. A second or fourth sample is alpha."""
    if pixels.ndim == 2:
        return Picture(pixels, "YX", **facts)
    return Picture(pixels, "YXS", alpha=int(pixels.shape[-1] in (2, 4)), **facts)


def check_image_size(shape: Sequence[int]) -> None:
    """Refuse an image that is empty, or too large for any real use."""
    size = " x ".join(map(str, shape))
    if min(shape, default=1) <= 0:
        raise ValueError(f"the image is empty ({size})")
    if math.prod(map(int, shape)) > MAX_IMAGE_VALUES:
        raise ValueError(f"the image is too large: {size} is past the limit of {MAX_IMAGE_VALUES:,} values")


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
