"""Pixels that do not show the scene: hot, dead and struck ones, and the zeros round a registered frame."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from ..core.checks import readable
from ..core.options import Model
from ..formulations.building import CheckedData, read_data
from ..formulations.measurement import with_missing_as_nan
from ..operators import LinearOperator
from ..operators.padding import crop, pad

SIGMAS = 6.0
"""How far a bad pixel lies past all that the PSF allows, in standard deviations of the noise around it."""
LEEWAY = 3.0
"""How many times more peaked than the PSF a real source may be."""
NOISE_REACH, RELIEF_REACH = 5, 2
"""In pixels: how far around a pixel its noise is measured, and the height of the source that it lies on."""
GEOMETRIC_MEAN = 0.53
"""How far white noise lies from its 3 x 3 median, where it does at all, in standard deviations."""
CHUNK = 2**18
"""The pixels that are searched at a time, for the cache's sake."""


def read_screened(b: Tensor, operator: LinearOperator, model: Model, **how: bool) -> CheckedData:
    """`read_data`, with the bad pixels missing if the model asks for that. Only a blur tells them."""
    form = operator.as_convolution(b) if model.bad_pixels else None
    if form is None or form.sampling is not None or b.is_complex():
        return read_data(b, operator, model, **how)
    bad, empty = find_bad_pixels(with_missing_as_nan(b, model), form.kernel)
    screened = b if readable(b) and not bad.any() else b.masked_fill(bad, torch.nan)
    return replace(read_data(screened, operator, model, **how), bad=bad, empty=empty)


def find_bad_pixels(b: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """All bad pixels of a batch, and those of empty borders. NaN is missing."""
    empty = find_empty_borders(b)
    return find_spikes(b.masked_fill(empty, torch.nan), kernel) | empty, empty


def find_spikes(b: Tensor, kernel: Tensor) -> Tensor:
    """Where a batch `b` is sharper than its PSF allows. NaN is missing. Only nearby pixels affect the answer.

    A 3 x 3 median removes a bad pixel, a clump of four or a thin track whole. Of a star or a bead it keeps a
    share that the PSF tells.
    """
    if min(b.shape[-2:]) < 3:
        return torch.zeros_like(b, dtype=torch.bool)
    planes = b.detach().flatten(0, -3)
    allowed = _allowed_spike(kernel.detach().to(b)).expand(*b.shape[:-2], 1, 1).flatten(0, -3)
    step = max(1, CHUNK // planes[0].numel())
    return torch.cat([*map(_spikes, planes.split(step), allowed.split(step))]).view(b.shape)


def find_empty_borders(b: Tensor) -> Tensor:
    """The zeros that reach in from the edges of each plane, where they are not just dark. NaN is missing."""
    zeros = b.flatten(0, -3) == 0
    if min(b.shape[-2:]) < 3 or (readable(b) and not (zeros[:, [0, -1]].any() or zeros[..., [0, -1]].any())):
        return torch.zeros_like(b, dtype=torch.bool)
    planes = b.detach().nan_to_num(0, 0, 0).flatten(0, -3)
    dark, border = planes == 0, torch.zeros_like(planes, dtype=torch.bool)
    for axis in (1, 2):
        lit = (~dark).cumsum(axis, dtype=torch.int32)
        border |= dark & ((lit == 0) | (lit == lit.narrow(axis, -1, 1)))
    rim, size = _with_neighbours(border) & ~dark, planes.abs()

    def count(chosen: Tensor) -> Tensor:
        return chosen.sum((1, 2), keepdim=True)

    quantum = size.masked_fill(dark, torch.inf).amin((1, 2), keepdim=True)
    typical = size.masked_fill(dark, torch.nan).flatten(1).nanmedian(1).values[:, None, None]
    inside, is_long = count(zeros & ~border), 2 * count(zeros & border) >= min(b.shape[-2:])
    is_alone = (inside == 0) | (is_long & (50 * inside < count(~dark)))
    # Light fades into real darkness, through single photons or ever smaller values.
    is_abrupt = 2 * count(rim & (size > typical / 4) & (size > quantum)) > count(rim)
    return (border & zeros & is_alone & is_abrupt).view(b.shape)


def _allowed_spike(kernel: Tensor) -> Tensor:
    """How far a source may rise above its median, over that median's height, for each kernel of a batch."""
    plane = kernel.amax(2) if kernel.ndim == 5 else kernel
    median = _median(pad(plane, [(1, 1)] * 2, "zeros")).flatten(2).amax(2)
    # Squared, which is the ratio for a source that lies between pixels.
    ratio = (plane.flatten(2).amax(2) / median.clamp_min(0)).square()
    return (LEEWAY * ratio - 1).view(*kernel.shape[:2], *(1,) * (kernel.ndim - 2))


def _spikes(planes: Tensor, allowed: Tensor) -> Tensor:
    # Missing pixels count as bright, as the core of a saturated star is.
    median = _median(pad(planes.nan_to_num(torch.inf, torch.inf, torch.inf), [(1, 1)] * 2, "reflect"))
    spike = (planes - median).nan_to_num(0, 0, 0)
    # A geometric mean, which no outlier sways. Without the zeros, so that a lone photon is typical.
    size = spike.abs()
    noise = (_box_sum(size.log().nan_to_num(neginf=0)) / _box_sum(size.sign())).exp() / GEOMETRIC_MEAN
    limit = SIGMAS * noise + allowed * (_relief(median, spike > 0) + noise / 4)
    # A strike's fainter pixels touch its bright ones.
    return (size > limit / 2) & _with_neighbours(size > limit)


def _median(x: Tensor) -> Tensor:
    """The median of each 3 x 3 block. With its columns sorted, that is the median of three candidates."""

    def three(x: Tensor, axis: int) -> list[Tensor]:
        return [x.narrow(axis, start, x.shape[axis] - 2) for start in range(3)]

    def middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return a.minimum(b).maximum(a.maximum(b).minimum(c))

    a, b, c = three(x, -2)
    low, high = three(a.minimum(b).minimum(c), -1), three(a.maximum(b).maximum(c), -1)
    return middle(
        low[0].maximum(low[1]).maximum(low[2]),
        middle(*three(middle(a, b, c), -1)),
        high[0].minimum(high[1]).minimum(high[2]),
    )


def _relief(x: Tensor, is_peak: Tensor) -> Tensor:
    """How far a pixel lies above, or else below, the mean of two opposite ones. A slope does not count."""
    padded, (height, width) = pad(x, [(RELIEF_REACH, RELIEF_REACH)] * 2, "reflect"), x.shape[1:]

    def shifted(down: int, across: int) -> Tensor:
        return crop(padded, (height, width), (RELIEF_REACH * (1 + down), RELIEF_REACH * (1 + across)))

    sums = [shifted(i, j) + shifted(-i, -j) for i, j in ((0, 1), (1, 0), (1, 1), (1, -1))]
    above, below = x - reduce(torch.minimum, sums) / 2, reduce(torch.maximum, sums) / 2 - x
    return above.where(is_peak, below).clamp_min(0)


def _with_neighbours(chosen: Tensor) -> Tensor:
    return _box_sum(chosen.float(), 1) > 0


def _box_sum(x: Tensor, reach: int = NOISE_REACH) -> Tensor:
    x = functional.pad(x, [reach] * 4)
    for axis in (1, 2):
        x = reduce(torch.add, x.unfold(axis, 2 * reach + 1, 1).unbind(-1))
    return x
