"""How far a restoration is, for a caller's `progress`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..solvers.loop import Progress
from .options import Options

OnProgress = Callable[[float, str], object]
"""Takes the share of the picture that is solved, and a few words on the present step."""


@dataclass
class Meter:
    """Turns the tiles and iterations of one picture into calls of `report`."""

    report: OnProgress | None
    options: Options
    groups: int
    group: int = 0
    done: int = 0
    tiles: int = 1

    def on_tile(self, done: int, total: int) -> None:
        self.done, self.tiles = self.group * total + done, self.groups * total
        self._tell(0, "solving")

    def on_iteration(self, progress: Progress) -> None:
        part, error = progress.iteration / self.options.max_iter, float(progress.residual.max())
        if 0 < self.options.tol < 1 and error > 0:
            part = max(part, math.log(error) / math.log(self.options.tol))
        self._tell(min(part, 1), f"iteration {progress.iteration}, error {error:.0e}")

    def _tell(self, part: float, note: str) -> None:
        if self.report:
            tile = f"tile {min(self.done + 1, self.tiles)} of {self.tiles}"
            self.report((self.done + part) / self.tiles, tile if self.tiles > 1 else note)
