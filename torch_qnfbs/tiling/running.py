"""`deblur` for images too large to solve at once: overlapping tiles with one mu, blended together."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..calibration import Weight, measure_series
from ..core.checks import as_real_tensor, with_saturation
from ..core.options import METHODS, METRICS_RUN, read_model
from ..core.process_group import ProcessGroup, current_process_group
from ..imaging.deblurring import keeping_sharp, read_batch
from ..imaging.reconstruction import in_callers_form, with_tensor_maps
from ..imaging.result import Restoration
from ..solvers.loop import warn_unless_converged
from ..stepping.minimise import SolverOptions
from .planning import Limits, Planner, default_memory
from .problem import FACTS, TiledProblem
from .stores import FolderStore, MemoryStore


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
        mu: As for `deblur`. All of a sample's tiles share its calibration, and so an automatic mu.
        tile: The longest side of a tile, without its overlap. By default it follows from `memory`.
        overlap: How far a tile reaches into its neighbours. By default it follows from the kernel.
        memory: Bytes for the solver, besides `b` and `x`. By default half of a GPU's memory, or on
            a CPU 1 GiB, and up to half of the machine's memory if the kernel leaves no choice.
        device: Where the tiles are solved; by default where `b` is.
        distributed: Share the tiles among the ranks of `torch.distributed`. All must make the same call,
            and all get the whole result. An error on one of them is raised on all.
        progress: Called with the number of tiles done and their total.
        **options: The other options of `deblur`.
    """
    where = torch.device(device or (b.device if isinstance(b, Tensor) else "cpu"))
    with (
        current_process_group(where)
        if distributed
        else contextlib.nullcontext(ProcessGroup(where)) as processes,
        processes.together(),
    ):
        solver = SolverOptions(
            **{f.name: options.pop(f.name) for f in fields(SolverOptions) if f.name in options}
        )
        weight = Weight(mu, options.pop("smoothing", 1.0), options.pop("noise_level", None))
        boundary, x0 = options.pop("boundary", "unknown"), options.pop("x0", None)
        data, model = (
            as_real_tensor(b, "the image"),
            with_tensor_maps(read_model(with_saturation(options, b))),
        )
        batch, blur, cropped, sharp = read_batch(data, kernel, boundary, model)
        if blur.as_convolution(batch) is None:
            name = type(blur).__name__
            raise TypeError(f"tiles need a plain convolution, but {name} has a forward of its own")
        taps, boundary = blur.kernel_for(batch), "unknown" if cropped else blur.boundary
        measures = measure_series(batch, taps, boundary, model, weight, processes, fused=solver.fused)
        if sharp is not None and weight.is_automatic:
            measures = [
                replace(one, mu=0.0) if flag else one for one, flag in zip(measures, sharp, strict=True)
            ]
        problem = TiledProblem(
            b=batch,
            kernel=taps,
            boundary=boundary,
            model=model,
            measures=measures,
            device=where,
            solver=solver,
            mu=None if weight.is_automatic or weight.number is not None else as_real_tensor(mu, "mu"),
            x0=None if x0 is None else as_real_tensor(x0.x if isinstance(x0, Restoration) else x0, "x0"),
        )
        solved = solve_in_tiles(problem, Limits(tile, overlap, memory), processes, progress)

    status, iterations, residual, mus = (
        torch.tensor(solved.of_samples(name), dtype=data.dtype, device=data.device)
        for name in ("status", "iterations", "residual", "mu")
    )
    result = Restoration(
        x=solved.x,
        dual=None,
        status=status.long(),
        iterations=iterations.long(),
        residual=residual,
        mu=mus,
        method=METHODS[solved.facts["method"].max()],
        metric=METRICS_RUN[solved.facts["metric"].max()],
        kernel=blur.kernel,
        bad_pixels=torch.tensor(solved.facts["bad"].sum(1), device=data.device) if model.bad_pixels else None,
    )
    if sharp is not None and weight.is_automatic:
        result = keeping_sharp(result, batch, model, sharp)
    warn_unless_converged(result.status, result.residual, solver.tol)
    return in_callers_form(result, batch.ndim - data.ndim, not isinstance(b, Tensor))


@dataclass(frozen=True)
class Solved:
    x: Any
    """A tensor, or a `LazyArray` if the tiles lie in a folder."""
    facts: np.ndarray
    """A row of `FACTS` for each sample, with a column for each tile."""
    resumed: int
    """The tiles that an earlier run had solved."""

    def of_samples(self, name: str) -> list[float]:
        """Each sample's mean mu, which is NaN without any data, or the worst of another fact."""
        values = torch.from_numpy(self.facts[name].astype(float))
        return (values.nanmean(1) if name == "mu" else values.amax(1)).tolist()


@torch.no_grad()
def solve_in_tiles(
    problem: TiledProblem,
    limits: Limits,
    processes: ProcessGroup,
    progress: Callable[[int, int], object] | None = None,
    *,
    folder: Path | None = None,
) -> Solved:
    """Solve every tile of every sample, and blend them. Finished tiles may wait in `folder`."""
    budgets = default_memory(processes.device) if limits.memory is None else (limits.memory,) * 2
    usual, most = np.min(processes.gather(budgets), 0).tolist()
    planner, samples = Planner(problem, limits, usual, most, processes.size), range(len(problem.b))
    tiles = planner.tiles()
    done, total, resumed = 0, len(samples) * len(tiles), 0
    report = progress or (lambda done, total: None)
    report(done, total)
    batches = planner.batches(tiles)

    store = (
        MemoryStore(problem, processes.size > 1) if folder is None else FolderStore(problem, tiles, folder)
    )
    facts, numbers = np.zeros((len(samples), len(tiles)), FACTS), {tile: i for i, tile in enumerate(tiles)}
    step = processes.size * store.turns
    for first in range(0, len(batches), step):
        turn, mine = batches[first : first + step], []
        for own in range(processes.rank, len(turn), processes.size):
            if own >= processes.size:  # the other ranks are about as far
                report(done + sum(map(len, turn[: own - processes.rank])), total)
            mine.append(store.finish([problem.cut(part) for part in turn[own]]))
        by_rank = processes.gather(mine)
        for i, batch in enumerate(turn):
            store.add(batch, finished := by_rank[i % processes.size][i // processes.size])
            facts[[part.sample for part in batch], [numbers[part.tile] for part in batch]] = finished.facts
            done, resumed = done + len(batch), resumed + len(batch) * finished.was_found
        del mine, by_rank, finished
        report(done, total)
    return Solved(store.result(), facts, resumed)
