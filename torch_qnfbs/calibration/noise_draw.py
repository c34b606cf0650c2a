"""A second draw of a picture's noise: as strong as its own at each place, and as correlated.

It needs no gain, offset or read noise. Shifts, stacking and smoothing correlate noise along each axis
separately. So its correlation along one axis shows in the finest detail across that axis, where the blur has
left next to nothing of the scene.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..operators.padding import pad
from .cells import cut_cells

ORDER = 5
"""The order of the differences that hold the finest detail."""
LOW_ORDER = 2
"""The order for noise so correlated that higher ones would keep little but its rounding."""
CELL = 12
LAGS = 6
LEAST_CORRELATION = 0.08
"""A smaller correlation of neighbours is taken for none."""
MOST_SCENE = 0.6
"""The share of the finest detail that may be the scene's, for its correlation to count as the noise's."""


class Noise(NamedTuple):
    """Each has the shape of the picture, and is zero where that is missing."""

    draw: Tensor
    variance: Tensor
    even: Tensor
    """A draw with the same correlation and a variance of 1 everywhere."""


def draw_noise(b: Tensor, kernel: Tensor, deviation: Tensor | None = None) -> Noise:
    """For windows `(N, *size)` of one picture, with NaN where nothing was measured. It is always the same.

    `kernel` is `(1 or N, *taps)`. `deviation` is the noise's, if it is known to be white and even.
    """
    signs = torch.randint(2, b.shape, generator=torch.Generator().manual_seed(0)).mul_(2).sub_(1).to(b)
    measured = b.isfinite()
    if deviation is not None:
        return Noise(signs * deviation * measured, deviation.square() * measured, signs)
    correlations = {axis: lags for axis in range(1, b.ndim) if len(lags := _correlation(b, axis)) > 1}
    finest, gaps = _power(b, ORDER), b.flatten()[:: 1 + b.numel() // 2**16].sort().values.diff()
    roundings = finest.nanmedian() / (gaps.where(gaps > 0, math.nan).nanmedian().square() / 12)
    # White noise shows as a spectrum that levels off at its highest frequencies.
    has_white = roundings > 2 and _quiet_ratio(_power(b, 2 * ORDER), finest) > 0.3
    if has_white and _scenes_share(b, kernel) > MOST_SCENE:
        correlations = {}
    in_plane = any(axis >= b.ndim - 2 for axis in correlations)
    order = LOW_ORDER if in_plane and roundings < 10 else ORDER
    power = _power(b, order)
    if in_plane:
        # Of correlated noise, the differences along each axis keep only a share.
        across, down = (_differences(b, axis, order).square() for axis in (-1, -2))
        kept = [_quiet_ratio(power, one) for one in (across, down)]
        power = power / (kept[0] * kept[1]).nan_to_num(1).clamp(1e-8, 1)
    power = power.where(power.isfinite(), power.nanmean().nan_to_num(0))
    draws = torch.stack([signs * power.sqrt(), signs])
    for axis, lags in correlations.items():
        draws = _correlated(draws, lags, axis + 1)
    planes = power.reshape(-1, 1, *b.shape[-2:])
    variance = functional.avg_pool2d(planes, 7, 1, 3, count_include_pad=False).view(b.shape)
    return Noise(draws[0] * measured, variance * measured, draws[1])


def _differences(b: Tensor, axis: int, order: int) -> Tensor:
    """Scaled so that white noise keeps its variance, and mirrored at the ends to keep the shape."""
    if b.shape[axis] <= order:
        return b
    detail = b.diff(order, axis) / math.sqrt(math.comb(2 * order, order))
    return pad(detail, [(order // 2, order - order // 2)] + [(0, 0)] * (-1 - axis), "symmetric")


def _power(b: Tensor, order: int) -> Tensor:
    return _differences(_differences(b, -1, order), -2, order).square()


def _scenes_share(b: Tensor, kernel: Tensor) -> float:
    """The most that a scene can hold of the finest detail, as its spectrum does not rise with frequency."""
    kernel = pad(kernel, [(ORDER, ORDER)] * 2, "zeros")
    passed = _differences(kernel, -1, ORDER).square().sum() / kernel.square().sum()
    total, detail = cut_cells(b, CELL), cut_cells(_differences(b, -1, ORDER), CELL)
    variances = (total - total.nanmean(-1, keepdim=True)).square().nanmean(-1)
    return float(passed * (variances / detail.square().nanmean(-1)).nanquantile(0.25))


def _quiet_ratio(values: Tensor, power: Tensor) -> Tensor:
    """The typical ratio of the two in the cells with less power, which hold less of the scene."""
    values, power = (cut_cells(one, CELL).nanmean(-1) for one in (values, power))
    middle = power.where(power > 0, math.nan).nanmedian()
    return (values / power).where(power <= middle, math.nan).nanmedian()


def _correlation(b: Tensor, axis: int) -> list[float]:
    """The noise's correlation at lags 0, 1, ... along an axis, for as long as it is clear."""
    detail = _differences(b, -2 if axis == b.ndim - 1 else -1, ORDER)
    lags = [1.0]
    for lag in range(1, min(LAGS, b.shape[axis] // 4) + 1):
        first, second = (detail.narrow(axis, start, b.shape[axis] - lag) for start in (0, lag))
        share = float(_quiet_ratio(2 * first * second, first.square() + second.square()))
        if not share > LEAST_CORRELATION / lag:
            break
        lags.append(min(share, lags[-1]))
    return lags


def _correlated(white: Tensor, lags: list[float], axis: int) -> Tensor:
    length = white.shape[axis]
    angles = 2 * math.pi * torch.fft.rfftfreq(length, dtype=white.dtype, device=white.device)
    power = sum(2 * share * (lag * angles).cos() for lag, share in enumerate(lags)) - 1
    spectrum = torch.fft.rfft(white.movedim(axis, -1)) * torch.as_tensor(power).clamp_min(0).sqrt()
    return torch.fft.irfft(spectrum, length).movedim(-1, axis)
