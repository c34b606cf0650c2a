"""Restore one picture: from the file's units and axes to the solver's, and back."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..imaging.tiling import deblur_tiled
from ..io import Picture, read_image, read_kernel
from ..io.kernel import has_background, kernel_file
from ..io.picture import cast
from ..solvers import ConvergenceWarning, Solution
from . import console
from .layout import Layout, arrange

PASSED_ON = (
    "mu",
    "smoothing",
    "boundary",
    "noise",
    "regularizer",
    "method",
    "metric",
    "tol",
    "max_iter",
    "fused",
)
PASSED_ON_TO_TILES = ("tile", "overlap", "memory")
NEGLIGIBLE_WEIGHT = 1e-7
LARGEST_UNIT_VALUE = 2.0  # floats that stay within this are taken to run from 0 to 1


@dataclass(frozen=True)
class Shared:
    """What all files of a run have in common, read once."""

    kernel: Picture | None
    mask: np.ndarray | None
    edge_weights: np.ndarray | None


@dataclass(frozen=True)
class Restored:
    picture: Picture
    solution: Solution
    missing_pixels: int
    clipped_values: int
    gain: float
    """The output's stored values per stored value of the input."""


def read_shared(settings: Namespace) -> Shared:
    kernel = _read_kernels(settings.kernel, settings.kernel_background) if settings.kernel else None
    mask = _read_map(settings.mask) > 0 if settings.mask else None
    return Shared(kernel, mask, _read_map(settings.edge_weights) if settings.edge_weights else None)


def restore(
    picture: Picture, shared: Shared, settings: Namespace, dtype: np.dtype, **running: Any
) -> Restored:
    """`running` holds the options of `deblur_tiled` that concern devices, ranks and progress."""
    layout, kernel = arrange(picture, shared.kernel, volume=settings.volume, coupled=settings.couple_channels)
    stored = layout.to_batch(picture.colour)
    # Single precision holds 16-bit integers exactly, but not wider ones.
    b = np.divide(stored, picture.scale, dtype=np.promote_types(stored.dtype, np.float32), order="C")
    missing, blank = _mark_missing(b, stored, picture, layout, shared, settings)
    options = {name: getattr(settings, name) for name in PASSED_ON + PASSED_ON_TO_TILES}
    if shared.edge_weights is not None:
        options["edge_weights"] = layout.map_batch(shared.edge_weights, "image of edge weights")
    if settings.boundary != "valid":
        kernel = _without_empty_frame(kernel)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the closing line says it
        solution = deblur_tiled(
            b,
            layout.kernel_batch(kernel),
            bounds=_bounds(settings, picture),
            gain=settings.gain / picture.scale,
            background=settings.background / picture.scale,
            spacing=_spacing(settings, picture, layout),
            **options,
            **running,
        )
    if not np.isfinite([solution.x.min(), solution.x.max()]).all():
        raise ValueError("the solver diverged; try --method auto and --metric auto")
    if dtype == stored.dtype and np.array_equal(solution.x, b):  # 64-bit integers would not survive as floats
        return Restored(picture, replace(solution, x=None), missing, 0, 1.0)
    del b
    for page in blank:
        solution.x[page] = stored[page].mean(dtype=np.float64) / picture.scale
    gain = _gain(picture, dtype)
    maximum = picture.maximum if dtype == stored.dtype else None
    values, clipped = _store(solution.x, picture.scale * gain, dtype, maximum)
    pixels = _with_alpha(layout.from_batch(values), picture, gain)
    restored = replace(picture, pixels=pixels, maximum=maximum)
    return Restored(restored, replace(solution, x=None), missing, clipped, gain)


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


def _without_empty_frame(kernel: np.ndarray) -> np.ndarray:
    """Crop a small kernel out of a large canvas that holds nothing above rounding. Its centre stays."""
    for axis in range(1, kernel.ndim):
        taps = kernel.shape[axis]
        weights = np.abs(np.moveaxis(kernel, axis, 0)).reshape(taps, -1).sum(1)
        reach = np.abs(np.flatnonzero(weights > NEGLIGIBLE_WEIGHT / taps) - taps // 2).max()
        if taps > 4 * reach + 16:
            kernel = kernel.take(range(taps // 2 - reach, taps // 2 + reach + 1), axis)
    return kernel


def _mark_missing(
    b: np.ndarray, stored: np.ndarray, picture: Picture, layout: Layout, shared: Shared, settings: Namespace
) -> tuple[int, np.ndarray]:
    """Set the missing values of `b` to NaN. Returns how many pixels have any, and the pages with no data."""
    missing = ~np.isfinite(b)
    if settings.saturation == "max":
        if stored.dtype.kind != "f":
            missing |= stored >= (picture.maximum or np.iinfo(stored.dtype).max)
    elif settings.saturation is not None:
        missing |= stored >= settings.saturation
    if shared.mask is not None:
        missing |= ~layout.map_batch(shared.mask, "mask")
    blank = np.flatnonzero(missing.reshape(len(b), -1).all(1))
    if len(blank) == len(b):
        raise ValueError(
            "no pixel is left: all are masked, not finite, or at or above --saturation (in counts)"
        )
    b[missing] = np.nan
    b[blank] = 0
    return int(np.count_nonzero(missing.any(1))), blank


def _bounds(settings: Namespace, picture: Picture) -> tuple[float | None, float | None] | None:
    if settings.bounds is None:
        return None
    low, high = settings.bounds
    if picture.scale > 1 and any(bound is not None and 2 <= abs(bound) < np.inf for bound in (low, high)):
        raise ValueError(
            f"--bounds are on the scale where 1 is the stored value {picture.scale}; divide by that"
        )
    return low, high


def _spacing(settings: Namespace, picture: Picture, layout: Layout) -> list[float] | None:
    """In units of the pixel's width, so that mu means the same whatever the file's unit."""
    dims = len(layout.space)
    sizes = settings.spacing or (picture.voxel_size if dims == 3 else None)
    if sizes is None:
        return None
    if len(sizes) < dims:
        raise ValueError("a volume needs three sizes for --spacing: Z Y X")
    return [size / sizes[-1] for size in sizes[-dims:]]


def _gain(picture: Picture, dtype: np.dtype) -> float:
    """White stays white between depths of an image. Counts and measurements keep their values."""
    if dtype == picture.pixels.dtype or dtype.kind == "f":
        return 1.0
    if picture.pixels.dtype.kind == "f":
        scaled = (
            np.abs(picture.pixels).max(initial=0, where=np.isfinite(picture.pixels)) <= LARGEST_UNIT_VALUE
        )
    else:
        scaled = picture.pixels.dtype.name in ("uint8", "uint16")
    return np.iinfo(dtype).max / picture.scale if scaled and dtype.name in ("uint8", "uint16") else 1.0


def _store(x: np.ndarray, scale: float, dtype: np.dtype, maximum: int | None) -> tuple[np.ndarray, int]:
    """`scale * x` in `dtype`, and how many values did not fit. Plane by plane, to spare memory."""
    stored, clipped = np.empty(x.shape, dtype), 0
    for plane in np.ndindex(x.shape[:-2]):
        values = x[plane] * scale
        stored[plane] = cast(values, dtype, maximum)
        if dtype.kind != "f":
            clipped += int(np.count_nonzero(np.abs(values - stored[plane]) > 1))
    return stored, clipped


def _with_alpha(colour: np.ndarray, picture: Picture, gain: float) -> np.ndarray:
    if not picture.alpha:
        return colour
    axis = picture.axes.index("S")
    alpha = np.split(picture.pixels, [-picture.alpha], axis)[1]
    if alpha.dtype != colour.dtype:
        alpha = cast(alpha * np.float64(gain), colour.dtype)
    growth = np.subtract(colour.shape, picture.colour.shape)  # with the "valid" boundary
    alpha = np.pad(alpha, [(more // 2, more - more // 2) for more in growth], mode="edge")
    return np.concatenate([colour, alpha], axis)
