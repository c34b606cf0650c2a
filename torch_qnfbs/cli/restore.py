"""Restore one picture: from the file's units and axes to the solver's, and back."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..imaging.restore import Restoration
from ..io import Picture
from ..solvers import ConvergenceWarning
from ..tiling.running import deblur_tiled
from .clipping import Clipping
from .layout import Layout, arrange
from .shared import Shared
from .storing import store

PASSED_ON = (
    *("mu", "smoothing", "boundary", "noise", "regularizer"),
    *("method", "metric", "tol", "max_iter", "fused"),
    *("tile", "overlap", "memory"),
)
NEGLIGIBLE_WEIGHT = 1e-7


@dataclass(frozen=True)
class Restored:
    picture: Picture
    solution: Restoration
    missing_pixels: int
    clipping: Clipping


def restore(
    picture: Picture, shared: Shared, settings: Namespace, dtype: np.dtype, **running: Any
) -> Restored:
    """`running` holds the options of `deblur_tiled` that concern devices, ranks and progress."""
    layout, kernel = arrange(picture, shared.kernel, volume=settings.volume, coupled=settings.couple_channels)
    stored = layout.to_batch(picture.colour)
    # Single precision holds 16-bit integers exactly, but not wider ones.
    b = np.divide(stored, picture.scale, dtype=np.promote_types(stored.dtype, np.float32), order="C")
    missing, blank = _mark_missing(b, stored, picture, layout, shared, settings)
    options = {name: getattr(settings, name) for name in PASSED_ON}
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
        return Restored(picture, replace(solution, x=None), missing, Clipping())
    del b
    for page in blank:
        solution.x[page] = stored[page].mean(dtype=np.float64) / picture.scale
    restored, clipping = store(solution.x, picture, layout, dtype)
    return Restored(restored, replace(solution, x=None), missing, clipping)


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
    if (absent := picture.absent) is not None:
        missing |= layout.to_batch(absent)
    blank = np.flatnonzero(missing.reshape(len(b), -1).all(1))
    if len(blank) == len(b) and (absent is None or not absent.all()):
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
    if (
        picture.axes[layout.space[-2]] == "Z"
        and len(voxel := settings.spacing or picture.voxel_size or ()) == 3
    ):
        sizes = voxel[::2]  # an XZ scan
    if sizes is None:
        return None
    if len(sizes) < dims:
        raise ValueError("a volume needs three sizes for --spacing: Z Y X")
    return [size / sizes[-1] for size in sizes[-dims:]]
