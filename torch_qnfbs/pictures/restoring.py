"""Solve a calibrated picture, and bring the result back to the picture's own axes and type."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..calibration import Measures
from ..core.lazy import LazyArray, blocks, extended, stack
from ..core.process_group import ProcessGroup
from ..imaging.check import Check
from ..io import Picture
from ..tiling.planning import Limits
from ..tiling.problem import FACTS
from ..tiling.running import Solved
from .blending import blended, region_share
from .calibrating import Calibrated
from .calibration import Calibration
from .checking import check_group
from .clipping import Clipping
from .floats import crop_picture, stored_values
from .groups import Arrangement
from .options import Options
from .progress import Meter, OnProgress
from .solving import Group, solve_group
from .storing import fits_in_type, output_type, store
from .streaming import solver_memory
from .subject import stated_curve, subject_of


class Figures(NamedTuple):
    """The solves' figures: a row for each page, and a column for each group of channels."""

    mu: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """One restored picture."""

    picture: Picture
    calibration: Calibration
    figures: Figures
    clipping: Clipping = field(default_factory=Clipping)
    """What the output's type could not hold. A lazy picture adds to it as its pixels are read."""
    tiles: int = 1
    resumed_tiles: int = 0
    depth_axis: int | None = None
    missing_pixels: int = 0
    bad_pixels: int = 0
    negative_counts: int = 0
    has_open_curve: bool = False
    left_sharp: float = 0.0
    """The share of the picture that the kernel does not fit."""
    checks: tuple[Check | None, ...] = ()
    """The result of `check=True` for each channel."""
    is_widened: bool = False
    """Whether it became floats because the input's type could not hold it."""

    @property
    def is_unchanged(self) -> bool:
        return not self.calibration.channels

    @property
    def target_fwhm(self) -> list[float]:
        """For "clean": the width of each channel's PSF in the result, in pixels."""
        found = [one.measures[0].target_fwhm for one in self.calibration.channels if one.measures]
        return [widths[i % len(widths)] for i, widths in enumerate(found) if widths]


def solve_picture(
    calibrated: Calibrated,
    dtypes: Sequence[str],
    processes: ProcessGroup,
    progress: OnProgress | None = None,
    folder: Path | None = None,
) -> Outcome:
    """Solve the picture, and measure nothing. `dtypes` are the types that the output can have.

    If the tiles wait in a `folder`, the result's pixels are lazy, and need that folder.
    """
    picture, calibration, blurred = calibrated
    if not calibration.channels:
        outcome = Outcome(picture, calibration, Figures(*np.zeros((4, 1, 1))))
        is_same = output_type(picture, calibration.options.dtype, dtypes) == picture.pixels.dtype
        return outcome if is_same else _stored(outcome, stored_values(picture), dtypes, folder)
    options, arranged = calibration.options, Arrangement(picture, calibration.psf, calibration.options)
    layout, solves = arranged.layout, []
    checks: list[Check | None] = []
    limits = Limits(options.tile, options.overlap, solver_memory(options, picture))
    for number, rows in enumerate(layout.groups):
        channels = [calibration.channels[i] for i in arranged.channels_of(rows)]
        group, meter = arranged.group(rows, channels), Meter(progress, options, len(layout.groups), number)
        if arranged.is_left_alone(rows):
            solves.append(_unchanged_group(group))
            checks += [None] * options.check
            continue
        measures, on_iteration = _for_each_page(channels[0].measures, group), progress and meter.on_iteration
        solves.append(solve_group(group, measures, limits, processes, meter.on_tile, on_iteration, folder))
        if solves[-1].facts["not_finite"].any():
            raise ValueError(f"the solver diverged; {_divergence_advice(options)}")
        checks += check_group(group, measures, processes) if options.check else []
    _require_data(solves, picture)

    def total(name: str) -> int:
        return sum(int(one.facts[name].sum()) for one in solves)

    outcome = Outcome(
        picture,
        calibration,
        Figures(*np.stack([_figures(one) for one in solves], -1)),
        tiles=max(one.facts.shape[1] for one in solves),
        resumed_tiles=sum(one.resumed for one in solves),
        depth_axis=layout.space[0] if len(layout.space) == 3 else None,
        missing_pixels=total("missing"),
        bad_pixels=total("bad"),
        checks=tuple(checks),
        negative_counts=total("negative") * (options.noise == "poisson" and options.regularizer != "clean"),
        has_open_curve=options.noise == "camera" and stated_curve(picture, options) is None,
    )
    x = stack([one.x.numpy() if isinstance(one.x, torch.Tensor) else one.x for one in solves])
    x = x.transpose([1, 0, *range(2, x.ndim)]).reshape(-1, *x.shape[2:])
    x = LazyArray.of(layout.from_batch(x))
    if options.only_region and options.region and calibration.psf:
        x = blended(x, picture, region_share(picture, options.region, calibration.psf))
    elif blurred is not None:
        x = blended(x, picture, LazyArray.of(blurred))
        outcome = replace(outcome, left_sharp=1 - float(blurred.mean()))
    return _stored(outcome, x, dtypes, folder)


def _for_each_page(measures: tuple[Measures, ...], group: Group) -> list[Measures]:
    if len(measures) in (1, len(group.series)):
        return list(measures) * (len(group.series) // len(measures))
    return [measures[number] for number in group.series]


def _divergence_advice(options: Options) -> str:
    stated = [f"`{name}='auto'`" for name in ("method", "metric") if getattr(options, name) != "auto"]
    return f"try {' and '.join(stated)}" if stated else "try a larger `mu=`, and check the kernel"


def _require_data(solves: list[Solved], picture: Picture) -> None:
    """Refuse a picture with no pixel to go on, unless its file marks them all as no data."""
    if all(np.isnan(one.facts["mu"]).all() for one in solves):
        marks = (crop_picture(picture, block).absent for block in blocks(picture.colour.shape))
        if not all(absent is not None and absent.all() for absent in marks):
            raise ValueError(
                "no pixel is left: all are masked, not finite, or at or above `saturation=` (in counts)"
            )


def _figures(solved: Solved) -> Figures:
    figures = Figures(*(np.array(solved.of_samples(name)) for name in Figures._fields))
    is_blank = np.isnan(figures.mu)
    figures.mu[is_blank] = 0 if is_blank.all() else np.median(figures.mu[~is_blank])
    return figures


def _unchanged_group(group: Group) -> Solved:
    b = group.stored
    if group.options.boundary == "valid":
        b = extended(b, [(0, 0), (0, 0), *(((n - 1) // 2, n // 2) for n in group.kernel.shape[2:])])
    return Solved(b, np.zeros((len(b), 1), FACTS), resumed=0)


def _stored(outcome: Outcome, x: LazyArray, dtypes: Sequence[str], folder: Path | None) -> Outcome:
    old, options = outcome.picture, outcome.calibration.options
    dtype, clipping = output_type(old, options.dtype, dtypes), Clipping.of(old)
    is_measurement = (options.preset or subject_of(old, options)) != "photo" and not clipping.is_photograph
    may_widen = options.dtype == "auto" and dtype.kind != "f" and "float32" in dtypes
    if is_widened := may_widen and is_measurement and not fits_in_type(x, old):
        dtype = np.promote_types(dtype, np.float32)
    new: Any = store(x, old, dtype, clipping)
    picture = new if folder else replace(new, pixels=new.pixels.load())
    return replace(outcome, picture=picture, clipping=clipping, is_widened=is_widened)
