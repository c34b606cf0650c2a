"""A bounded, representative part of each sample, to take statistics from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators.padding import crop

SIDE = {2: 128, 3: 32}
CELL = {2: 8, 3: 4}
MOST_PIXELS = 2**18
FLAT_WEIGHT = 1e-4
"""Cells that show no noise count only if there are no others."""


@dataclass(frozen=True)
class Patches:
    """Equal blocks of an image, `(B, count, C, *side)`, each made of small cells."""

    values: Tensor
    mask: Tensor | None
    weights: Tensor
    """For each cell, the share of its pixels that tell about the noise: measured, and not on a plateau."""

    @property
    def side(self) -> tuple[int, ...]:
        return tuple(self.values.shape[3:])


def cut_patches(image: Tensor, mask: Tensor | None, taps: Sequence[int], counts: bool) -> Patches:
    """Patches about twice the kernel's size or more. With `counts`, a run of zeros is no plateau."""
    sides = [_side(n, k, len(taps)) for n, k in zip(image.shape[2:], taps, strict=True)]
    values = _tile(image, sides)
    mask = None if mask is None else _tile(mask, sides)
    weights = _weights(values, mask, counts)
    most = max(MOST_PIXELS // math.prod(sides), 1)
    if values.shape[1] <= most:
        return Patches(values, mask, weights)
    chosen = _choose(values, weights, most)
    return Patches(values[chosen], None if mask is None else mask[chosen], weights[chosen])


def cell_means(values: Tensor, dims: int) -> Tensor:
    for axis in range(-dims, 0):
        values = values.unflatten(axis, (-1, min(CELL[dims], values.shape[axis]))).mean(axis)
    return values


def _side(length: int, taps: int, dims: int) -> int:
    side = length // max(round(length / max(SIDE[dims], 2 * taps)), 1)
    return side - side % min(CELL[dims], side)


def _tile(image: Tensor, sides: Sequence[int]) -> Tensor:
    spare = [n % side for n, side in zip(image.shape[2:], sides, strict=True)]
    image = crop(image, [n - s for n, s in zip(image.shape[2:], spare, strict=True)], [s // 2 for s in spare])
    for axis, side in enumerate(sides, 2):
        image = image.unfold(axis, side, side)
    return image.flatten(2, 1 + len(sides)).transpose(1, 2).contiguous()


def _weights(values: Tensor, mask: Tensor | None, counts: bool) -> Tensor:
    """Clipped highlights and blank borders have lost their noise: there, most pixels equal the next one."""
    dims = values.ndim - 3
    longest = max(range(3, values.ndim), key=lambda axis: (values.shape[axis], axis))
    changes = (values - values.roll(1, longest)).sign_().abs_()
    if counts:
        changes = torch.maximum(changes, 1 - values.sign())
    if mask is None:
        return (cell_means(changes, dims) > 0.5).to(values.dtype).clamp_min(FLAT_WEIGHT)
    measured = cell_means(mask, dims)
    return measured * (cell_means(changes * mask, dims) > 0.5 * measured).to(values.dtype).clamp_min(
        FLAT_WEIGHT
    )


def _choose(values: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The index of `count` patches per sample, spread evenly over the useful ones from plain to busy."""
    order = values.flatten(2)[..., ::7].diff().abs().sum(2).argsort(dim=1, stable=True)
    running = weights.flatten(2).sum(2).gather(1, order).cumsum(1)
    targets = (torch.arange(count, device=values.device) + 0.5) / count * running[:, -1:]
    samples = torch.arange(len(values), device=values.device)
    return samples[:, None], order.gather(1, torch.searchsorted(running, targets))
