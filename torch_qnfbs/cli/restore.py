"""Restore one picture: from the file's units and axes to the solver's, and back."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..imaging.exposure import find_exposures
from ..io import Picture
from ..io.stored import is_lazy
from ..lazy import LazyArray, blocks, extended, stack
from ..options import MODEL_DEFAULTS
from ..team import Team
from ..tiling.parts import FACTS, Whole
from ..tiling.planning import Limits
from ..tiling.running import Solved, solve_in_tiles, with_tensors
from .clipping import Clipping
from .excerpts import excerpt_values, some_windows, telling_region
from .floats import as_batch, crop, measured_batch
from .kernels import Psf
from .layout import Layout, arrange, plain_layout
from .measurement import Detector
from .options import GROUPS, OPTIONS
from .shared import Shared
from .storing import store
from .streaming import solver_memory
from .values import each_channel

APPLIED_HERE = ("mask", "saturation", "couple_channels", "gain", "read_noise", "gamma")
"""Like the background, these reach the solver in another form, or only with their kind of noise."""
PASSED_ON = tuple(
    name
    for name in ("smoothing", "boundary", *MODEL_DEFAULTS, *(option.name for option in GROUPS["solver"]))
    if name in OPTIONS and name not in (*APPLIED_HERE, "device", "memory", "tile", "overlap")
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
    """Of a lazy picture, as far as its pixels have been read."""
    tiles: int = 1
    resumed_tiles: int = 0
    depth_axis: int | None = None
    missing_pixels: int = 0
    negative_counts: int = 0
    measured: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def is_unchanged(self) -> bool:
        return self.psf is not None and self.psf.is_none


class Running(NamedTuple):
    """Who solves the tiles, who is told how far they are, and where they wait if not in memory."""

    team: Team
    on_tile: Callable[[int, int], object]
    on_iteration: Callable[[Any], object] | None
    folder: Path | None


def restore(
    picture: Picture, psf: Psf | None, shared: Shared, settings: Namespace, dtype: np.dtype, running: Running
) -> Restored:
    """If the tiles wait in a folder, the result's pixels are lazy, and need that folder."""
    if psf is not None and psf.is_none:
        result = Restored(picture, settings, psf, Figures(*np.zeros((4, 1, 1))))
        if dtype == picture.pixels.dtype:
            return result
        layout = plain_layout(picture, volume=False)
        return _with_pixels(result, as_batch(picture, layout), layout, dtype, running)
    layout, kernel = _arrange(picture, psf, settings)
    b, stored = measured_batch(picture, layout, shared, settings.saturation), as_batch(picture, layout)
    kernel = layout.kernel_batch(kernel if settings.boundary == "valid" else _without_empty_frame(kernel))
    common = {name: getattr(settings, name) for name in PASSED_ON} | {"callback": running.on_iteration}
    common |= {"bounds": _bounds(settings, picture), "spacing": _spacing(settings, picture, layout)}
    detector, groups = Detector(picture, layout, shared, settings), layout.groups
    mus = each_channel(settings.mu, layout.channel_count, "--mu")
    limits = Limits(settings.tile, settings.overlap, solver_memory(settings, picture))
    series = layout.series(picture.axes).tolist()
    solves: list[Solved] = []

    def on_tile(done: int, total: int) -> None:
        running.on_tile(len(solves) * total + done, len(groups) * total)

    for group in groups:
        own, mu = (kernel if len(kernel) == 1 else kernel[group]).astype(b.dtype), mus[group.start]
        if psf is not None and group.start in psf.unchanged and not layout.coupled:
            solves.append(_left_alone(stored[group], own, settings))
            continue
        options = common | {"mu": mu} | ({} if mu == "auto" else {"smoothing": 1.0})
        options |= _measurement(b[group], own, group, detector, running.team.device)
        if shared.edge_weights is not None:
            options["edge_weights"] = layout.map_group(shared.edge_weights, "image of edge weights", group)
        whole = Whole(
            b[group],
            torch.from_numpy(own),
            with_tensors(options),
            running.team.device,
            [{}] * len(b[group]),
            blank_level=partial(_mean_of_page, stored[group]),
        )
        solves.append(
            solve_in_tiles(whole, limits, running.team, on_tile, series=series, folder=running.folder)
        )
        if solves[-1].facts["not_finite"].any():
            raise ValueError("the solver diverged; try --method auto and --metric auto")
    _require_data(solves, picture)

    result = Restored(
        picture,
        settings,
        psf,
        Figures(*np.stack([_figures(one) for one in solves], -1)),
        tiles=max(one.facts.shape[1] for one in solves),
        resumed_tiles=sum(one.resumed for one in solves),
        depth_axis=layout.space[0] if len(layout.space) == 3 else None,
        missing_pixels=sum(int(one.facts["missing"].sum()) for one in solves),
        negative_counts=sum(int(one.facts["negative"].sum()) for one in solves)
        * (settings.noise == "poisson"),
        measured=detector.measured,
    )
    x = stack([one.x.numpy() if isinstance(one.x, torch.Tensor) else one.x for one in solves])
    x = x.transpose([1, 0, *range(2, x.ndim)]).reshape(-1, *x.shape[2:])
    return _with_pixels(result, x, layout, dtype, running)


def _measurement(
    b: LazyArray, kernel: np.ndarray, group: slice, detector: Detector, device: torch.device
) -> dict[str, Any]:
    """The options of the data term, which all pages and tiles share."""
    settings = detector.settings
    most = math.inf if detector.picture.mosaic else excerpt_values(settings)
    backgrounds = settings.background if isinstance(settings.background, list) else [settings.background]
    excerpt = some_windows(b, most, whole_planes="map" in backgrounds)
    options = detector.describe(excerpt, kernel, group)
    camera = {name: options[name] for name in ("gamma", "white") if name in options}
    taps = torch.from_numpy(kernel[:1]).to(device)
    exposures = find_exposures(torch.from_numpy(excerpt), taps, camera | {"noise": settings.noise})
    return options | max(exposures, key=lambda one: one.get("white", 0))


def _mean_of_page(stored: LazyArray, page: int) -> float:
    values = stored[page]
    return (
        sum(float(values.read(block).sum(dtype=np.float64)) for block in blocks(values.shape)) / values.size
    )


def _require_data(solves: list[Solved], picture: Picture) -> None:
    """A picture without any is a mistake, unless its file says so."""
    if all(np.isnan(one.facts["mu"]).all() for one in solves):
        marks = (crop(picture, block).absent for block in blocks(picture.colour.shape))
        if not all(absent is not None and absent.all() for absent in marks):
            raise ValueError(
                "no pixel is left: all are masked, not finite, or at or above --saturation (in counts)"
            )


def _figures(solved: Solved) -> Figures:
    figures = Figures(*(np.array(solved.of_samples(name)) for name in Figures._fields))
    is_blank = np.isnan(figures.mu)
    figures.mu[is_blank] = 0 if is_blank.all() else np.median(figures.mu[~is_blank])
    return figures


def _left_alone(b: LazyArray, kernel: np.ndarray, settings: Namespace) -> Solved:
    if settings.boundary == "valid":
        b = extended(b, [(0, 0), (0, 0), *(((n - 1) // 2, n // 2) for n in kernel.shape[2:])])
    return Solved(b, np.zeros((len(b), 1), FACTS), resumed=0)


def _with_pixels(
    result: Restored, x: LazyArray, layout: Layout, dtype: np.dtype, running: Running
) -> Restored:
    old = result.picture
    clipping = Clipping.of(
        crop(old, telling_region(old, excerpt_values(result.settings))) if is_lazy(old) else old
    )
    new: Any = store(x, old, layout, dtype, clipping)
    return replace(
        result, picture=new if running.folder else replace(new, pixels=new.pixels.load()), clipping=clipping
    )


def _arrange(picture: Picture, psf: Psf | None, settings: Namespace) -> tuple[Layout, np.ndarray]:
    """As `arrange`. Channels with their own mu or gain are solved apart."""
    coupled = settings.couple_channels
    for name in ("mu", "gain"):
        if isinstance(getattr(settings, name), list):
            if coupled and "couple_channels" in settings.stated:
                raise ValueError(f"coupled channels share one --{name}; give one, or --no-couple-channels")
            coupled = False
    return arrange(picture, psf.picture if psf else None, volume=settings.volume, coupled=coupled)


def _without_empty_frame(kernel: np.ndarray) -> np.ndarray:
    """Crop a small kernel out of a large canvas that holds nothing above rounding. Its centre stays."""
    for axis in range(1, kernel.ndim):
        taps = kernel.shape[axis]
        weights = np.abs(np.moveaxis(kernel, axis, 0)).reshape(taps, -1).sum(1)
        reach = np.abs(np.flatnonzero(weights > NEGLIGIBLE_WEIGHT / taps) - taps // 2).max()
        if taps > 4 * reach + 16:
            kernel = kernel.take(range(taps // 2 - reach, taps // 2 + reach + 1), axis)
    return kernel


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
