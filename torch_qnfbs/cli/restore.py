"""Restore one picture: from the file's units and axes to the solver's, and back."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..io import Picture
from ..options import MODEL_DEFAULTS
from ..solvers import ConvergenceWarning
from ..tiling.running import deblur_tiled
from .clipping import Clipping
from .kernels import Psf
from .layout import Layout, arrange, plain_layout
from .measurement import Detector, missing_values
from .options import GROUPS, OPTIONS
from .series import choose_mu
from .shared import Shared
from .storing import store
from .values import each_channel

APPLIED_HERE = ("mask", "saturation", "couple_channels", "device", "gain", "read_noise", "gamma")
"""Like the background, these reach the solver in another form, or only with their kind of noise."""
PASSED_ON = tuple(
    name
    for name in ("smoothing", "boundary", *MODEL_DEFAULTS, *(option.name for option in GROUPS["solver"]))
    if name in OPTIONS and name not in APPLIED_HERE
)
NEGLIGIBLE_WEIGHT = 1e-7


class Figures(NamedTuple):
    """Of the solves: a row for each page, and a column for each channel that is solved alone."""

    mu: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Restored:
    picture: Picture
    settings: Namespace
    psf: Psf | None
    figures: Figures
    clipping: Clipping = field(default_factory=Clipping)
    tiles: int = 1
    depth_axis: int | None = None
    missing_pixels: int = 0
    negative_counts: int = 0
    measured: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def is_unchanged(self) -> bool:
        return self.psf is not None and self.psf.is_none


def restore(
    picture: Picture,
    psf: Psf | None,
    shared: Shared,
    settings: Namespace,
    dtype: np.dtype,
    progress: Callable[[int, int], object],
    **running: Any,
) -> Restored:
    """`progress` and `running` are the options of `deblur_tiled` that concern devices, ranks and display."""
    if psf is not None and psf.is_none:
        return _unchanged(picture, psf, settings, dtype)
    layout, kernel = _arrange(picture, psf, settings)
    stored = layout.to_batch(picture.colour)
    b = _scaled(stored, picture)
    missing, blank = _mark_missing(b, stored, picture, layout, shared, settings)
    kernel = layout.kernel_batch(kernel if settings.boundary == "valid" else _without_empty_frame(kernel))
    common = {name: getattr(settings, name) for name in PASSED_ON} | running
    common |= {"bounds": _bounds(settings, picture), "spacing": _spacing(settings, picture, layout)}
    detector, groups = Detector(picture, layout, shared, settings), layout.groups
    mus, tiles = each_channel(settings.mu, layout.channel_count, "--mu"), [1]
    parts: list[np.ndarray] = []
    columns = []

    def on_tile(done: int, total: int) -> None:
        tiles.append(total * len(groups) // len(stored))
        progress(len(parts) * total + done, len(groups) * total)

    for group in groups:
        own = kernel if len(kernel) == 1 else kernel[group]
        if psf is not None and group.start in psf.unchanged and not layout.coupled:
            x, column = _left_alone(_scaled(stored[group], picture), own, settings)
        else:
            options = common | detector.describe(b[group], own, group)
            if shared.edge_weights is not None:
                options["edge_weights"] = layout.map_group(
                    shared.edge_weights, "image of edge weights", group
                )
            b[group][blank[group]] = 0
            x, column = _solve(b[group], own, mus[group.start], layout.series(picture.axes), options, on_tile)
        parts.append(x)
        columns.append(column)
    is_same = (
        dtype == stored.dtype and not missing and all(map(np.array_equal, parts, (b[one] for one in groups)))
    )
    del b, x

    result = Restored(
        picture,
        settings,
        psf,
        Figures(*np.stack(columns, -1)),
        tiles=max(tiles),
        depth_axis=layout.space[0] if len(layout.space) == 3 else None,
        missing_pixels=missing,
        negative_counts=detector.negative_counts,
        measured=detector.measured,
    )
    if is_same:  # 64-bit integers would not survive as floats
        return result
    x = parts.pop() if len(parts) == 1 else np.stack(parts, 1).reshape(-1, *parts[0].shape[1:])
    parts.clear()
    for page in np.flatnonzero(blank):
        x[page] = stored[page].mean(dtype=np.float64) / picture.scale
    restored, clipping = store(x, picture, layout, dtype)
    return replace(result, picture=restored, clipping=clipping)


def _solve(
    b: np.ndarray, kernel: np.ndarray, mu: Any, series: np.ndarray, options: dict[str, Any], progress: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The images, and a row for each of `Figures`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the closing line says it
        mu = choose_mu(b, kernel, series, options) if mu == "auto" else mu
        options = options if isinstance(mu, str) else options | {"smoothing": 1.0}
        solution: Any = deblur_tiled(b, kernel, mu, progress=progress, **options)
    if not np.isfinite([solution.x.min(), solution.x.max()]).all():
        raise ValueError("the solver diverged; try --method auto and --metric auto")
    return solution.x, np.array([getattr(solution, name).tolist() for name in Figures._fields])


def _left_alone(b: np.ndarray, kernel: np.ndarray, settings: Namespace) -> tuple[np.ndarray, np.ndarray]:
    if settings.boundary == "valid":
        b = np.pad(b, [(0, 0), (0, 0), *(((n - 1) // 2, n // 2) for n in kernel.shape[2:])], "edge")
    return b, np.zeros((len(Figures._fields), len(b)))


def _arrange(picture: Picture, psf: Psf | None, settings: Namespace) -> tuple[Layout, np.ndarray]:
    """As `arrange`. Channels with their own mu or gain are solved apart."""
    coupled = settings.couple_channels
    for name in ("mu", "gain"):
        if isinstance(getattr(settings, name), list):
            if coupled and "couple_channels" in settings.stated:
                raise ValueError(f"coupled channels share one --{name}; give one, or --no-couple-channels")
            coupled = False
    return arrange(picture, psf.picture if psf else None, volume=settings.volume, coupled=coupled)


def _unchanged(picture: Picture, psf: Psf, settings: Namespace, dtype: np.dtype) -> Restored:
    result = Restored(picture, settings, psf, Figures(*np.zeros((4, 1, 1))))
    if dtype == picture.pixels.dtype:
        return result
    layout = plain_layout(picture, volume=False)
    converted, clipping = store(_scaled(layout.to_batch(picture.colour), picture), picture, layout, dtype)
    return replace(result, picture=converted, clipping=clipping)


def _scaled(stored: np.ndarray, picture: Picture) -> np.ndarray:
    # Single precision holds 16-bit integers exactly, but not wider ones.
    return np.divide(stored, picture.scale, dtype=np.promote_types(stored.dtype, np.float32), order="C")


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
    missing = missing_values(stored, picture, layout, shared, settings.saturation)
    blank = np.asarray(missing.reshape(len(b), -1).all(1))
    if blank.all() and ((absent := picture.absent) is None or not absent.all()):
        raise ValueError(
            "no pixel is left: all are masked, not finite, or at or above --saturation (in counts)"
        )
    b[missing] = np.nan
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
