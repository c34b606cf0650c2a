"""The kernels and maps that all files of a run share."""

import copy
import math
from argparse import Namespace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..io import Picture, read_image, read_kernel
from ..io.kernel import has_background, kernel_file
from ..io.shapes import Shape
from ..lazy import Region
from ..psf.shapes import check_kernel_size
from . import console
from .layout import Layout
from .paths import split_unit
from .sources import way_of

COSTLY_KERNEL_VALUES = 2**20
HOPELESS_VARIANCE = 1e6
"""Times the median. Pipelines mark bad pixels with such values."""


class Shared:
    """A shape that is costly to build waits until a picture is seen to be large enough for it."""

    def __init__(self, settings: Namespace) -> None:
        self._sources = [] if way_of(settings.kernel) else settings.kernel
        self._warned: set[str] = set()
        self._kernels: dict[str, Picture] = {}
        self._costly: dict[str, list[int]] = {}
        for source in self._sources:
            size = [] if kernel_file(source) else Shape.parse(source).least_size()
            if math.prod(size) > COSTLY_KERNEL_VALUES:
                check_kernel_size(size)
                self._costly[source] = size
            else:
                self._kernels[source] = _read_kernel(source, settings.kernel_background)
        if len(self._sources) > 1 and len({one.pixels.ndim for one in self._kernels.values()}) > 1:
            raise ValueError("kernels for single channels must be grey, and either all 2-D or all 3-D")
        self.edge_weights = _read_map(settings.edge_weights) if settings.edge_weights else None
        self.variance = _read_map(settings.variance, in_counts=True) if settings.variance else None
        self.masks = {"mask": _read_map(settings.mask) > 0} if settings.mask else {}
        """By name, the maps that are False where a pixel is missing."""
        if (variance := self.variance) is not None:
            self.masks["variance map"] = (variance >= 0) & (
                variance < HOPELESS_VARIANCE * typical_variance(variance)
            )
        levels = settings.background if isinstance(settings.background, list) else [settings.background]
        self.backgrounds = {one: _read_map(one, in_counts=True) for one in levels if isinstance(one, Path)}
        for path, level in self.backgrounds.items():
            if not np.isfinite(level).all():
                raise ValueError(f"{path}: the background has values that are not finite")

    def within(self, region: Region, layout: Layout) -> "Shared":
        """With the masks cropped to a region of a picture."""
        cropped = copy.copy(self)
        cropped.masks = {
            name: np.broadcast_to(layout.aligned(mask, name), layout.shape)[region]
            for name, mask in self.masks.items()
        }
        return cropped

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            console.warn(message)

    def check_room(self, picture: Picture) -> None:
        """Refuse a picture that is smaller than a costly shape along every axis. An outline will do."""
        stack = [n for axis, n in zip(picture.axes, picture.pixels.shape, strict=True) if axis not in "YXS"]
        room = [max(stack, default=1), picture.size("Y"), picture.size("X")]
        for source, size in self._costly.items():
            is_larger = all(taps > n for taps, n in zip(size, room[-len(size) :], strict=True))
            if is_larger or (len(size) == 3 and room[0] == 1):
                shape, taps = (" x ".join(map(str, one)) for one in (picture.pixels.shape, size))
                raise ValueError(
                    f"the image is too small: it is {shape}, and the kernel {source} is about {taps}; "
                    "a shape's sizes are in pixels"
                )

    @cached_property
    def kernels(self) -> list[tuple[str, Picture]]:
        return [(source, self._kernels.get(source) or read_kernel(source)) for source in self._sources]


def typical_variance(variance: np.ndarray) -> float:
    usable = variance[np.isfinite(variance) & (variance > 0)]
    if not usable.size:
        raise ValueError("the variance map has no positive value")
    return float(np.median(usable[:: 1 + usable.size // 2**20]))


def _read_kernel(source: str, background: float | str) -> Picture:
    kernel = read_kernel(source, background=background)
    if not background and kernel_file(source) and has_background(kernel.pixels):
        console.warn(f"{source}: much of the kernel is a level background; try --kernel-background auto")
    return kernel


def _read_map(path: Path, *, in_counts: bool = False) -> np.ndarray:
    picture = read_image(*split_unit(path))
    values = picture.colour
    if "S" in picture.axes and not np.ptp(values, axis=picture.axes.index("S")).any():
        values = values.take(0, axis=picture.axes.index("S"))
    return np.divide(values, 1 if in_counts else picture.scale, dtype=np.float32)
