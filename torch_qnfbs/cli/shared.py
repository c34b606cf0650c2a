"""The kernel, the mask and the edge weights, which all files of a run share."""

import math
from argparse import Namespace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..io import Picture, read_image, read_kernel
from ..io.kernel import has_background, kernel_file
from ..io.shapes import Shape
from ..psf.shapes import check_kernel_size
from . import console

COSTLY_KERNEL_VALUES = 2**20


class Shared:
    """A shape that is costly to build waits until a picture is seen to be large enough for it."""

    def __init__(self, settings: Namespace) -> None:
        self._sources, self._background = settings.kernel or [], settings.kernel_background
        self._kernels: dict[str, Picture] = {}
        self._costly: dict[str, list[int]] = {}
        for source in self._sources:
            size = [] if kernel_file(source) else Shape.parse(source).least_size()
            if math.prod(size) > COSTLY_KERNEL_VALUES:
                check_kernel_size(size)
                self._costly[source] = size
            else:
                self._kernels[source] = _read_kernel(source, self._background)
        if not self._costly:
            _ = self.kernel  # so that kernels which do not go together are refused now
        self.mask = _read_map(settings.mask) > 0 if settings.mask else None
        self.edge_weights = _read_map(settings.edge_weights) if settings.edge_weights else None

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
    def kernel(self) -> Picture | None:
        kernels = [self._kernels.get(source) or read_kernel(source) for source in self._sources]
        return _by_channel(kernels) if len(kernels) > 1 else next(iter(kernels), None)


def _read_kernel(source: str, background: float | str) -> Picture:
    kernel = read_kernel(source, background=background)
    if not background and kernel_file(source) and has_background(kernel.pixels):
        console.warn(f"{source}: much of the kernel is a level background; try --kernel-background auto")
    return kernel


def _by_channel(kernels: list[Picture]) -> Picture:
    if len({kernel.pixels.ndim for kernel in kernels}) > 1 or any(
        kernel.axes[0] == "S" for kernel in kernels
    ):
        raise ValueError("kernels for single channels must be grey, and either all 2-D or all 3-D")
    size = np.max([kernel.pixels.shape for kernel in kernels], axis=0)
    padded = []
    for kernel in kernels:
        before = size // 2 - np.array(kernel.pixels.shape) // 2
        padded.append(
            np.pad(kernel.pixels, list(zip(before, size - kernel.pixels.shape - before, strict=True)))
        )
    return Picture(np.stack(padded), "S" + "ZYX"[-len(size) :])


def _read_map(path: Path) -> np.ndarray:
    picture = read_image(path)
    values = picture.colour
    if "S" in picture.axes and not np.ptp(values, axis=picture.axes.index("S")).any():
        values = values.take(0, axis=picture.axes.index("S"))
    return np.divide(values, picture.scale, dtype=np.float32)
