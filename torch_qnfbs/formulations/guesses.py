"""Rough first answers, read straight from the data."""

import torch
from torch import Tensor

from ..operators import Gradient
from ..operators.padding import crop, pad
from ..points import per_sample


def fill_missing(b: Tensor, mask: Tensor) -> Tensor:
    """Fill the pixels where `mask` is 0 with the mean of the smallest block around them that has data."""
    size = b.shape[2:]
    if max(size) == 1:
        return b
    total, count = b, mask
    for axis, n in enumerate(size, 2):
        widths = [(0, n % 2)] + [(0, 0)] * (b.ndim - 1 - axis)
        total, count = (
            pad(t, widths, "zeros").unflatten(axis, (-1, 2)).sum(axis + 1) for t in (total, count)
        )
    coarse = fill_missing(total / count.clamp_min(1), count.clamp_max(1))
    for axis in range(2, b.ndim):
        coarse = torch.stack([coarse, coarse], axis + 1).flatten(axis, axis + 1)
    return torch.where(mask > 0, b, crop(coarse, size))


def find_edge_weights(x: Tensor) -> Tensor:
    """Weights `W` for the infimal convolution: `W^2` falls from 1 in flat regions to 1/6 on edges."""
    for axis in range(2, x.ndim):
        n = x.shape[axis]
        wide = pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1 - axis), "replicate")
        x = 0.5 * x + 0.25 * (wide.narrow(axis, 0, n) + wide.narrow(axis, 2, n))
    energy = Gradient()(x).square().sum((1, 2)).unsqueeze(1)
    typical = per_sample(energy.flatten(1).mean(1), energy) + 1e-12
    return (1 / 6 + 5 / 6 * torch.exp(-energy / typical)).sqrt()
