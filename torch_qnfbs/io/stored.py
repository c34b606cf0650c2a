"""The images in an open file, before they are decoded, and how several become one picture."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import Any

import numpy as np

from ..core.lazy import LazyArray, stack
from .errors import FileError
from .picture import Picture, check_image_size

SCENE_AXIS = "R"


@dataclass(frozen=True)
class Stored:
    """An image as its header describes it. Every reader returns a list of these.

    Attributes:
        outline: Has the shape, axes, type, name and calibration, but its pixels take no memory.
        load: Decodes the image, while the file is open.
        number: By which users choose it, if that is not its place in the list.
        view: Gives the picture with a `LazyArray` for its pixels, which outlives the open file. None, or
            a result of None, if the pixels can only be decoded whole.
    """

    outline: Picture
    load: Callable[[], Picture]
    number: int | None = None
    view: Callable[[], Picture | None] | None = None


def is_lazy(picture: Picture) -> bool:
    return isinstance(picture.pixels, LazyArray)


def blank(shape: Sequence[int], dtype: Any) -> np.ndarray:
    if min(shape, default=0) < 0 or math.prod(map(int, shape)) > 2**59:  # past what NumPy can describe
        check_image_size(shape)
    return np.broadcast_to(np.zeros((), np.dtype(dtype).newbyteorder("=")), tuple(shape))


def native(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def choose(images: list[Stored], wanted: Sequence[int | str]) -> list[Stored]:
    """The images with these numbers or names, in the file's order."""
    numbers = [place if image.number is None else image.number for place, image in enumerate(images)]
    names = [image.outline.name or "" for image in images]
    chosen: set[int] = set()
    for word in wanted:
        word = str(word).strip().casefold()
        by_number = [i for i, number in enumerate(numbers) if word in ("all", str(number))]
        found = by_number or [i for i, name in enumerate(names) if word == name.casefold()]
        if not found:
            listed = ", ".join(map("{} ({})".format, numbers, names)).replace(" ()", "")
            raise FileError(f"there is no image {word!r}, only {listed[:400]}")
        chosen.update(found)
    return [images[i] for i in sorted(chosen)]


def are_alike(pictures: Sequence[Picture], *facts: str) -> bool:
    """Whether the pictures can be stacked, and agree on the fields `facts`."""
    keys = list(map(attrgetter("pixels.shape", "pixels.dtype", "axes", "alpha", "maximum", *facts), pictures))
    return len(keys) > 1 and SCENE_AXIS not in pictures[0].axes and all(key == keys[0] for key in keys)


def join(scenes: Sequence[Picture], *, outlines: bool = False) -> Picture:
    """One picture with the scenes along its first axis. It remembers each one's facts for `split`."""
    first = scenes[0]
    shape, dtype = first.pixels.shape, first.pixels.dtype
    arrays: Any = [one.pixels for one in scenes]
    pixels: Any = stack(arrays)
    if not is_lazy(first):
        pixels = blank(pixels.shape, dtype) if outlines else np.stack(arrays)
    valid = None
    if any(one.valid is not None for one in scenes):
        masks = [np.ones((1,) * len(shape), bool) if one.valid is None else one.valid for one in scenes]
        valid = np.stack(np.broadcast_arrays(*masks))
    extras = {name: writer for one in scenes for name, writer in one.metadata.get("extras", {}).items()}
    # A single pixel stands in for each scene's, which keeps pickles small.
    facts = [replace(one, pixels=blank((1,) * len(shape), dtype), valid=None) for one in scenes]
    metadata = first.metadata | {"extras": extras, "scenes": facts}
    if any(one.saturation != first.saturation for one in scenes):
        first = replace(first, saturation=None)
    return replace(first, pixels=pixels, axes=SCENE_AXIS + first.axes, valid=valid, metadata=metadata)


def split(picture: Picture) -> list[Picture]:
    """The scenes along a picture's first axis, or else the picture alone."""
    if picture.axes[0] != SCENE_AXIS:
        return [picture]
    scenes = picture.metadata.get("scenes", ())
    if len(scenes) != len(picture.pixels):
        scenes = [picture] * len(picture.pixels)
    own = {"pixels", "axes", "valid", "origin", "metadata"}
    values = {field.name: getattr(picture, field.name) for field in fields(picture) if field.name not in own}
    edits = {name: value for name, value in values.items() if value != getattr(scenes[0], name)}
    valid = None if picture.valid is None else np.array(picture.valid, copy=False, ndmin=picture.pixels.ndim)
    edits |= {"axes": picture.axes[1:], "origin": picture.origin[1:]}
    masks = [None if valid is None else valid[i % len(valid)] for i in range(len(scenes))]
    return [replace(one, pixels=picture.pixels[i], valid=masks[i], **edits) for i, one in enumerate(scenes)]
