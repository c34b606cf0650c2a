"""Extension of images past their borders, and its adjoint."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..core.devices import constant

Widths = Sequence[tuple[int, int]]
"""Pixels before and after, for each of the last axes."""


def kernel_widths(taps: Sequence[int]) -> Widths:
    """How far a kernel with its centre at `size // 2` reaches past each end of an image."""
    return [((k - 1) // 2, k // 2) for k in taps]


def source_index(position: Tensor, size: int, boundary: str) -> Tensor:
    """The pixel that each position copies, on an axis of `size` pixels."""
    if boundary == "circular":
        return position % size
    if boundary == "replicate" or size == 1:
        return position.clamp(0, size - 1)
    repeated = int(boundary == "symmetric")
    period = 2 * (size - 1 + repeated)
    phase = position % period
    return torch.minimum(phase, period - repeated - phase)


def pad(x: Tensor, widths: Widths, boundary: str) -> Tensor:
    if boundary == "zeros":
        return functional.pad(x, [width for pair in reversed(widths) for width in pair])
    for axis, (before, after) in enumerate(widths, -len(widths)):
        left, right = _margins(x, x.shape[axis], before, after, boundary)
        x = torch.cat([x.index_select(axis, left), x, x.index_select(axis, right)], axis)
    return x


def fold(y: Tensor, widths: Widths, boundary: str) -> Tensor:
    """The adjoint of `pad`: each margin pixel is added to the one that it copies."""
    for axis, (before, after) in enumerate(widths, -len(widths)):
        size = y.shape[axis] - before - after
        head, y, tail = y.split([before, size, after], axis)
        if boundary != "zeros":
            sources = torch.cat(_margins(y, size, before, after, boundary))
            y = y.index_add(axis, sources, torch.cat([head, tail], axis))
    return y


def crop(x: Tensor, size: Sequence[int], start: Sequence[int] | None = None) -> Tensor:
    """The window of this size on the last axes."""
    for axis, length in enumerate(size, -len(size)):
        if length != x.shape[axis]:
            x = x.narrow(axis, start[axis] if start else 0, length)
    return x


def embed(x: Tensor, size: Sequence[int]) -> Tensor:
    """Append zeros to the last axes, up to this size."""
    widths = [(0, length - x.shape[axis]) for axis, length in enumerate(size, -len(size))]
    return pad(x, widths, "zeros") if any(after for _, after in widths) else x


class PeriodicMargin:
    """The rest of a periodic `grid` around an image in its corner, filled by a boundary rule.

    The margin goes on from the image's end, and wraps around to meet its start. Each side has room for a
    kernel of size `taps`, and half of what is left over.
    """

    def __init__(
        self, size: Sequence[int], grid: Sequence[int], taps: Sequence[int], boundary: str, like: Tensor
    ) -> None:
        self.size, self.grid, self.zeros = tuple(size), tuple(grid), boundary == "zeros"
        self.boundary = boundary
        self.sources = []
        for n, length, k in zip(size, grid, taps, strict=True):
            after = k // 2 + (length - n - k + 1) // 2
            self.sources.append(torch.cat(_margins(like, n, length - n - after, after, boundary)[::-1]))

    def extend(self, x: Tensor) -> Tensor:
        if self.zeros:
            return embed(x, self.grid)
        for axis, sources in enumerate(self.sources, 2):
            x = torch.cat([x, x.index_select(axis, sources)], axis)
        return x

    def average(self, x: Tensor) -> Tensor:
        """The image whose extension is nearest to `x`: the mean of each pixel's copies."""
        if self.zeros:
            return crop(x, self.size)
        for axis, (n, sources) in enumerate(zip(self.size, self.sources, strict=True), 2):
            copies = x.new_ones(n).index_add(0, sources, x.new_ones(sources.shape))
            x, margin = x.split([n, sources.shape[0]], axis)
            x = x.index_add(axis, sources, margin) / copies.reshape(-1, *(1,) * (x.ndim - 1 - axis))
        return x

    def ties(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The flat places of the margin and the border that it copies, their groups, and the groups' sizes.

        Their number follows from the shapes, so the device finds them without the host.
        """
        reach = {"zeros": 0, "replicate": 1}
        borders = [reach.get(self.boundary, len(sources) // 2 + 2) for sources in self.sources]
        inner = [max(n - 2 * border, 0) for n, border in zip(self.size, borders, strict=True)]
        marked = like.new_ones((1, 1, *self.grid), dtype=torch.bool)
        if all(inner):
            crop(marked, inner, borders).fill_(False)
        places = marked.flatten().nonzero_static(size=marked.numel() - math.prod(inner)).flatten()
        ranks = marked.flatten().cumsum(0).sub_(1).view(marked.shape)
        groups = self.extend(crop(ranks, self.size)).flatten().index_select(0, places)
        ones = like.new_ones(places.shape)
        return places, groups, torch.zeros_like(ones).index_add_(0, groups, ones).clamp_min_(1)


@constant
def _margins(like: Tensor, size: int, before: int, after: int, boundary: str) -> list[Tensor]:
    spans = ((-before, 0), (size, size + after))
    return [source_index(torch.arange(*span, device=like.device), size, boundary) for span in spans]


def spread_out(x: Tensor, stride: Sequence[int]) -> Tensor:
    """The adjoint of keeping every `stride`-th pixel on the last axes: zeros follow each pixel."""
    for axis, step in enumerate(stride, x.ndim - len(stride)):
        x = torch.stack([x, *[torch.zeros_like(x)] * (step - 1)], axis + 1).flatten(axis, axis + 1)
    return x
