"""Where to cut an image into tiles, and how much of each tile counts."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

LEAST_MARGIN = {2: 24, 3: 8}  # by dimensions; total variation couples pixels that the blur does not
REACHES = {2: 3, 3: 2}  # of the kernel, over which the doubt at a cut dies away
KERNEL_MASS = 0.99
WORTH_CUTTING = 1_200_000  # pixels, from which a CPU gains more from its cache than the overlap costs
CACHED_PIXELS = 400_000
MARGINS_PER_CACHED_TILE = 10
WINDOW_PIXELS = {2: 256**2, 3: 64**3}
WINDOWS_PER_AXIS = 6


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

    def take(self, image: Tensor, axis: int) -> Tensor:
        if not self.wrap:
            return image.narrow(axis, self.start, self.length)
        return image.index_select(
            axis, (self.start + torch.arange(self.length, device=image.device)) % self.size
        )

    def near_cuts(self, reach: int) -> Tensor:
        """The tile's indices within `reach` of an end that is not an edge of the image."""
        index = torch.arange(self.length)
        cut_before, cut_after = self.wrap or self.start > 0, self.wrap or self.start + self.length < self.size
        return index[((index < reach) & cut_before) | ((index >= self.length - reach) & cut_after)]

    def share(self, growth: int) -> tuple[int, int, Tensor]:
        """Where the tile's share of the result starts, in the result and in the tile, and its weights.

        Neighbours fade into each other where their cores meet. The result is `growth` longer than the data.
        """
        low, high, fade = self.low + growth // 2, self.high + growth // 2, self.fade
        start = low - fade if self.low > 0 else 0
        stop = high + fade if self.high < self.size else self.size + growth
        weights = torch.ones(stop - start, dtype=torch.float64)
        ramp = (torch.arange(2 * fade) + 0.5) / max(2 * fade, 1)
        if self.low > 0:
            weights[: 2 * fade] = ramp
        if self.high < self.size:
            weights[len(weights) - 2 * fade :] = 1 - ramp
        return start, start - self.start, weights


Tile = tuple[Span, ...]


def margins_for(kernel: Tensor, *, masked: bool = False, regularised: bool = True) -> list[int]:
    """How far tiles overlap along each axis. It follows the kernel's weight, not the size of its canvas."""
    margins, dims = [], kernel.ndim - 2
    for axis, taps in enumerate(kernel.shape[2:], 2):
        weights = kernel.abs().movedim(axis, -1).reshape(-1, taps).sum(0).cpu()
        distances = (torch.arange(taps) - taps // 2).abs()
        within = torch.bincount(distances, weights).cumsum(0)
        reach = int((within < KERNEL_MASS * within[-1]).sum())
        margins.append(regularised * LEAST_MARGIN[dims] + REACHES[dims] * reach + masked * (taps // 2))
    return margins


def plan_tiles(
    size: Sequence[int],
    taps: Sequence[int],
    margins: Sequence[int],
    *,
    most_pixels: int,
    usual_pixels: float = math.inf,
    longest_side: int | None = None,
    fit_cache: bool = False,
    wrap: bool = False,
    past_the_cut: Sequence[int] | None = None,
) -> list[Tile]:
    """The fewest even tiles that hold at most `most_pixels` each, with their margins and the kernel's.

    They also keep to `usual_pixels`, unless that would leave their cores narrower than their margins.
    `past_the_cut` limits the pixels solved for past a tile, so that only the FFTs hold the kernel's reach.
    """
    if min(margins) < 0 or (longest_side is not None and longest_side < 1):
        raise ValueError(
            f"tile must be positive and overlap not negative; got {longest_side} and {margins[0]}"
        )
    axes = range(len(size))
    counts = [math.ceil(n / (longest_side or n)) for n in size]

    padding, least_room = [k - 1 for k in taps], 1
    if past_the_cut is not None:
        padding = [min(k - 1, 2 * m + (k // 2 - m) // 4) for k, m in zip(taps, past_the_cut, strict=True)]
        least_room = 4 if any(k // 2 > 2 * max(margins) for k in taps) else 1

    def pixels() -> int:
        cores = (math.ceil(size[i] / counts[i]) for i in axes)
        overlaps = (margins[i] * min((counts[i] - 1) * (1 + wrap), 2) for i in axes)
        return math.prod(map(sum, zip(cores, overlaps, padding, strict=True)))

    fit_cache = fit_cache and math.prod(size) > WORTH_CUTTING
    while longest_side is None:
        # Cut where the overlap adds least.
        room, axis = max((size[i] / (counts[i] + 1) / max(margins[i], taps[i] / 2, 1), -i) for i in axes)
        faster = fit_cache and pixels() > CACHED_PIXELS and room >= MARGINS_PER_CACHED_TILE
        leaner = pixels() > usual_pixels and room >= least_room
        if pixels() <= most_pixels and not faster and not leaner:
            break
        if room < 0.5 or size[-axis] <= counts[-axis]:
            factor = pixels() / max(most_pixels, 1)
            raise ValueError(
                f"the smallest tile for a kernel of {' x '.join(map(str, taps))} needs {factor:.1f} times "
                "the memory allowed; allow more memory, or crop the kernel"
            )
        counts[-axis] += 1
    spans = [_spans(size[i], counts[i], margins[i], wrap) for i in axes]
    return list(itertools.product(*spans))


def sample_windows(size: Sequence[int], taps: Sequence[int], largest: Tile) -> list[Tile]:
    """Small windows spread evenly over the image, no larger than the tile `largest`."""
    side = round(WINDOW_PIXELS[len(size)] ** (1 / len(size)))
    spans = []
    for n, k, limit in zip(size, taps, largest, strict=True):
        length = min(max(side, 4 * k), limit.length, n)
        count = min(n // length, WINDOWS_PER_AXIS)
        starts = (int((i + 0.5) * n / count - length / 2) for i in range(count))
        spans.append([Span(start, start + length, n) for start in starts])
    return list(itertools.product(*spans))


def _spans(size: int, count: int, margin: int, wrap: bool) -> list[Span]:
    edges = [size * i // count for i in range(count + 1)]
    fade = min(margin // 3, size // count // 2)
    return [
        Span(low, high, size, margin, fade, wrap and count > 1) for low, high in itertools.pairwise(edges)
    ]
