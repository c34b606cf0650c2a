"""How large tiles and batches may be. It follows from the problem and the machine, never from its load."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import torch

from ..regularizers import Regularizer, as_regularizer
from ..regularizers.filter_bank import FilterBank, Learned
from .geometry import Tile, margins_for, plan_tiles
from .problem import Part, TiledProblem

CPU_MEMORY = 2**30
ARRAYS = {2: 75, 3: 85}
"""A solve's peak memory, in arrays of the size that it solves for. `scripts/benchmark.py large` checks it."""
FFT_ARRAYS = 20
"""Those that reach further, as far as the kernel."""
LOW_RANK_FACTOR = 1.4
MOST_OVERLAP = 100
"""Tiles that hold this many times the image come from a mistaken overlap."""
CPU_BATCH_VALUES = 2**18
"""A larger batch would leave the cache."""


@dataclass(frozen=True)
class Limits:
    """What the caller says of the tiles, as `deblur_tiled` takes it."""

    tile: int | None = None
    overlap: int | None = None
    memory: int | None = None


def default_memory(device: torch.device) -> tuple[int, int]:
    """The usual budget, and the most that a kernel too large for it may take."""
    if device.type == "cuda":
        half = torch.cuda.get_device_properties(device).total_memory // 2
        return half, half
    if not hasattr(os, "sysconf"):
        return CPU_MEMORY, CPU_MEMORY
    # Processes that share a machine share its memory.
    share = 2 * int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return CPU_MEMORY, max(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // share, CPU_MEMORY)


@dataclass(frozen=True)
class Planner:
    problem: TiledProblem
    limits: Limits
    usual_memory: int
    most_memory: int
    ranks: int = 1

    def tiles(self) -> list[Tile]:
        problem, overlap = self.problem, self.limits.overlap
        plan = partial(
            plan_tiles,
            problem.size,
            problem.taps,
            footprint=self.footprint,
            most=self.most_memory,
            usual=self.usual_memory,
            longest_side=self.limits.tile,
            fit_cache=problem.device.type == "cpu",
            wrap=problem.boundary == "circular",
            samples=len(problem.b),
            channels=problem.b.shape[1],
            ranks=self.ranks,
        )
        needed = self._margins()
        if overlap is None or overlap <= max(needed) or len(plan(needed)) == 1:
            return plan(needed if overlap is None else [min(overlap, max(needed))] * len(needed))
        with suppress(ValueError):
            tiles = plan([overlap] * len(needed))
            work = sum(math.prod(span.length for span in tile) for tile in tiles) / math.prod(problem.size)
            if overlap < max(problem.size) and work < MOST_OVERLAP:
                return tiles
        raise ValueError(f"an overlap of {overlap} makes the tiles far too large; {max(needed)} is enough")

    def batches(self, tiles: list[Tile]) -> list[list[Part]]:
        """Every tile of every sample. Small ones of one shape and model are solved together."""
        problem, alike = self.problem, defaultdict(list)
        for sample in range(len(problem.b)):
            for tile in tiles:
                alike[tuple(span.length for span in tile), problem.kind_of(sample)].append(Part(sample, tile))
        batches = []
        for (shape, _), parts in alike.items():
            count = CPU_BATCH_VALUES // (problem.b.shape[1] * math.prod(shape))
            if problem.device.type != "cpu":
                count = max(count, math.ceil(len(parts) / self.ranks))
            count = max(min(count, self.usual_memory // self.footprint(shape)), 1)
            batches += [parts[first : first + count] for first in range(0, len(parts), count)]
        return batches

    def footprint(self, shape: Sequence[int]) -> int:
        """The bytes that solving a tile of this shape takes."""
        axes = list(zip(shape, self.problem.taps, self._reach or self.problem.taps, strict=True))
        solved = math.prod(n + min(k - 1, 2 * reach) for n, k, reach in axes)
        grid = math.prod(n + min(k - 1, k // 2 + reach) for n, k, reach in axes)
        return math.ceil(self._bytes_per_pixel * (ARRAYS[len(shape)] * solved + FFT_ARRAYS * (grid - solved)))

    @cached_property
    def _bytes_per_pixel(self) -> float:
        b, method = self.problem.b, self.problem.solver.method
        factor = self._prior.memory * (1 if method in ("auto", "fbs", "ifbs") else LOW_RANK_FACTOR)
        return factor * b.shape[1] * b.itemsize

    @cached_property
    def _prior(self) -> Regularizer:
        return as_regularizer(self.problem.model.regularizer)

    @property
    def _reach(self) -> Sequence[int] | None:
        """How far past a cut the pixels are solved for, if that is not as far as the kernel reaches."""
        margins = self._prior.margins
        return margins[-len(self.problem.taps) :] if margins and self.problem.boundary == "unknown" else None

    def _margins(self) -> list[int]:
        problem = self.problem
        regularised = (
            any(one.mu for one in problem.measures) if problem.mu is None else bool(problem.mu.any())
        )
        # Where the pixels just past a cut stand in for the haze from further away, only the core counts.
        return margins_for(
            problem.kernel,
            masked=problem.masks_cuts,
            regularised=regularised,
            core_only=bool(self._reach),
            local=isinstance(self._prior, Learned | FilterBank),
        )
