"""Keep hot pixels and bright points out of a picture's statistics, which one of them could outweigh."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.tensor_tuples import per_sample, sample_mean
from ..operators.padding import pad

BULK = 0.02
"""The share of the pixels at either end that may be outliers."""
SAMPLES = 2048
NARROWEST = 1e-4
"""In the problem's units. A narrower bulk is a blank ground, and what stands on it is the picture."""
SPIKE = 40.0
"""A spike passes its neighbours by this many times the mean such excess: about 9 sigma of noise."""
FADE = {2: 2, 3: 1}
"""A quarter of the width, in pixels, over which the picture fades in around a bright point."""


class Ordinary(NamedTuple):
    values: Tensor
    """Hot pixels have a neighbour's value."""
    visible: Tensor | None
    """0 on bright points, rising smoothly to 1 around them. `None` if there are none."""
    contrast: Tensor
    """For each sample, about the standard deviation of the rest."""


def without_outliers(values: Tensor) -> Ordinary:
    """For patches `(B, count, C, *side)`."""
    low, high = _bulk(values)
    width = per_sample((high - low).flatten(1).amax(1), values)
    reach = torch.where(width > NARROWEST, width, torch.inf)
    values = _without_spikes(values, width > NARROWEST)
    contrast = torch.where(width > NARROWEST, width / 3.5, 1).flatten()
    axes = (1, *range(3, values.ndim))
    low, high = low - reach, high + reach
    if readable(values) and not ((values.amax(axes, True) > high) | (values.amin(axes, True) < low)).any():
        return Ordinary(values, None, contrast)
    within = values.clamp(low, high)
    return Ordinary(within, _fade_around((within != values).to(values.dtype)), contrast)


def _bulk(values: Tensor) -> tuple[Tensor, Tensor]:
    """The range of each channel's ordinary values."""
    flat = values.flatten(3)
    # An odd step, so that it does not keep to a few columns.
    some = flat[..., :: flat[0, :, 0].numel() // SAMPLES | 1].transpose(1, 2).flatten(2)
    count, shape = int(BULK * some.shape[2]) + 1, (len(values), 1, -1, *(1,) * (values.ndim - 3))
    low, high = (some.topk(count, largest=top).values[..., -1].view(shape) for top in (False, True))
    return low, high


def _without_spikes(values: Tensor, wanted: Tensor) -> Tensor:
    """No blur leaves a single pixel far outside the range of its neighbours in the plane."""
    if min(values.shape[-2:]) < 3:
        return values
    wide = pad(values, [(1, 1)] * 2, "circular")
    above, below, left, right = (
        wide[..., :-2, 1:-1],
        wide[..., 2:, 1:-1],
        wide[..., 1:-1, :-2],
        wide[..., 1:-1, 2:],
    )
    low, high = (
        above.minimum(below).minimum(left).minimum(right),
        above.maximum(below).maximum(left).maximum(right),
    )
    tame = values.clamp(low, high)
    excess = (values - tame).abs_()
    least = torch.where(wanted, SPIKE * per_sample(sample_mean(excess), values), torch.inf)
    excess = excess.sub_(high.sub_(low), alpha=2)
    if readable(values) and not (excess.flatten(1).amax(1) > least.flatten()).any():
        return values
    return torch.where(excess > least, tame, values)


def _fade_around(outliers: Tensor) -> Tensor:
    """A sharp hole would add fine detail of its own."""
    dims = outliers.ndim - 3
    step = FADE[dims]
    for axis in range(-dims, 0):
        outliers = _neighbourhoods(outliers, axis, 2 * step + 1).amax(0)
    for axis in 2 * [*range(-dims, 0)]:
        outliers = _neighbourhoods(outliers, axis, step).mean(0)
    return 1 - outliers


def _neighbourhoods(x: Tensor, axis: int, reach: int) -> Tensor:
    wide = pad(x, [(reach, reach)] + [(0, 0)] * (-1 - axis), "replicate")
    return torch.stack([wide.narrow(axis, start, x.shape[axis]) for start in range(2 * reach + 1)])
