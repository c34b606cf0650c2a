"""What an image tells of its detector: the background, the gain and the read noise.

Each function takes one channel, `(H, W)` or `(D, H, W)`. NaN and infinite pixels are left out.
"""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..core.checks import as_real_tensor
from .cells import cut_cells

CELL = 8
"""The side of the squares whose mean and noise are measured."""
MOST_PIXELS = 2**24
DARKEST = 0.02
"""The share of the cells from which the search for the background starts."""
PLATEAU = 0.05
"""The share of the cells that an empty part must fill."""
NOTABLE = 0.05
"""A background below this share of the mean takes little from the scene, even if it is wrong."""
DIFFERENCES = 3
"""Their order along each axis. A blurred scene leaves next to nothing in them."""


class Detector(NamedTuple):
    """A pixel of value `v` has the variance `gain * (v - offset) + read_noise**2`, in the image's units."""

    gain: float
    read_noise: float
    offset: float


def estimate_background(image: Any) -> float:
    """The level of the darkest part of the image: the camera's offset plus any even glow, or the sky.

    It warns if no part of the image is empty, since that level then holds some of the scene.
    """
    planes = _some_planes(_as_planes(image))
    level = _dark_level(planes)
    if level > NOTABLE * planes.nanmean() and not _is_plateau(planes, level):
        warnings.warn(
            "no part of the image is evenly dark, so the measured background may hold some of the scene's "
            "light; if you know the camera's offset, give it as the background",
            stacklevel=2,
        )
    return level


def background_map(image: Any, size: int = 64) -> Tensor:
    """A smooth background `(H, W)`, which all planes share. Objects narrower than `size` stay out of it."""
    from scipy import interpolate, ndimage

    if not size >= 2 * CELL:
        raise ValueError(f"the size of a background's mesh must be at least {2 * CELL} pixels, not {size}")
    planes = _some_planes(_as_planes(image))
    edges = [np.linspace(0, n, max(round(n / size), 1) + 1).round().astype(int) for n in planes.shape[1:]]
    rows, columns = ([slice(*pair) for pair in itertools.pairwise(e)] for e in edges)
    down, across = (
        interpolate.make_interp_spline((e[:-1] + e[1:] - 1) / 2, np.eye(len(e) - 1), min(len(e) - 2, 1))(
            np.arange(e[-1])
        )
        for e in edges
    )
    mesh = np.zeros((len(rows), len(columns)))
    surface = planes.new_zeros(planes.shape[1:])
    # On a slope, the darkest part of a square lies below its middle. Later rounds see the slope removed.
    for _ in range(3):
        rest = planes - surface
        mesh += [[_dark_level(rest[:, r, c]) for c in columns] for r in rows]
        nearest = ndimage.distance_transform_edt(np.isnan(mesh), return_distances=False, return_indices=True)
        extended = np.pad(mesh[tuple(nearest)], 1, "reflect", reflect_type="odd")
        mesh = ndimage.median_filter(extended, 3)[1:-1, 1:-1]
        surface = torch.from_numpy(down @ mesh @ across.T).to(planes)
    return surface


def estimate_detector(image: Any, offset: float | None = None) -> Detector:
    """Fit a line to the noise's variance against the brightness. Its slope is the gain, in units per photon.

    One image cannot tell an offset from read noise: they move the line opposite ways. Unless `offset` is
    given, one of the two comes back as 0, and the variance is right all the same.
    """
    planes = _some_planes(_as_planes(image))
    if min(planes.shape[1:]) < CELL + DIFFERENCES:
        raise ValueError(f"an image of shape {tuple(planes.shape[1:])} is too small to show its noise")
    planes = torch.where(planes < planes.nan_to_num(-math.inf).max(), planes, math.nan)  # may be clipped
    level, variance = (values.flatten().cpu().double() for values in _level_and_variance(planes))
    usable = variance > 0
    if usable.sum() < 4:
        raise ValueError("the image shows no noise, so its gain cannot be measured")
    slope, intercept = _fit_line(level[usable], variance[usable])
    offset = max(-intercept / slope, 0.0) if offset is None else offset
    return Detector(slope, math.sqrt(max(round(intercept / slope + offset, 9) * slope, 0.0)), offset)


def _as_planes(image: Any) -> Tensor:
    image = as_real_tensor(image, "the image").detach()
    if image.ndim not in (2, 3) or image.numel() == 0:
        raise ValueError(f"expected one channel, (H, W) or (D, H, W); got shape {tuple(image.shape)}")
    return image.reshape(-1, *image.shape[-2:])


def _some_planes(planes: Tensor) -> Tensor:
    planes = planes[:: math.ceil(planes.numel() / MOST_PIXELS)]
    if not planes.isfinite().any():
        raise ValueError("the image has no measured pixels: all are NaN or infinite")
    measured = planes.isfinite()
    # A lowest value that lies far below all others is padding, as from a registration.
    lowest = planes[measured].min()
    if len(rest := planes[measured & (planes > lowest)]):
        low, less_low = rest[:: 1 + len(rest) // 2**16].quantile(rest.new_tensor([0.01, 0.1]))
        if 0 < 1.5 * (less_low - low) < low - lowest:
            measured &= planes > lowest
    return torch.where(measured, planes, math.nan)


def _dark_level(planes: Tensor) -> float:
    """The middle of the lowest cluster of the cells' means. NaN if nothing was measured."""
    cells = cut_cells(planes, CELL).flatten(0, 2)
    means = cells.nanmean(1)
    spreads = (cells - means[:, None]).square().nanmean(1).sqrt()
    if means.isnan().all():
        return math.nan
    level = means.nanquantile(DARKEST, interpolation="higher")
    noise = spreads[means <= level].median() / math.sqrt(cells.shape[1])
    for _ in range(5):
        level = means[means <= level + 2.5 * noise].median()
    return level.item()


def _is_plateau(planes: Tensor, level: float) -> bool:
    """Whether many cells lie at this level, within the noise, and fewer just above it."""
    cells = cut_cells(planes, CELL).flatten(0, 2)
    heights = cells.nanmean(1) - level
    darkest = cells[heights <= 0]
    noise = (darkest.diff(2).square().nanmean() / 6).sqrt()
    reach = torch.maximum(noise / 2, 0.01 * heights.nanmean())
    at, above = ((heights - step * reach).abs() <= reach for step in (0, 2))
    return not at.sum() < max(PLATEAU * heights.isfinite().sum(), above.sum())


def _level_and_variance(planes: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's level and variance. The level weighs the pixels as the variance does."""
    taps = [math.comb(DIFFERENCES, i) ** 2 / math.comb(2 * DIFFERENCES, DIFFERENCES) for i in range(4)]
    level, detail = planes, planes
    for axis in (0, 1, 2) if len(planes) >= 4 * DIFFERENCES else (1, 2):
        detail = detail.diff(DIFFERENCES, axis) / math.sqrt(math.comb(2 * DIFFERENCES, DIFFERENCES))
        parts = [tap * level.narrow(axis, i, detail.shape[axis]) for i, tap in enumerate(taps)]
        level = sum(parts[1:], parts[0])
    return functional.avg_pool2d(level, CELL), functional.avg_pool2d(detail.square(), CELL)


def _fit_line(level: Tensor, variance: Tensor) -> tuple[float, float]:
    """Slope and intercept, with errors in proportion to the line. Cells far above it hold sharp detail."""
    centre, unit = level.median(), variance.median()
    design, variance = (
        torch.stack([(level - centre) / unit.sqrt(), torch.ones_like(level)], 1),
        variance / unit,
    )
    line = through_zero = torch.stack(
        [unit.sqrt() / centre.abs().clamp_min(unit.sqrt()), torch.ones_like(unit)]
    )
    # An even image shows no slope, so there the line stays through zero.
    pull = torch.diag(line.new_tensor([1e9 if design[:, 0].std() < 3 / CELL else 1e-9, 1e-9]))
    for _ in range(20):
        expected = (design @ line).clamp_min(0.05)
        weighted = design.T / (1 + (variance / expected / 4) ** 8) / expected.square()
        line = torch.linalg.solve(weighted @ design + pull, weighted @ variance + pull @ through_zero)
    slope = line[0].clamp_min(1e-3 * through_zero[0]) * unit.sqrt()
    return slope.item(), (line[1] * unit - slope * centre).item()
