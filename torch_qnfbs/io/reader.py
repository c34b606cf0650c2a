"""Reading images in any of the formats."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from .formats import FITS, FORMATS, READ_ONLY, ZARR, Format, conversion_hint, reading, recognise
from .holes import warn_if_wiped
from .losses import with_extras
from .picture import Picture, SizeCheck, check_image_size
from .stored import Stored, are_alike, choose, is_lazy, join, left_on_disk

# Scenes that differ in these need different kernels, so they stay apart.
SHARED_BY_SCENES = ("voxel_size", "pixel_size", "optics", "nodata")


def read_image(path: str | os.PathLike[str], image: int | str | None = None) -> Picture:
    """Read an image at its full depth. The format comes from the content, not from the name.

    `image` chooses a scene or a FITS unit by number or name. Without it, scenes of one shape are stacked
    along an axis R; of others the first is read, with a warning.

    Raises `OSError` if the file cannot be opened, and `ValueError` if it is damaged, unknown or too large.
    """
    with reading(path):
        return decode(Path(path), check_image_size, image)


def read_images(
    path: str | os.PathLike[str],
    images: Sequence[int | str] = (),
    *,
    check: Callable[[list[Picture]], object] | None = None,
    lazy_from: float = math.inf,
) -> list[Picture]:
    """Read all the scenes of a file, or those with the numbers or names in `images`.

    Scenes of one shape and calibration come as one picture, along an axis R. Of a FITS file the first image
    is read, unless `images` names others or is `["all"]`. `check` sees the pictures' outlines, which have
    no pixels yet, and may raise an error to spare the decoding. From `lazy_from` values on, the pixels of
    an OME-Zarr or an uncompressed TIFF stay on disk: slices of them are read by `np.asarray`.
    """
    with ExitStack() as resources:
        with reading(path):
            format, stored = resources.enter_context(open_images(Path(path), images, lazy_from))
            outlines = [one.outline for one in stored]
            stacked = format is not FITS and are_alike(outlines, *SHARED_BY_SCENES)
            outlines = [join(outlines, outlines=True)] if stacked else outlines
            for outline in outlines:
                if not (is_lazy(outline) and outline.pixels.size):
                    check_image_size(outline.pixels.shape)
        if check is not None:
            check(outlines)
        with reading(path):
            pictures = [one.load() for one in stored]
            return [join(pictures)] if stacked else pictures


@contextmanager
def open_images(
    path: Path, wanted: Sequence[int | str] = (), lazy_from: float = math.inf
) -> Iterator[tuple[Format, list[Stored]]]:
    """The file's format and its chosen images, not yet decoded."""
    format = recognise(path)
    if format is None:
        names = ", ".join(dict.fromkeys(known.name for known in (*FORMATS, ZARR, *READ_ONLY)))
        hint = conversion_hint(path)
        raise ValueError(
            f"this format is not read; {hint}" if hint else f"not an image in a known format ({names})"
        )
    with ExitStack() as resources:
        stored = [
            replace(one, load=partial(_checked, path, one.load)) for one in format.codec.read(path, resources)
        ]
        if not stored:
            raise ValueError(f"the {format.name} file holds no image")
        chosen = choose(stored, wanted) if wanted else stored[:1] if format is FITS else stored
        chosen = left_on_disk(chosen, lazy_from) or chosen
        if len(chosen) < len(stored) and format is not FITS:  # which carries its other units along
            load = chosen[0].load
            chosen[0] = replace(
                chosen[0], load=lambda: with_extras(load(), None, "the other images in the file")
            )
        yield format, chosen


def _checked(path: Path, load: Callable[[], Picture]) -> Picture:
    warn_if_wiped(path, picture := load())
    return picture


def decode(path: Path, check_size: SizeCheck, image: int | str | None = None) -> Picture:
    with open_images(path, () if image is None else [image]) as (format, stored):
        outlines = [one.outline for one in stored]
        if format is not FITS and are_alike(outlines):
            check_size((len(stored), *outlines[0].pixels.shape))
            return join([one.load() for one in stored])
        check_size(outlines[0].pixels.shape)
        if len(stored) == 1:
            return stored[0].load()
        warnings.warn(f"{path}: only the first of {len(stored)} images was read", stacklevel=3)
        return with_extras(stored[0].load(), None, "the other images in the file")
