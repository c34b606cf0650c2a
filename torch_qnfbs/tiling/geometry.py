"""Where to cut an image into tiles, and how much of each tile counts."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

LEAST_MARGIN = {2: 24, 3: 8}  # by dimensions; total variation couples pixels that the blur does not
REACHES = {2: 3, 3: 2}  # of the kernel, over which the doubt at a cut dies away
LOCAL_MARGIN = 8, 2  # both of these, for a prior that sees small patches and stops before doubt has spread
KERNEL_MASS, CORE_MASS = 0.99, 0.95
WORTH_CUTTING = 1_200_000  # values, from which a CPU gains more from its cache than the overlap costs
CACHED_PIXELS = 400_000
MARGINS_PER_CACHED_TILE, MARGINS_PER_SHARED_TILE = 10, 4
MOST_WORK, SLIGHT_WORK = 3.5, 1.3
"""Keeping to the usual memory may take this many times the image's pixels, or one piece's."""
MOST_IDLE = 0.25  # turns in which a rank has no tile, over those in which it has one


@dataclass(frozen=True)
class Span:
    """A tile along one axis of `size` pixels: its core from `low` to `high`, and a margin around that."""

    low: int
    high: int
    size: int
    margin: int = 0
    fade: int = 0
    wrap: bool = False

    @property
    def is_cut(self) -> bool:
        return self.high - self.low < self.size

    @property
    def start(self) -> int:
        return self.low - self.margin if self.wrap else max(self.low - self.margin, 0)

    @property
    def length(self) -> int:
        stop = self.high + self.margin
        return (stop if self.wrap else min(stop, self.size)) - self.start

    def runs(self, growth: int = 0) -> list[slice]:
        """The tile's pixels in an array that is `growth` longer than the data: several runs if it wraps."""
        start, stop = self.start, self.start + self.length + growth
        if not self.wrap:
            return [slice(start, stop)]
        laps = range(start // self.size * self.size, stop, self.size)
        return [slice(max(start - lap, 0), min(stop - lap, self.size)) for lap in laps]

    def near_cuts(self, reach: int) -> Tensor:
        """The tile's indices within `reach` of an end that is not an edge of the image."""
        index = torch.arange(self.length)
        cut_before, cut_after = self.wrap or self.start > 0, self.wrap or self.start + self.length < self.size
        return index[((index < reach) & cut_before) | ((index >= self.length - reach) & cut_after)]

    def place(self, growth: int) -> range:
        """Where the tile has a share in the result, which is `growth` longer than the data."""
        start = self.low + growth // 2 - self.fade if self.low > 0 else 0
        return range(start, self.high + (growth // 2 + self.fade if self.high < self.size else growth))

    def weights(self, growth: int) -> Tensor:
        """Its share there. Neighbours fade into each other where their cores meet."""
        weights, width = torch.ones(len(self.place(growth)), dtype=torch.float64), 2 * self.fade
        ramp = (torch.arange(width) + 0.5) / max(width, 1)
        if self.low > 0:
            weights[:width] = ramp
        if self.high < self.size:
            weights[len(weights) - width :] = 1 - ramp.double()
        return weights


Tile = tuple[Span, ...]


def margins_for(
    kernel: Tensor,
    *,
    masked: bool = False,
    regularised: bool = True,
    core_only: bool = False,
    local: bool = False,
) -> list[int]:
    """How far tiles overlap along each axis. It follows the kernel's weight, not the size of its canvas."""
    margins, dims = [], kernel.ndim - 2
    least, reaches = LOCAL_MARGIN if local else (LEAST_MARGIN[dims], REACHES[dims])
    kernel, mass = (kernel.square(), CORE_MASS) if core_only else (kernel.abs(), KERNEL_MASS)
    for axis, taps in enumerate(kernel.shape[2:], 2):
        weights = kernel.movedim(axis, -1).reshape(-1, taps).sum(0).cpu()
        distances = (torch.arange(taps) - taps // 2).abs()
        within = torch.bincount(distances, weights).cumsum(0)
        reach = int((within < mass * within[-1]).sum())
        margins.append(regularised * least + reaches * reach + masked * (taps // 2))
    return margins


def plan_tiles(
    size: Sequence[int],
    taps: Sequence[int],
    margins: Sequence[int],
    *,
    footprint: Callable[[Sequence[int]], float],
    most: float,
    usual: float = math.inf,
    longest_side: int | None = None,
    fit_cache: bool = False,
    wrap: bool = False,
    samples: int = 1,
    channels: int = 1,
    ranks: int = 1,
) -> list[Tile]:
    """The fewest even tiles whose shape, with its margins, has a `footprint` of at most `most`.

    While the overlap stays affordable, they also keep to `usual`, fit a CPU's cache, and are enough to keep
    the ranks busy.
    """
    if min(margins) < 0 or (longest_side is not None and longest_side < 1):
        raise ValueError(
            f"tile must be positive and overlap not negative; got {longest_side} and {margins[0]}"
        )
    axes, is_large = range(len(size)), channels * math.prod(size) > WORTH_CUTTING
    counts = [math.ceil(n / (longest_side or n)) for n in size]

    def shape_of(counts: list[int]) -> list[int]:
        overlaps = (margins[i] * min((counts[i] - 1) * (1 + wrap), 2) for i in axes)
        return [math.ceil(n / count) + more for n, count, more in zip(size, counts, overlaps, strict=True)]

    def padded(counts: list[int]) -> int:
        return math.prod(n + k // 2 for n, k in zip(shape_of(counts), taps, strict=True))

    affordable = max(MOST_WORK * math.prod(size), SLIGHT_WORK * padded(counts))
    while longest_side is None:
        needed, parts = footprint(shape_of(counts)), samples * math.prod(counts)
        # Cut where the overlap adds least.
        room, axis = max((size[i] / (counts[i] + 1) / max(margins[i], taps[i] / 2, 1), -i) for i in axes)
        finer = [count + (i == -axis) for i, count in enumerate(counts)]
        faster = is_large and fit_cache and padded(counts) > CACHED_PIXELS and room >= MARGINS_PER_CACHED_TILE
        fairer = is_large and -parts % ranks > MOST_IDLE * parts and room >= MARGINS_PER_SHARED_TILE
        leaner = needed > usual and room >= 1 and math.prod(finer) * padded(finer) <= affordable
        if needed <= most and not (faster or fairer or leaner):
            break
        if room < 0.5 or size[-axis] <= counts[-axis]:
            raise ValueError(
                f"the smallest tile for a kernel of {' x '.join(map(str, taps))} needs "
                f"{needed / max(most, 1):.1f} times the memory allowed; allow more memory, or crop the kernel"
            )
        counts = finer
    spans = [_spans(size[i], counts[i], margins[i], wrap) for i in axes]
    return list(itertools.product(*spans))


def _spans(size: int, count: int, margin: int, wrap: bool) -> list[Span]:
    edges = [size * i // count for i in range(count + 1)]
    fade = min(margin // 3, size // count // 2)
    return [
        Span(low, high, size, margin, fade, wrap and count > 1) for low, high in itertools.pairwise(edges)
    ]
