"""The even level that lies under a picture of counts, if there is one, and a floor a little below it.

The image is solved for above the floor, and is taken to go on at the sky's level far past the frame. With a
floor at zero, a bright point would dig a dark ring into the sky, and levels below zero would be lost.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.options import read_bounds
from ..formulations.building import CheckedData
from ..regularizers.fisher import Fisher
from .cells import cut_cells
from .negative_counts import FEW

CELL = 12
SKY_SHARE = 0.1
"""The share of the cells that an even sky must fill."""
DEPTH = 3.0
"""How far below the sky the floor lies, in deviations of the noise."""
CELL_SCATTER, PIXEL_SCATTER = 0.6, 6.5
"""How far below the sky noise alone can take a cell or a pixel, in the same unit."""
RETREAT = 4.0
"""Anything darker is structure, which sharpening deepens. Both levels fall by this many times the excess."""


def needs_floor(data: CheckedData) -> bool:
    form = data.convolution
    return (
        isinstance(data.prior, Fisher) and form is not None and not form.sampling and form.boundary != "zeros"
    )


def with_floor(data: CheckedData, known: Tensor | None = None) -> CheckedData:
    """The data with its `levels`. Those `known` from elsewhere hold, unless they would cut its light off."""
    if not needs_floor(data):
        return data
    assert data.convolution is not None
    b, mask, weights, background, model = data.measurement
    factor = mask if weights is None else weights
    b = b.detach() if factor is None else b.detach().where(factor > 0, math.nan)
    gains = data.convolution.kernel.detach().flatten(2).sum(2)
    levels = _levels(b, 0.0 if background is None else background.detach())
    floor, sky, darkest = torch.where(gains > 0, levels / gains, 0)
    if known is not None:
        holds = darkest >= known[..., 0].lerp(known[..., 1], 1 / DEPTH)
        floor, sky = known[..., 0].where(holds, floor), known[..., 1].where(holds, sky)
    if (low := read_bounds(model.bounds)[0]) is not None:  # of a map, its least value
        floor = torch.zeros_like(floor) + torch.as_tensor(low).to(floor).min()
    return replace(data, levels=torch.stack([floor, sky.maximum(floor)], 2))


def _levels(b: Tensor, background: Tensor | float) -> Tensor:
    """`(3, B, C)`: the floor, the sky and the darkest cell of `b - background`. NaN is missing.

    The floor is negative only for signed data: that with a negative cell, or more than a few negative pixels.
    """
    signal = b - background
    squares = cut_cells(signal, CELL).flatten(2, -2)
    means = squares.nanmean(-1)
    sky = means.nanquantile(SKY_SHARE, -1, keepdim=True)
    spreads = (squares - means[..., None]).square().nanmean(-1).sqrt()
    noise = spreads.where(means <= sky, math.nan).nanquantile(0.5, -1)
    sky, darkest = sky[..., 0], _least(means)
    excess = torch.maximum(sky - CELL_SCATTER * noise - darkest, sky - PIXEL_SCATTER * noise - _least(signal))
    sky = sky - RETREAT * excess.clamp_min(0)
    many = (b < 0).flatten(2).sum(2) > FEW * b.isfinite().flatten(2).sum(2)
    is_signed = many | (_least(cut_cells(b, CELL).nanmean(-1)) < -noise)
    floor = sky - DEPTH * noise
    return torch.stack([floor.where(is_signed, floor.clamp_min(0)), sky, darkest]).nan_to_num(0, 0, 0)


def _least(values: Tensor) -> Tensor:
    return values.nan_to_num(math.inf).flatten(2).amin(2)
