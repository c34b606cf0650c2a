"""The two calls into the array level: measure a group of channels, and solve it in tiles."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..imaging.exposure import find_exposures
from ..lazy import LazyArray, blocks
from ..solvers.loop import Progress
from ..team import Team
from ..tiling.parts import Whole
from ..tiling.planning import Limits
from ..tiling.running import Solved, solve_in_tiles, with_tensors
from .excerpts import some_windows
from .options import Options


@dataclass(frozen=True)
class Measures:
    mu: float | None = None
    gamma: float | str | None = None
    white: float | None = None

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Measures":
        return cls(**record)


@dataclass(frozen=True)
class Group:
    """Channels that are solved together, in the solver's units."""

    b: LazyArray
    """`(pages, channels, *size)`, with NaN where a value is missing."""
    stored: LazyArray
    """The same with the missing values as they are stored."""
    kernel: np.ndarray
    model: dict[str, Any]
    """Keywords of `Model`."""
    mu: float | str
    series: list[int]
    """A number for each page, which the frames of a series share."""
    options: Options

    def mean_of_page(self, page: int) -> float:
        values = self.stored[page]
        return (
            sum(float(values.read(one).sum(dtype=np.float64)) for one in blocks(values.shape)) / values.size
        )


def measure_group(group: Group, team: Team) -> list[Measures]:
    """One for each page."""
    camera: dict[str, Any] = {
        name: group.model[name] for name in ("noise", "gamma", "white") if name in group.model
    }
    taps = torch.from_numpy(group.kernel[:1]).to(team.device)
    found = find_exposures(torch.from_numpy(some_windows(group.b)), taps, camera)
    mu = None if isinstance(group.mu, str) else group.mu
    return [Measures(mu, **max(found, key=lambda one: one.get("white", 0)))] * len(group.b)


def solve_group(
    group: Group,
    measures: list[Measures],
    limits: Limits,
    team: Team,
    on_tile: Callable[[int, int], object],
    on_iteration: Callable[[Progress], object] | None,
    folder: Path | None,
) -> Solved:
    """With one of `measures` for each page. Finished tiles wait in `folder`, if there is one."""
    names = ("boundary", "tol", "max_iter", "method", "metric", "fused")
    options = group.model | {name: getattr(group.options, name) for name in names}
    options |= {"mu": "auto", "smoothing": group.options.smoothing, "callback": on_iteration}
    options |= {name: value for name, value in measures[0].record().items() if value is not None}
    options |= {} if options["mu"] == "auto" else {"smoothing": 1.0}
    kernel = torch.from_numpy(group.kernel)
    whole = Whole(
        group.b,
        kernel,
        with_tensors(options),
        team.device,
        [{}] * len(group.b),
        blank_level=group.mean_of_page,
    )
    return solve_in_tiles(whole, limits, team, on_tile, series=group.series, folder=folder)
