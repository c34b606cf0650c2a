"""Writing images in any of the formats."""

import io
import math
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import records
from .atomic import atomic_folder, atomic_write, naming
from .errors import AnyPath, error_in, muted, reporting_errors
from .formats import ZARR, Format, format_of
from .losses import left_out, warn_dropped
from .ome.writing import page_layout
from .picture import Picture, cast, with_full_range
from .stored import blank, split


def write_image(path: AnyPath, picture: Picture, *, overwrite: bool = False) -> None:
    """Write an image, whole or not at all, in the format that the suffix names.

    Raises `ValueError` if that format would lose the picture's type, alpha or pages. If it loses metadata,
    one `DroppedWarning` names it.
    """
    write_images(path, [picture], overwrite=overwrite)


def write_images(path: AnyPath, pictures: Sequence[Picture], *, overwrite: bool = False) -> None:
    """`write_image` for the several pictures of one file, as `read_images` returns them."""
    format = check_capacity(path, pictures)
    with (atomic_folder if format is ZARR else atomic_write)(path, overwrite=overwrite) as target:
        dropped = _encode(path, target, pictures, format)
    warn_dropped(path, dropped)


def check_capacity(path: AnyPath, pictures: Sequence[Picture]) -> Format:
    """The format of `path`, if it can hold the pictures. Outlines will do."""
    format = format_of(path)
    for picture in _parts(pictures, format):
        samples, pages = picture.size("S"), math.prod(n for axis, n in page_layout(picture) if axis != "S")
        if len(pictures) > 1 and not format.several:
            lost = f"{len(pictures)} images; write a .tif, or choose one (`image=`)"
        elif picture.pixels.dtype.name not in format.dtypes:
            lost = f'{picture.pixels.dtype.name} values; write a .tif, or give `dtype="{format.dtypes[-1]}"`'
        elif format.samples and pages > 1:
            lost = f"a stack of {pages} images; write a .tif"
        elif format.samples and (samples not in format.samples or picture.alpha > 1):
            lost = "alpha; write a .png or .tif" if picture.alpha else f"{samples} channels; write a .tif"
        elif max(picture.size("Y"), picture.size("X")) > format.max_side:
            lost = f"more than {format.max_side} pixels a side; write a .png or .tif"
        else:
            continue
        raise error_in(path, f"{format.name} cannot hold {lost}")
    return format


def trial_write(path: AnyPath, pictures: Sequence[Picture]) -> None:
    """Encode a corner of the pictures with all their metadata, so that what would fail later fails now."""
    format, corners = check_capacity(path, pictures), []
    for picture in pictures:
        lengths = zip(picture.axes, picture.pixels.shape, strict=True)
        shape = [n if axis in "RCS" else min(n, 2) for axis, n in lengths]
        corners.append(replace(picture, pixels=blank(shape, picture.pixels.dtype).copy(), valid=None))
    with naming(Path(path)), tempfile.TemporaryDirectory() if format is ZARR else nullcontext("") as folder:
        _encode(path, Path(folder) if folder else io.BytesIO(), corners, format)


def _parts(pictures: Sequence[Picture], format: Format) -> list[Picture]:
    """A format that takes several plain images takes scenes one by one."""
    return [part for one in pictures for part in (split(one) if format.several and format.samples else [one])]


def _encode(path: AnyPath, target: Any, pictures: Sequence[Picture], format: Format) -> list[str]:
    """Write the pictures to `target`, and return the names of what was dropped."""
    parts, options = _parts(pictures, format), {"variant": format.variant} if format.variant else {}
    codec = format.codec
    otherwise = f"{format.name} cannot hold this picture or its metadata; write another format"
    with reporting_errors(path, otherwise):
        if format.samples:
            parts = [_as_plain_image(one, any_maximum="maximum" in format.holds) for one in parts]
        parts = [records.with_updated_records(one, format) for one in parts]
        dropped = [name for one in parts for name in left_out(one, format)]
        with muted():
            dropped += codec.write(target, *parts, **options) or ()
    return dropped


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
    origin = tuple(map(picture.shift, axes))
    return replace(picture, pixels=pixels, axes=axes, premultiplied=False, origin=origin)
