"""The two calls into the array level: measure a group of channels, and solve it in tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..calibration import Measures, Weight, measure_series
from ..core.lazy import LazyArray, blocks
from ..core.options import Model
from ..core.process_group import ProcessGroup
from ..imaging.reconstruction import with_tensor_maps
from ..solvers.loop import Progress
from ..stepping.minimise import SolverOptions
from ..tiling.planning import Limits
from ..tiling.problem import TiledProblem
from ..tiling.running import Solved, solve_in_tiles
from .options import Options


@dataclass(frozen=True)
class Group:
    """Channels that are solved together, in the solver's units."""

    b: LazyArray
    """`(pages, channels, *size)`, with NaN where a value is missing."""
    stored: LazyArray
    """The pixels with their missing values as they are stored."""
    kernel: np.ndarray
    model: dict[str, Any]
    """Keywords of `Model`."""
    mu: float | str
    series: list[int]
    """A number for each page, which the frames of a series share."""
    options: Options

    def mean_of_page(self, page: int) -> float:
        values = self.stored[page]
        sums = (float(values.read(block).sum(dtype=np.float64)) for block in blocks(values.shape))
        return sum(sums) / values.size


def measure_group(group: Group, processes: ProcessGroup) -> list[Measures]:
    """The measures of each page."""
    options, model = group.options, with_tensor_maps(Model(**group.model))
    weight = Weight(group.mu, options.smoothing if group.mu == "auto" else 1.0)
    series = group.series if weight.is_automatic else None
    kernel = torch.from_numpy(group.kernel)
    return measure_series(
        group.b, kernel, options.boundary, model, weight, processes, series=series, fused=options.fused
    )


def solve_group(
    group: Group,
    measures: list[Measures],
    limits: Limits,
    processes: ProcessGroup,
    on_tile: Callable[[int, int], object],
    on_iteration: Callable[[Progress], object] | None,
    folder: Path | None,
) -> Solved:
    """Solve the group with each page's `measures`. Finished tiles wait in `folder`, if there is one."""
    options = group.options
    problem = TiledProblem(
        b=group.b,
        kernel=torch.from_numpy(group.kernel),
        boundary=options.boundary,
        model=with_tensor_maps(Model(**group.model)),
        measures=measures,
        device=processes.device,
        solver=SolverOptions(
            options.method, options.metric, options.tol, options.max_iter, options.fused, on_iteration
        ),
        blank_level=group.mean_of_page,
    )
    return solve_in_tiles(problem, limits, processes, on_tile, folder=folder)
