"""A large problem, and its parts: each is one tile of one sample, with its own data and options."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration import Measures
from ..calibration.bad_pixels import read_screened
from ..calibration.page import places_in
from ..calibration.windows import take
from ..core.devices import full_precision, moved
from ..core.lazy import LazyArray, blocks
from ..core.options import METHODS, METRICS_RUN, MODEL_MAPS, Model, is_bound_map, read_bounds
from ..formulations.maps import broadcastable
from ..formulations.measurement import NOTHING_MEASURED, with_missing_as_nan
from ..functions import as_data_term
from ..functions.projections import clip
from ..imaging.deblurring import read_blur
from ..imaging.reconstruction import solve_measured
from ..imaging.result import Restoration
from ..stepping.minimise import SolverOptions
from .geometry import Span, Tile

ON_THE_IMAGE = ("x0", "anchor", "anchor_weight", "mu", "edge_weights")
CHUNK = (16, 256, 256)
"""A usual store's chunk. It reads fastest in such blocks."""
FACTS = np.dtype(
    [(name, "<f8") for name in ("status", "iterations", "residual", "mu")]
    + [(name, "<i8") for name in ("method", "metric", "not_finite", "missing", "negative", "bad")]
)
"""What is known of a solved part. Without data, its mu is NaN. The last three count within its core."""


class Part(NamedTuple):
    sample: int
    tile: Tile


class TileData(NamedTuple):
    """All that a part's result depends on, besides the options that all parts share."""

    tile: Tile
    b: Tensor
    kernel: Tensor
    maps: dict[str, Tensor]
    """The tile's part of each option that is a tensor, and for a page its `down` and `across`."""
    measures: Measures
    counts: tuple[int, int]
    stand_in: Tensor | None
    """The flat result of a part that has no data."""


@dataclass(frozen=True, kw_only=True)
class TiledProblem:
    """The arguments of `deblur` for a calibrated batch. The kernel has batch and channel axes."""

    b: Tensor | LazyArray
    kernel: Tensor
    boundary: str
    model: Model
    """Its maps are tensors."""
    measures: Sequence[Measures]
    """One for each sample."""
    device: torch.device
    solver: SolverOptions = field(default_factory=SolverOptions)
    mu: Tensor | None = None
    """One for each sample or a map, in place of the measures' mu."""
    x0: Tensor | None = None
    blank_level: Callable[[int], float] | None = None
    """The result for a sample without any data, which is otherwise an error."""
    _stand_ins: dict[int, Tensor] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if any(map(is_bound_map, self.model.bounds or ())):
            raise ValueError("in tiles, bounds must be numbers and not maps")

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(self.b.shape[2:])

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[2:])

    @property
    def masks_cuts(self) -> bool:
        """Whether the boundary claims to know what lies past an edge, which is false where a tile is cut."""
        return self.boundary not in ("unknown", "valid")

    @property
    def growth(self) -> list[int]:
        """By how much `x` is larger than `b` along each axis."""
        return [(taps - 1) * (self.boundary == "valid") for taps in self.taps]

    def kind_of(self, sample: int) -> tuple[str | bool, ...]:
        """Samples that differ in this cannot be solved in one batch."""
        measures = self.measures[sample]
        return measures.lamps, *measures.record()

    def read(self, part: Part) -> tuple[Tensor, dict[str, Tensor]]:
        """The part's data, with NaN where none was measured, and its maps."""
        sample, tile = part
        options = {name: getattr(self.model, name) for name in MODEL_MAPS} | {"mu": self.mu, "x0": self.x0}
        if self.measures[sample].paper:
            options |= zip(
                ("down", "across"), places_in(self.size, torch.ones((), dtype=torch.float64)), strict=True
            )
        maps = {
            name: self._map(name, value, part) for name, value in options.items() if isinstance(value, Tensor)
        }
        b = with_missing_as_nan(_take(self.b[sample : sample + 1], tile), self._model_with(maps))
        return b.nan_to_num(math.nan, math.nan, math.nan), maps

    def cut(self, part: Part) -> TileData:
        (b, maps), (sample, tile) = self.read(part), part
        core = _core(b[0], tile)
        counts = int(core.isnan().any(0).sum()), int((core < 0).sum())
        for axis, (span, taps) in enumerate(zip(tile, self.taps, strict=True), 2):
            if self.masks_cuts and span.is_cut and taps > 1:
                # Without the pixels that see past a cut, the boundary there is in effect unknown.
                b = b.index_fill(axis, span.near_cuts(taps // 2).to(b.device), math.nan)
        stand_in = self._stand_in(sample) if b.isnan().all() else None
        kernel = self.kernel[sample % len(self.kernel)][None]
        return TileData(tile, b, kernel, maps, self.measures[sample], counts, stand_in)

    def solve(self, cuts: Sequence[TileData]) -> tuple[np.ndarray, list[Tensor]]:
        """The facts of a batch of parts, and what each adds to the result."""
        facts, images = np.zeros(len(cuts), FACTS), [cut.stand_in for cut in cuts]
        facts["mu"], (facts["missing"], facts["negative"]) = (
            math.nan,
            np.transpose([cut.counts for cut in cuts]),
        )
        if rows := [i for i, cut in enumerate(cuts) if cut.stand_in is None]:
            found = self._deblur([cuts[i] for i in rows])
            for name in ("status", "iterations", "residual", "mu"):
                facts[name][rows] = getattr(found, name).tolist()
            if self.mu is None:  # as it was given, without the rounding of a change of units
                facts["mu"][rows] = [cuts[i].measures.mu or 0.0 for i in rows]
            facts["method"], facts["metric"] = METHODS.index(found.method), METRICS_RUN.index(found.metric)
            facts["bad"][rows] = 0 if found.bad_pixels is None else found.bad_pixels.tolist()
            facts["not_finite"][rows] = (~found.x.isfinite()).flatten(1).sum(1).tolist()
            for i, x in zip(rows, found.x, strict=True):
                images[i] = x
        return facts, [self._share(x, cut.tile) for x, cut in zip(images, cuts, strict=True)]

    def _deblur(self, cuts: Sequence[TileData]) -> Restoration:
        maps = {name: torch.cat([cut.maps[name] for cut in cuts]) for name in cuts[0].maps}
        kernel = self.kernel if len(self.kernel) == 1 else torch.cat([cut.kernel for cut in cuts])
        blur, cropped = read_blur(kernel, self.boundary, self.device)
        b = moved(torch.cat([cut.b for cut in cuts]), self.device)
        model, measures = self._model_with(maps), [cut.measures for cut in cuts]
        mu = maps["mu"] if "mu" in maps else b.new_tensor([one.mu or 0.0 for one in measures])
        places = [maps["down"], maps["across"]] if "down" in maps else None
        with full_precision(self.device):
            data = read_screened(b, blur, model, cropped=cropped)
            result = solve_measured(data, measures, mu, self.solver, maps.get("x0"), places)
        if data.bad is None:
            return result
        counts = [_core(bad, cut.tile).sum() for bad, cut in zip(data.bad, cuts, strict=True)]
        return replace(result, bad_pixels=torch.stack(counts))

    def _model_with(self, maps: dict[str, Tensor]) -> Model:
        return self.model.stating(**{name: maps[name] for name in MODEL_MAPS if name in maps})

    def _share(self, x: Any, tile: Tile) -> Tensor:
        """A tile's image times its weights, where those are not zero."""
        x = x.expand(-1, *(span.length + more for span, more in zip(tile, self.growth, strict=True)))
        for axis, (span, more) in enumerate(zip(tile, self.growth, strict=True), 1):
            place = span.place(more)
            x = x.narrow(axis, place.start - span.start, len(place))
            if span.is_cut:
                x = x * span.weights(more).to(x).view(-1, *[1] * (x.ndim - 1 - axis))
        return x

    def _stand_in(self, sample: int) -> Tensor:
        """The flat image that explains each channel's mean."""
        if sample not in self._stand_ins:
            total = count = torch.zeros(())
            for block in blocks(self.size, CHUNK[-len(self.size) :]):
                tile = tuple(Span(one.start, one.stop, n) for one, n in zip(block, self.size, strict=True))
                b, maps = self.read(Part(sample, tile))
                signal = (b - self._model_with(maps).background)[0].flatten(1).cpu().double()
                total, count = total + signal.nansum(1), count + signal.isfinite().sum(1).double()
            if count.any():
                level = total / count / self.kernel[sample % len(self.kernel)].flatten(1).sum(1).cpu()
                lowest = as_data_term(self.model.noise).lowest
                level = clip(level.nan_to_num(0, 0, 0), *read_bounds(self.model.bounds, lowest))
            elif self.blank_level is None:
                raise ValueError(NOTHING_MEASURED)
            else:
                level = torch.full_like(total, self.blank_level(sample))
            self._stand_ins[sample] = level.to(b).view(-1, *[1] * len(self.size))
        return self._stand_ins[sample]

    def _map(self, name: str, value: Tensor, part: Part) -> Tensor:
        """The part of a number per sample, or of a map on the data or on the image, which may be larger."""
        dims = len(self.size)
        grows = name in ON_THE_IMAGE and tuple(value.shape[-dims:]) != self.size
        growth = [more * grows for more in self.growth]
        shape = [*self.b.shape[:2], *(n + more for n, more in zip(self.size, growth, strict=True))]
        if name == "mu" and value.ndim > len(shape):
            shape.insert(2, value.shape[2])
        value = broadcastable(value, name, shape)
        return _take(value[part.sample % len(value)][None], part.tile, growth)


def _core(values: Tensor, tile: Tile) -> Tensor:
    """A tile's values without its overlap."""
    return _take(values, tuple(Span(one.low - one.start, one.high - one.start, one.length) for one in tile))


def _take(array: Any, tile: Tile, growth: Sequence[int] = (0, 0, 0), index: tuple[slice, ...] = ()) -> Tensor:
    """A tile of the last axes, but for those of length 1. Where the tile wraps around, it has pieces."""
    axis = len(index) - len(tile)
    if not axis:
        return take(array, index)
    runs = tile[axis].runs(growth[len(index)]) if array.shape[axis] > 1 else [slice(1)]
    pieces = [_take(array, tile, growth, (*index, run)) for run in runs]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, axis)
