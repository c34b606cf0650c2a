"""Reading images in any of the formats. The checks that hold for all of them are made here."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import LazyArray, Region, blocks
from .errors import AnyPath, FileError, decoding, warn
from .formats import FITS, ZARR, Format, reading, recognise, unknown_format
from .holes import warnings_of_zeros
from .losses import OTHER_IMAGES, with_extras
from .picture import MAX_IMAGE_VALUES, MAX_STREAMED_VALUES, Picture, SizeCheck, check_image_size
from .stored import Stored, are_alike, choose, is_lazy, join

# Scenes that differ in these need different kernels, so they stay apart.
SHARED_BY_SCENES = ("voxel_size", "pixel_size", "optics", "nodata")


def read_image(path: AnyPath, image: int | str | None = None) -> Picture:
    """Read an image at its full depth. The format comes from the content, not from the name.

    `image` chooses a scene or a FITS unit by number or name. Without it, scenes of one shape are stacked
    along an axis R; of others the first is read, with a warning.

    Raises `OSError` if the file cannot be opened, and `ValueError` if it is damaged, unknown or too large.
    """
    return decode(path, check_image_size, image)


def read_images(
    path: AnyPath,
    images: Sequence[int | str] = (),
    *,
    check: Callable[[list[Picture]], object] | None = None,
    lazy_from: float = math.inf,
) -> list[Picture]:
    """Read all the scenes of a file, or those with the numbers or names in `images`.

    Scenes of one shape and calibration come as one picture, along an axis R. Of a FITS file the first image
    is read, unless `images` names others or is `["all"]`. `check` sees the pictures' outlines, which have
    no pixels yet, and may raise an error to spare the decoding. From `lazy_from` values on, the pixels of
    an OME-Zarr or a TIFF stay on disk: slices of them are read by `np.asarray`.
    """
    with _opened(Path(path), images, lazy_from) as (format, stored):
        outlines = [one.outline for one in stored]
        with reading(path):
            shape = outlines[0].pixels.shape if len(stored) == 1 else [sum(o.pixels.size for o in outlines)]
            check_image_size(shape, MAX_STREAMED_VALUES if is_lazy(outlines[0]) else MAX_IMAGE_VALUES)
        stacked = format is not FITS and are_alike(outlines, *SHARED_BY_SCENES)
        if check is not None:
            check([join(outlines, outlines=True)] if stacked else outlines)
        pictures = [one.load() for one in stored]
        return [join(pictures)] if stacked else pictures


def decode(path: AnyPath, check_size: SizeCheck, image: int | str | None = None) -> Picture:
    with reading(path), _opened(Path(path), () if image is None else [image]) as (format, stored):
        outlines = [one.outline for one in stored]
        if format is not FITS and are_alike(outlines):
            check_size((len(stored), *outlines[0].pixels.shape))
            return join([one.load() for one in stored])
        check_size(outlines[0].pixels.shape)
        if len(stored) > 1:
            warn(path, f"only the first of {len(stored)} images was read; `image=` chooses another")
        return with_extras(stored[0].load(), None, *[OTHER_IMAGES] * (len(stored) > 1))


@contextmanager
def _opened(
    path: Path, wanted: Sequence[int | str], lazy_from: float = math.inf
) -> Iterator[tuple[Format, list[Stored]]]:
    """The file's format and its chosen images, not yet decoded."""
    with reading(path):
        if (format := recognise(path)) is None:
            raise unknown_format(path)
        codec = format.codec
    with ExitStack() as resources:
        with decoding(path, format.advice):
            if not (stored := codec.read(path, resources)):
                raise FileError(f"the {format.name} file holds no image")
            chosen = choose(stored, wanted) if wanted else stored[:1] if format is FITS else stored
            for one in chosen:
                size = 0 if format is ZARR else path.stat().st_size
                check_image_size(one.outline.pixels.shape, MAX_STREAMED_VALUES, file_size=size)
            is_large = sum(one.outline.pixels.size for one in chosen) >= lazy_from
            views = [view for one in chosen if is_large and one.view and (view := one.view())]
            if len(views) == len(chosen):
                chosen = [Stored(view, partial(replace, view)) for view in views]
        lost = [OTHER_IMAGES] * (len(chosen) < len(stored) and format is not FITS)  # FITS carries them along
        for one in chosen:
            one.outline.metadata["format"] = format.name
        yield format, [replace(one, load=partial(_checked, path, format, one, lost)) for one in chosen]


def _checked(path: Path, format: Format, stored: Stored, lost: list[str]) -> Picture:
    """Load an image, whole or as a view, and look at its values."""
    with decoding(path, format.advice):
        pixels = (picture := with_extras(stored.load(), None, *lost)).pixels
        picture.metadata["format"] = format.name
        for doubt in warnings_of_zeros(picture, format):
            warn(path, doubt)
        # Binning and averaging lift values past the stated bit depth, which is then no limit.
        if pixels.dtype.kind == "u" and 1 < (bits := picture.metadata.get("bits") or 0) < 8 * pixels.itemsize:
            is_within = all(np.asarray(pixels[block]).max() < 2**bits for block in blocks(pixels.shape))
            picture = replace(picture, saturation=2**bits - 1 if is_within else None)

    def read(region: Region) -> np.ndarray:
        with decoding(path, format.advice):
            return np.asarray(pixels[region])

    view: Any = LazyArray(read, pixels.shape, pixels.dtype)
    return replace(picture, pixels=view) if is_lazy(picture) else picture
