"""`deblur` for images too large to solve at once: overlapping tiles with one mu, blended together."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_real_tensor, with_saturation
from ..devices import moved
from ..imaging.blind import find_kernels, keeping_sharp
from ..imaging.exposure import find_exposures
from ..imaging.reconstruction import in_callers_form
from ..imaging.restore import Restoration, as_batch, read_blur
from ..options import METHODS, METRICS
from ..solvers.loop import ConvergenceWarning, warn_unless_converged
from ..team import Team, current_team
from .blending import Canvas, Shelf
from .parts import FACTS, MAPS, Whole
from .planning import Limits, Planner, default_memory
from .surveying import with_shared_choices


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
        memory: Bytes for the solver, besides `b` and `x`. By default half of a GPU's memory, or on
            a CPU 1 GiB, and up to half of the machine's memory if the kernel leaves no choice.
        device: Where the tiles are solved; by default where `b` is.
        distributed: Share the tiles among the ranks of `torch.distributed`. All must make the same call,
            and all get the whole result. An error on one of them is raised on all.
        progress: Called with the number of tiles done and their total.
        **options: The other options of `deblur`.
    """
    where = torch.device(device or (b.device if isinstance(b, Tensor) else "cpu"))
    with current_team(where) if distributed else contextlib.nullcontext(Team(where)) as team, team.together():
        data, sharp, options = as_real_tensor(b, "the image"), None, with_saturation(options, b)
        if isinstance(kernel, str):
            kernel, sharp = find_kernels(kernel, as_batch(data, (1, 1)), options)
        blur, cropped = read_blur(kernel, options.get("boundary", "unknown"), data.device)
        batch = as_batch(data, blur.kernel_size)
        if blur.as_convolution(batch) is None:
            name = type(blur).__name__
            raise TypeError(f"tiles need a plain convolution, but {name} has a forward of its own")
        options = with_tensors(options | {"boundary": "unknown" if cropped else blur.boundary, "mu": mu})
        taps = blur.kernel_for(batch)
        exposures = find_exposures(batch, moved(taps, where), options, options.get("fused", True))
        whole = Whole(batch, taps, options, where, exposures)
        solved = solve_in_tiles(whole, Limits(tile, overlap, memory), team, progress)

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
        metric=METRICS[solved.facts["metric"].max()],
        kernel=blur.kernel,
    )
    if sharp is not None and isinstance(mu, str):
        result = keeping_sharp(replace(result, mu=result.mu * ~sharp), batch, sharp)
    warn_unless_converged(result.status, result.residual, options.get("tol", 1e-4))
    return in_callers_form(result, batch.ndim - data.ndim, not isinstance(b, Tensor))


def with_tensors(options: dict[str, Any]) -> dict[str, Any]:
    """The options with a tensor for every map."""
    maps = {name: value for name, value in options.items() if name in MAPS}
    return options | {
        name: as_real_tensor(value.x if isinstance(value, Restoration) else value, name)
        for name, value in maps.items()
        if not isinstance(value, Tensor | str | int | float | None)
    }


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
    whole: Whole,
    limits: Limits,
    team: Team,
    progress: Callable[[int, int], object] | None = None,
    *,
    series: Sequence[int] | None = None,
    folder: Path | None = None,
) -> Solved:
    """Samples with the same number in `series` share an automatic mu. Finished tiles may lie in `folder`."""
    budgets = default_memory(team.device) if limits.memory is None else (limits.memory,) * 2
    usual, most = np.min(team.gather(budgets), 0).tolist()
    planner, samples = Planner(whole, limits, usual, most, team.size), range(len(whole.b))
    tiles = planner.tiles()
    done, total, resumed = 0, len(samples) * len(tiles), 0
    report = progress or (lambda done, total: None)
    report(done, total)
    whole = with_shared_choices(whole, tiles, samples if series is None else series, team)
    batches = replace(planner, whole=whole).batches(tiles)

    sheet = Canvas(whole, team.size > 1) if folder is None else Shelf(whole, tiles, folder)
    facts, numbers = np.zeros((len(samples), len(tiles)), FACTS), {tile: i for i, tile in enumerate(tiles)}
    step = team.size * sheet.turns
    for first in range(0, len(batches), step):
        turn, mine = batches[first : first + step], []
        for own in range(team.rank, len(turn), team.size):
            if own >= team.size:  # the other ranks are about as far
                report(done + sum(map(len, turn[: own - team.rank])), total)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the facts tell, once for all tiles
                mine.append(sheet.finish([whole.cut(part) for part in turn[own]]))
        by_rank = team.gather(mine)
        for i, batch in enumerate(turn):
            sheet.add(batch, finished := by_rank[i % team.size][i // team.size])
            facts[[part.sample for part in batch], [numbers[part.tile] for part in batch]] = finished.facts
            done, resumed = done + len(batch), resumed + len(batch) * finished.was_found
        del mine, by_rank, finished
        report(done, total)
    return Solved(sheet.result(), facts, resumed)
