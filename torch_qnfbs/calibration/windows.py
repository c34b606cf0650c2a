"""Parts of a picture that stand for all of it. They depend on the picture alone, never on tiles or memory."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.lazy import LazyArray, Region

Reader = Callable[[Region], Tensor]
"""Gives a region of a picture's spatial axes, after any other axes, with NaN where a value is missing."""

LOOKS = 64
"""About this many windows are compared, unless none of them shows anything."""


class Window(NamedTuple):
    region: Region
    share: float
    """The share of its values that were measured."""
    detail: float
    """The sum of its squared differences over four pixels."""


def busiest_windows(read: Reader, size: Sequence[int], sides: Sequence[int], count: int) -> list[Window]:
    """Up to `count` windows, the one with most detail first. A flat picture has none."""
    return sorted(filter(lambda one: one.detail, _look(read, size, sides)), key=lambda one: -one.detail)[
        :count
    ]


def typical_windows(read: Reader, size: Sequence[int], sides: Sequence[int], count: int) -> list[Window]:
    """Up to `count` windows, spread evenly from plain to the busiest, which may hold all that is to be seen.

    Each has the detail of all that it stands for. Flat and half empty ones count only if there are no others.
    """
    windows = [one for one in _look(read, size, sides) if one.share]
    windows = [one for one in windows if one.detail] or windows
    fullest = max((one.share for one in windows), default=0)
    windows = sorted((one for one in windows if one.share >= fullest / 2), key=lambda one: one.detail)
    ranks = sorted({math.ceil((i + 1) / count * len(windows)) - 1 for i in range(count if windows else 0)})
    details = dict.fromkeys(ranks, 0.0)
    for i, one in enumerate(windows):
        details[min(ranks, key=lambda rank: abs(rank - i))] += one.detail
    return [windows[rank]._replace(detail=detail) for rank, detail in details.items()]


def overview(size: Sequence[int], pixels: int) -> Region:
    """Every n-th pixel along each axis, so that about `pixels` are left at most."""
    step = math.ceil((math.prod(size) / pixels) ** (1 / len(size)))
    return tuple(slice(0, n, step) for n in size)


def take(array: Tensor | np.ndarray | LazyArray, region: Region) -> Tensor:
    """A region of the last axes, as a tensor. An axis of length 1 stays whole, as a map's does."""
    lengths = array.shape[-len(region) :]
    part = array[(..., *(one if n > 1 else slice(1) for one, n in zip(region, lengths, strict=True)))]
    if isinstance(part, Tensor):
        return part
    return torch.from_numpy(part.load() if isinstance(part, LazyArray) else np.array(part, order="C"))


def _look(read: Reader, size: Sequence[int], sides: Sequence[int]) -> list[Window]:
    few = _grid(size, sides, round(LOOKS ** (1 / len(size))))
    windows = [_describe(region, read(region)) for region in few]
    if any(one.detail for one in windows) or (every := _grid(size, sides, max(size))) == few:
        return windows
    return [_describe(region, read(region)) for region in every]


def _grid(size: Sequence[int], sides: Sequence[int], most_per_axis: int) -> list[Region]:
    axes = []
    for n, side in zip(size, map(min, size, sides), strict=True):
        count = min(round(n / side), most_per_axis)
        starts = [(n - side) // 2] if count == 1 else [(n - side) * i // (count - 1) for i in range(count)]
        axes.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*axes))


def _describe(region: Region, values: Tensor) -> Window:
    every_fourth = (slice(None),) * (values.ndim - len(region)) + (slice(None, None, 4),) * len(region)
    coarse = values[every_fourth].cpu().double()
    steps = (coarse.diff(dim=axis).nan_to_num(0, 0, 0).square().sum() for axis in range(-len(region), 0))
    return Window(region, int(values.isfinite().sum()) / values.numel(), float(sum(steps)))
