"""The kernel, the mask and the edge weights, which all files of a run share."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..io import Picture, read_image, read_kernel
from ..io.kernel import has_background, kernel_file
from . import console


@dataclass(frozen=True)
class Shared:
    kernel: Picture | None
    mask: np.ndarray | None
    edge_weights: np.ndarray | None


def read_shared(settings: Namespace) -> Shared:
    kernel = _read_kernels(settings.kernel, settings.kernel_background) if settings.kernel else None
    mask = _read_map(settings.mask) > 0 if settings.mask else None
    return Shared(kernel, mask, _read_map(settings.edge_weights) if settings.edge_weights else None)


def _read_kernels(sources: list[str], background: float | str) -> Picture:
    kernels = [read_kernel(source, background=background) for source in sources]
    for source, kernel in zip(sources, kernels, strict=True):
        if not background and kernel_file(source) and has_background(kernel.pixels):
            console.warn(f"{source}: much of the kernel is a level background; try --kernel-background auto")
    if len(kernels) == 1:
        return kernels[0]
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
