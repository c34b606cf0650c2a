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

from ..checks import as_real_tensor, with_saturation
from ..formulations.maps import broadcastable
from ..formulations.measurement import NOTHING_MEASURED, measured_pixels
from ..functions import as_data_term
from ..functions.projections import clip
from ..imaging.blind import find_kernels, keeping_sharp
from ..imaging.reconstruction import in_callers_form
from ..imaging.restore import Restoration, as_batch, deblur, read_blur
from ..options import METHODS, METRICS, MODEL_MAPS, read_bounds
from ..regularizers import as_regularizer
from ..tuning.exposure import find_exposures
from .geometry import Tile, margins_for, plan_tiles, sample_windows

CPU_MEMORY = 3 * 2**29
ARRAYS_PER_VALUE = {2: 60, 3: 80}  # the solver's peak, in arrays of the padded tile's size
MAPS = (*MODEL_MAPS, "x0", "mu", "noise_level")
ON_THE_IMAGE = ("x0", "anchor", "anchor_weight", "mu", "edge_weights")
FACTS = 6
PROBES = 7
PROBE_OPTIONS = {"boundary": "unknown", "tol": 0, "max_iter": 1, "callback": None}


@torch.no_grad()
def deblur_tiled(
    b: Any,
    kernel: Any = "auto",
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
    data, sharp, options = as_real_tensor(b, "the image"), None, with_saturation(options, b)
    if isinstance(kernel, str):
        kernel, sharp = find_kernels(kernel, as_batch(data, (1, 1)), options)
    blur, cropped = read_blur(kernel, options.get("boundary", "unknown"), data.device)
    dims, batch = len(blur.kernel_size), as_batch(data, blur.kernel_size)
    if blur.as_convolution(batch) is None:
        raise TypeError(f"tiles need a plain convolution, but {type(blur).__name__} has a forward of its own")
    device = torch.device(data.device if device is None else device)
    ranks = _Ranks(dist.get_rank(), dist.get_world_size(), device) if distributed else _Ranks(0, 1, device)
    options = {**options, "boundary": "unknown" if cropped else blur.boundary, "mu": mu}
    if isinstance(options.get("x0"), Restoration):
        options["x0"] = options["x0"].x
    for name in MAPS:
        if not isinstance(options.get(name), Tensor | str | int | float | None):
            options[name] = as_real_tensor(options[name], name)
    taps = blur.kernel_for(batch)
    exposures = find_exposures(batch, taps.to(device), options, options.get("fused", True))
    job = _Job(batch, taps, options, device, exposures)

    regularised = isinstance(mu, str) or bool(torch.as_tensor(options["mu"]).any())
    needed = margins_for(job.kernel, masked=job.masks_cuts, regularised=regularised)
    past_the_cut = as_regularizer(options.get("regularizer", "tv")).margins if cropped else None
    if past_the_cut is not None:
        # The pixels there stand in for the haze from further away, so only the kernel's core counts.
        needed = margins_for(job.kernel.square(), regularised=regularised)
    margins = needed if overlap is None else [overlap] * dims
    budgets = _default_memory(device) if memory is None else (memory, memory)
    usual, most = ranks.share(torch.tensor(budgets, dtype=torch.int64), 0).tolist()
    bytes_per_pixel = ARRAYS_PER_VALUE[dims] * batch.shape[1] * batch.element_size()
    plan = partial(
        plan_tiles,
        batch.shape[2:],
        blur.kernel_size,
        most_pixels=most // bytes_per_pixel,
        usual_pixels=usual // bytes_per_pixel,
        longest_side=tile,
        fit_cache=device.type == "cpu",
        wrap=job.options["boundary"] == "circular",
        past_the_cut=past_the_cut and past_the_cut[-dims:],
    )
    if overlap is not None and overlap >= max(batch.shape[2:]) and len(plan(needed)) > 1:
        raise ValueError(f"an overlap of {overlap} makes every tile the whole image; {max(needed)} is enough")
    tiles = plan(margins)
    if len(tiles) > 1 and isinstance(mu, str):
        windows = sample_windows(batch.shape[2:], blur.kernel_size, tiles[0])
        probe = replace(job, options=job.options | PROBE_OPTIONS)
        chosen = [
            probe.choose_mu(sample, windows) if ranks.rank == 0 else 0.0 for sample in range(len(batch))
        ]
        job.options.update(mu=ranks.share(torch.tensor(chosen, dtype=torch.float64), 0), smoothing=1.0)

    x, facts = _solve_all(job, tiles, ranks, progress)
    status, iterations, residual, mus, methods, metrics = facts.to(data.device).unbind(-1)
    result = Restoration(
        x=x,
        dual=None,
        status=status.amax(1).long(),
        iterations=iterations.amax(1).long(),
        residual=residual.amax(1).to(data.dtype),
        mu=mus.nanmean(1).to(data.dtype),
        method=METHODS[int(methods.max())],
        metric=METRICS[int(metrics.max())],
        kernel=blur.kernel,
    )
    if sharp is not None and isinstance(mu, str):
        result = keeping_sharp(replace(result, mu=result.mu * ~sharp), batch, sharp)
    return in_callers_form(result, batch.ndim - data.ndim, not isinstance(b, Tensor))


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
    exposures: list[dict[str, Any]]
    """For each sample, the camera that all its tiles share."""

    @property
    def masks_cuts(self) -> bool:
        """Whether the boundary claims to know what lies past an edge, which is false where a tile is cut."""
        return self.options["boundary"] not in ("unknown", "valid")

    @property
    def growth(self) -> list[int]:
        """By how much `x` is larger than `b` along each axis."""
        return [(taps - 1) * (self.options["boundary"] == "valid") for taps in self.kernel.shape[2:]]

    def solve(self, sample: int, tile: Tile) -> tuple[Tensor, Tensor]:
        """The tile's image, and its status, iterations, residual, mu, method and metric."""
        b, options = self._problem(sample, tile)
        if any(span.is_cut for span in tile) and not _measured(b, options).any():
            return self._stand_in(sample).expand(self.shape_of(tile)), torch.tensor(
                [0, 0, 0, math.nan, 0, 0], dtype=torch.float64
            )
        found = self._deblur(sample, b, options)
        names = METHODS.index(found.method), METRICS.index(found.metric)
        facts = (found.status, found.iterations, found.residual, found.mu, *names)
        return found.x, torch.tensor([float(fact) for fact in facts], dtype=torch.float64)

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

    def _stand_in(self, sample: int) -> Tensor:
        """The flat image that explains each channel's mean, for a tile that has no data."""
        b, options = self._problem(sample, None)
        signal = torch.where(_measured(b, options), b - options.get("background", 0.0), math.nan)
        mean = signal.flatten(2).nanmean(2)
        if mean.isnan().all():
            raise ValueError(NOTHING_MEASURED)
        level = mean / self.kernel[sample % len(self.kernel)].flatten(1).sum(1)
        lowest = as_data_term(options.get("noise", "gaussian")).lowest
        level = clip(level.nan_to_num(0, 0, 0), *read_bounds(options.get("bounds"), lowest))
        return level.view(*mean.shape, *[1] * (b.ndim - 2))

    def _deblur(self, sample: int, b: Tensor, options: dict[str, Any]) -> Restoration:
        kernel = self.kernel[sample % len(self.kernel)][None]
        return deblur(b.to(self.device), kernel.to(self.device), **options)

    def _problem(self, sample: int, tile: Tile | None) -> tuple[Tensor, dict[str, Any]]:
        """The data and options for one tile of a sample, or for all of it."""
        part = partial(_part, like=self.b, sample=sample, tile=tile)
        options = {
            name: part(value, name, growth=self.growth if name in ON_THE_IMAGE else None)
            if name in MAPS
            else value
            for name, value in (self.options | self.exposures[sample]).items()
        }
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
    facts = torch.zeros(len(b), len(tiles), FACTS, dtype=torch.float64)
    tasks = list(itertools.product(range(len(b)), enumerate(tiles)))
    for first in range(0, len(tasks), ranks.size):
        if progress is not None:
            progress(first, len(tasks))
        turn = tasks[first : first + ranks.size]
        mine = job.solve(turn[ranks.rank][0], turn[ranks.rank][1][1]) if ranks.rank < len(turn) else None
        for rank, (sample, (number, tile)) in enumerate(turn):
            blank = None if rank == ranks.rank else (b.new_empty(job.shape_of(tile)), facts.new_empty(FACTS))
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


def _part(
    value: Any,
    name: str,
    *,
    like: Tensor,
    sample: int,
    tile: Tile | None,
    growth: Sequence[int] | None = None,
) -> Any:
    """One tile's part of a number, a number per sample, or a map, which may be larger by `growth`."""
    if not isinstance(value, Tensor):
        return value
    shape, dims = list(like.shape), like.ndim - 2
    if growth is None or tuple(value.shape[-dims:]) == like.shape[2:]:
        growth = [0] * dims
    shape[2:] = [n + more for n, more in zip(shape[2:], growth, strict=True)]
    if name == "mu" and value.ndim > like.ndim:
        shape.insert(2, value.shape[2])
    value = broadcastable(value, name, shape)
    value = value[sample % len(value)][None]
    for axis, (span, more) in enumerate(zip(tile or (), growth, strict=False), -dims):
        if value.shape[axis] > 1:
            value = value.narrow(axis, span.start, span.length + more) if more else span.take(value, axis)
    return value


def _measured(b: Tensor, options: dict[str, Any]) -> Tensor:
    return measured_pixels(b, options.get("mask"), options.get("saturation"), options.get("weights"))


def _default_memory(device: torch.device) -> tuple[int, int]:
    """The usual budget, and the most that a kernel too large for it may take."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        half = (torch.cuda.mem_get_info(device)[0] + cached) // 2
        return half, half
    if not hasattr(os, "sysconf"):
        return CPU_MEMORY, CPU_MEMORY
    return CPU_MEMORY, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
