"""Where solved tiles add up to the result: in memory, or on disk. Both add them in the same order."""

import hashlib
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import __version__
from ..core.lazy import LazyArray, Region, is_intact, write_checked
from .geometry import Tile
from .problem import FACTS, Part, TileData, TiledProblem


class Finished(NamedTuple):
    """A batch of parts, as one rank tells the others of it."""

    facts: np.ndarray
    shares: Any
    was_found: bool = False
    """Whether an earlier run had solved it."""


class MemoryStore:
    """The result as a tensor, where the data is."""

    turns = 1
    """The batches that a rank solves before it hands them to the others."""

    def __init__(self, problem: TiledProblem, is_shared: bool) -> None:
        self.problem, self.is_shared = problem, is_shared
        like = problem.b if isinstance(problem.b, Tensor) else torch.from_numpy(np.empty(0, problem.b.dtype))
        self._x = like.new_zeros(_shape_of_result(problem))

    def finish(self, cuts: list[TileData]) -> Finished:
        facts, shares = self.problem.solve(cuts)
        # Pickling a view would send all that it is a view of.
        return Finished(facts, [x.to("cpu", copy=True) for x in shares] if self.is_shared else shares)

    def add(self, batch: list[Part], finished: Finished) -> None:
        for (sample, tile), share in zip(batch, finished.shares, strict=True):
            place = tuple(slice(one.start, one.stop) for one in _place(tile, self.problem))
            self._x[sample][(slice(None), *place)].add_(share.to(self._x.device))

    def result(self) -> Any:
        return _within_bounds(self._x, self.problem)


class FolderStore:
    """The result as a file for each batch, in a folder that all ranks see.

    A file is named by a digest of all that it depends on. So a later run finds just those that it would
    compute again, whatever has happened to the input or the settings.
    """

    turns = 8

    def __init__(self, problem: TiledProblem, tiles: list[Tile], folder: Path) -> None:
        self.problem, self.folder = problem, folder
        self._spans = [list(dict.fromkeys(spans)) for spans in zip(*tiles, strict=True)]
        self._index: dict[Part, tuple[int, str, int]] = {}  # the order, the file, and where in it

    def finish(self, cuts: list[TileData]) -> Finished:
        path = self.folder / f"{_digest(self.problem, cuts)}.tiles"
        size = sum(FACTS.itemsize + self._bytes_of(cut.tile) for cut in cuts)
        if is_intact(path, size):
            return Finished(np.fromfile(path, FACTS, len(cuts)), path.name, was_found=True)
        facts, shares = self.problem.solve(cuts)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_checked(path, [facts, *(share.cpu().contiguous().numpy() for share in shares)])
        return Finished(facts, path.name)

    def add(self, batch: list[Part], finished: Finished) -> None:
        start = finished.facts.nbytes
        for part in batch:
            self._index[part] = len(self._index), finished.shares, start
            start += self._bytes_of(part.tile)

    def result(self) -> Any:
        return LazyArray(self._read, _shape_of_result(self.problem), self.problem.b.dtype)  # type: ignore[arg-type]

    def _bytes_of(self, tile: Tile) -> int:
        return (
            self.problem.b.itemsize
            * self.problem.b.shape[1]
            * math.prod(map(len, _place(tile, self.problem)))
        )

    def _read(self, region: Region) -> np.ndarray:
        problem, (samples, channels, *window) = self.problem, region
        dtype: Any = problem.b.dtype
        rows, near = range(samples.stop)[samples], []
        for spans, more, wanted in zip(self._spans, problem.growth, window, strict=True):
            near.append([one for one in spans if _common(one.place(more), wanted)])
        x = np.zeros((len(rows), problem.b.shape[1], *(one.stop - one.start for one in window)), dtype)
        for image, sample in zip(x, rows, strict=True):
            parts = [Part(sample, tile) for tile in itertools.product(*near)]
            for part in sorted(parts, key=self._index.__getitem__):
                (_, name, start), place = self._index[part], _place(part.tile, problem)
                share = np.memmap(self.folder / name, dtype, "r", start, (len(image), *map(len, place)))
                common = list(map(_common, place, window))
                image[_index_of(common, window)] += share[_index_of(common, place)]
        x = _within_bounds(torch.from_numpy(x), problem).numpy()
        return x[(slice(None), channels, *(slice(None, None, one.step) for one in window))]


def _shape_of_result(problem: TiledProblem) -> tuple[int, ...]:
    return *problem.b.shape[:2], *(n + more for n, more in zip(problem.size, problem.growth, strict=True))


def _place(tile: Tile, problem: TiledProblem) -> list[range]:
    return [span.place(more) for span, more in zip(tile, problem.growth, strict=True)]


def _common(place: range, wanted: slice) -> range:
    return range(max(place.start, wanted.start), min(place.stop, wanted.stop))


def _index_of(inner: list[range], outer: Any) -> tuple[Any, ...]:
    return ..., *(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))


def _within_bounds(x: Tensor, problem: TiledProblem) -> Tensor:
    """The weights of the blend sum to 1 only up to rounding."""
    low, high = problem.model.bounds or (None, None)
    return x if low is None and high is None else x.clamp_(low, high)


def _digest(problem: TiledProblem, cuts: list[TileData]) -> str:
    digest = hashlib.sha256(__version__.encode())
    shared = vars(problem.model) | vars(problem.solver) | {"boundary": problem.boundary}
    for cut in cuts:
        for name, value in sorted((shared | cut._asdict() | cut.maps).items()):
            if isinstance(value, Tensor):
                digest.update(f"{name} {value.dtype} {value.shape}".encode())
                digest.update(value.cpu().contiguous().numpy().data)
            elif name not in ("maps", "callback"):
                digest.update(f"{name} {value!r}".encode())
    return digest.hexdigest()[:32]
