"""`deblur` for images too large to solve at once: overlapping tiles with one mu, blended together."""

import itertools
import math
import os
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..checks import as_real_tensor
from ..formulations.maps import broadcastable
from ..formulations.measurement import NOTHING_MEASURED, measured_pixels
from ..imaging.restore import Restoration, deblur
from ..operators import Blur
from ..options import MODEL_MAPS
from .geometry import Tile, margins_for, plan_tiles, sample_windows

CPU_MEMORY = 3 * 2**29
ARRAYS_PER_VALUE = {2: 60, 3: 80}  # the solver's peak, in arrays of the padded tile's size
MAPS = (*MODEL_MAPS, "x0", "mu")
PROBES = 7
PROBE_OPTIONS = {"boundary": "unknown", "tol": 0, "max_iter": 1, "callback": None}


@torch.no_grad()
def deblur_tiled(
    b: Any,
    kernel: Any,
    mu: Any = "auto",
    *,
    tile: int | None = None,
    overlap: int | None = None,
    memory: int | None = None,
    device: str | torch.device | None = None,
    distributed: bool = False,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Restoration:
    """`deblur` in bounded memory, without gradients. A sample that fits is solved whole.

    The result has no `dual`. Its `iterations`, `residual` and `status` are those of each sample's worst tile.
    To denoise, pass a kernel that holds a single 1.

    Args:
        b: As for `deblur`. It stays where it is, and `x` comes back there.
        kernel: As for `deblur`.
        mu: As for `deblur`. With "auto", one value for each sample is chosen on a few of its parts.
        tile: The longest side of a tile, without its overlap. By default it follows from `memory`.
        overlap: How far a tile reaches into its neighbours. By default it follows from the kernel.
        memory: Bytes for the solver, besides `b` and `x`. By default half of a GPU's free memory, or on
            a CPU 1.5 GiB, and up to half of the machine's memory if the kernel leaves no choice.
        device: Where the tiles are solved; by default where `b` is.
        distributed: Share the tiles among the ranks of `torch.distributed`. All must make the same call,
            and all get the whole result.
        progress: Called with the number of tiles done and their total.
        **options: The other options of `deblur`.
    """
    data, blur = as_real_tensor(b, "the image"), Blur(kernel)
    dims = len(blur.kernel_size)
    if not dims <= data.ndim <= dims + 2:
        raise ValueError(f"a {dims}-D kernel does not fit an image of shape {tuple(data.shape)}")
    batch = data.reshape((1,) * (dims + 2 - data.ndim) + data.shape)
    device = torch.device(data.device if device is None else device)
    ranks = _Ranks(dist.get_rank(), dist.get_world_size(), device) if distributed else _Ranks(0, 1, device)
    options = {"boundary": "unknown", "mu": mu, **options}
    for name in MAPS:
        if not isinstance(options.get(name), Tensor | str | int | float | None):
            options[name] = as_real_tensor(options[name], name)
    job = _Job(batch, blur.kernel_for(batch), options, device)

    regularised = isinstance(mu, str) or bool(torch.as_tensor(options["mu"]).any())
    needed = margins_for(job.kernel, masked=job.masks_cuts, regularised=regularised)
    margins = needed if overlap is None else [overlap] * dims
    budgets = _default_memory(device) if memory is None else (memory, memory)
    usual, most = ranks.share(torch.tensor(budgets, dtype=torch.int64), 0).tolist()
    bytes_per_pixel = ARRAYS_PER_VALUE[dims] * batch.shape[1] * batch.element_size()
    tiles = plan_tiles(
        batch.shape[2:],
        blur.kernel_size,
        margins,
        most_pixels=most // bytes_per_pixel,
        usual_pixels=usual // bytes_per_pixel,
        longest_side=tile,
        fit_cache=device.type == "cpu",
        wrap=job.options["boundary"] == "circular",
    )
    if len(tiles) > 1 and isinstance(mu, str):
        windows = sample_windows(batch.shape[2:], blur.kernel_size, tiles[0])
        probe = replace(job, options=job.options | PROBE_OPTIONS)
        chosen = [
            probe.choose_mu(sample, windows) if ranks.rank == 0 else 0.0 for sample in range(len(batch))
        ]
        job.options["mu"] = ranks.share(torch.tensor(chosen, dtype=torch.float64), 0)

    x, facts = _solve_all(job, tiles, ranks, progress)
    x = x.reshape(x.shape[x.ndim - data.ndim :])
    status, iterations, residual, mus = facts.to(data.device).unbind(-1)
    return Restoration(
        x=x if isinstance(b, Tensor) else x.numpy(),
        dual=None,
        status=status.amax(1).long(),
        iterations=iterations.amax(1).long(),
        residual=residual.amax(1).to(data.dtype),
        mu=mus.nanmean(1).to(data.dtype),
    )


@dataclass(frozen=True)
class _Ranks:
    rank: int
    size: int
    device: torch.device

    def share(self, value: Tensor, source: int) -> Tensor:
        """The value that rank `source` holds. The others pass a tensor of its shape and dtype."""
        if self.size == 1:
            return value
        shared = value.to(self.device).contiguous()
        dist.broadcast(shared, source)
        return shared


@dataclass(frozen=True)
class _Job:
    b: Tensor
    kernel: Tensor
    options: dict[str, Any]
    device: torch.device

    @property
    def masks_cuts(self) -> bool:
        """Whether the boundary claims to know what lies past an edge, which is false where a tile is cut."""
        return self.options["boundary"] not in ("unknown", "valid")

    @property
    def growth(self) -> list[int]:
        """By how much `x` is larger than `b` along each axis."""
        return [(taps - 1) * (self.options["boundary"] == "valid") for taps in self.kernel.shape[2:]]

    def solve(self, sample: int, tile: Tile) -> tuple[Tensor, Tensor]:
        """The tile's image, and its status, iterations, residual and mu."""
        b, options = self._problem(sample, tile)
        if any(span.is_cut for span in tile) and not _measured(b, options).any():
            fill = _mean_of_measured(*self._problem(sample, None))
            return fill.expand(self.shape_of(tile)), torch.tensor([0, 0, 0, math.nan], dtype=torch.float64)
        solution = self._deblur(sample, b, options)
        facts = (solution.status, solution.iterations, solution.residual, solution.mu)
        return solution.x, torch.tensor([float(fact) for fact in facts], dtype=torch.float64)

    def choose_mu(self, sample: int, windows: list[Tile]) -> float:
        """A mean of the choices on a few windows that range from plain to busy."""
        candidates = []
        for window in windows:
            b, options = self._problem(sample, window)
            measured = _measured(b, options)
            share = float(measured.float().mean())
            detail = float(torch.where(measured, b, math.nan).diff().abs().nanmean().nan_to_num())
            candidates.append((share if detail > 0 else share / 100, detail, window))
        best_share = max(share for share, _, _ in candidates)
        usable = sorted((one for one in candidates if one[0] >= best_share / 2), key=lambda one: one[1])
        chosen = [usable[i] for i in sorted({int((i + 0.5) / PROBES * len(usable)) for i in range(PROBES)})]
        mus = [float(self._deblur(sample, *self._problem(sample, window)).mu) for _, _, window in chosen]
        # Too large a mu loses most where there is most detail.
        weights = [(detail / usable[-1][1]) ** 2 if detail else 1e-9 for _, detail, _ in chosen]
        return statistics.fmean(map(math.sqrt, mus), weights) ** 2

    def shape_of(self, tile: Tile) -> tuple[int, ...]:
        return 1, self.b.shape[1], *(span.length + more for span, more in zip(tile, self.growth, strict=True))

    def _deblur(self, sample: int, b: Tensor, options: dict[str, Any]) -> Restoration:
        kernel = self.kernel[sample % len(self.kernel)][None]
        return deblur(b.to(self.device), kernel.to(self.device), **options)

    def _problem(self, sample: int, tile: Tile | None) -> tuple[Tensor, dict[str, Any]]:
        """The data and options for one tile of a sample, or for all of it."""
        part = partial(_part, like=self.b, sample=sample, tile=tile)
        options = {name: part(value, name) if name in MAPS else value for name, value in self.options.items()}
        b = part(self.b, "the image")
        if tile is not None and self.masks_cuts:
            # Without the pixels that see past a cut, the boundary there is in effect unknown.
            for axis, (span, taps) in enumerate(zip(tile, self.kernel.shape[2:], strict=True), 2):
                if span.is_cut and taps > 1:
                    b = b.index_fill(axis, span.near_cuts(taps // 2).to(b.device), math.nan)
        return b, options


def _solve_all(
    job: _Job, tiles: list[Tile], ranks: _Ranks, progress: Callable[[int, int], object] | None
) -> tuple[Tensor, Tensor]:
    """The blended image and each tile's facts. Tiles add up in one order, whichever rank solved them."""
    b = job.b
    x = b.new_zeros((*b.shape[:2], *(n + more for n, more in zip(b.shape[2:], job.growth, strict=True))))
    facts = torch.zeros(len(b), len(tiles), 4, dtype=torch.float64)
    tasks = list(itertools.product(range(len(b)), enumerate(tiles)))
    for first in range(0, len(tasks), ranks.size):
        if progress is not None:
            progress(first, len(tasks))
        turn = tasks[first : first + ranks.size]
        mine = job.solve(turn[ranks.rank][0], turn[ranks.rank][1][1]) if ranks.rank < len(turn) else None
        for rank, (sample, (number, tile)) in enumerate(turn):
            blank = None if rank == ranks.rank else (b.new_empty(job.shape_of(tile)), facts.new_empty(4))
            piece, facts[sample, number] = (ranks.share(value, rank) for value in blank or mine or ())
            _blend(x[sample], piece[0].to(x.device), tile, job.growth)
    if progress is not None:
        progress(len(tasks), len(tasks))
    low, high = job.options.get("bounds") or (None, None)
    # The weights of the blend sum to 1 only up to rounding.
    return x if low is None and high is None else x.clamp_(low, high), facts


def _blend(x: Tensor, piece: Tensor, tile: Tile, growth: Sequence[int]) -> None:
    for axis, (span, more) in enumerate(zip(tile, growth, strict=True), 1):
        start, first, weights = span.share(more)
        x, piece = x.narrow(axis, start, len(weights)), piece.narrow(axis, first, len(weights))
        if span.is_cut:
            piece = piece * weights.to(piece).view(-1, *[1] * (piece.ndim - 1 - axis))
    x += piece


def _part(value: Any, name: str, *, like: Tensor, sample: int, tile: Tile | None) -> Any:
    """What falls on one tile of an option that is a number, a number per sample, or a map."""
    if not isinstance(value, Tensor):
        return value
    value = broadcastable(value, name, like.shape)
    value = value[sample % len(value)][None]
    for axis, span in enumerate(tile or (), 2):
        value = span.take(value, axis) if value.shape[axis] > 1 else value
    return value


def _measured(b: Tensor, options: dict[str, Any]) -> Tensor:
    return measured_pixels(b, options.get("mask"), options.get("saturation"), options.get("weights"))


def _mean_of_measured(b: Tensor, options: dict[str, Any]) -> Tensor:
    """Each channel's mean, which stands in where a whole tile is missing."""
    mean = torch.where(_measured(b, options), b, math.nan).flatten(2).nanmean(2)
    if mean.isnan().all():
        raise ValueError(NOTHING_MEASURED)
    return mean.nan_to_num().view(*mean.shape, *[1] * (b.ndim - 2))


def _default_memory(device: torch.device) -> tuple[int, int]:
    """The usual budget, and the most that a kernel too large for it may take."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        half = (torch.cuda.mem_get_info(device)[0] + cached) // 2
        return half, half
    if not hasattr(os, "sysconf"):
        return CPU_MEMORY, CPU_MEMORY
    return CPU_MEMORY, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
