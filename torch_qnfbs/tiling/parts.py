"""A large problem, and its parts: each is one tile of one sample, with its own data and options."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import moved
from ..formulations.maps import broadcastable
from ..formulations.measurement import NOTHING_MEASURED, with_missing_as_nan
from ..functions import DataTerm, as_data_term
from ..functions.fit import Measurement
from ..functions.projections import clip
from ..imaging.restore import Restoration, deblur
from ..lazy import LazyArray, blocks
from ..options import METHODS, METRICS, MODEL_MAPS, read_bounds
from .geometry import Span, Tile

MAPS = (*MODEL_MAPS, "x0", "mu", "noise_level")
ON_THE_IMAGE = ("x0", "anchor", "anchor_weight", "mu", "edge_weights")
CHUNK = (16, 256, 256)
"""Of a usual store, which reads fastest in such blocks."""
FACTS = np.dtype(
    [(name, "<f8") for name in ("status", "iterations", "residual", "mu")]
    + [(name, "<i8") for name in ("method", "metric", "not_finite", "missing", "negative")]
)
"""Of a solved part. Without data, its mu is NaN. The last two count within its core: pixels, and values."""


class Part(NamedTuple):
    sample: int
    tile: Tile


class Cut(NamedTuple):
    """All that a part's result depends on."""

    tile: Tile
    b: Tensor
    kernel: Tensor
    options: dict[str, Any]
    counts: tuple[int, int]
    stand_in: Tensor | None
    """The flat result of a part that has no data."""


@dataclass(frozen=True)
class Whole:
    """The arguments of `deblur` for a batch. Its maps are tensors, and `boundary` and `mu` are stated."""

    b: Tensor | LazyArray
    kernel: Tensor
    options: dict[str, Any]
    device: torch.device
    own: list[dict[str, Any]]
    """For each sample, what its tiles share in place of finding it: `gamma`, `white` and `spread`."""
    blank_level: Callable[[int], float] | None = None
    """The result for a sample without any data, which is otherwise an error."""
    _stand_ins: dict[int, Tensor] = field(default_factory=dict, repr=False)

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(self.b.shape[2:])

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[2:])

    @property
    def masks_cuts(self) -> bool:
        """Whether the boundary claims to know what lies past an edge, which is false where a tile is cut."""
        return self.options["boundary"] not in ("unknown", "valid")

    @property
    def growth(self) -> list[int]:
        """By how much `x` is larger than `b` along each axis."""
        return [(taps - 1) * (self.options["boundary"] == "valid") for taps in self.taps]

    def model_of(self, sample: int) -> tuple[Any, ...]:
        """Samples that differ in this cannot be solved in one batch."""
        return self.own[sample].get("white"), self.own[sample].get("spread")

    def read(self, part: Part) -> tuple[Tensor, dict[str, Any]]:
        """The part's data, with NaN where none was measured, and its options."""
        sample, tile = part
        options = self.options | self.own[sample]
        options |= {name: self._map(name, part) for name in MAPS if isinstance(options.get(name), Tensor)}
        b = with_missing_as_nan(_take(self.b[sample : sample + 1], tile), options)
        return b.nan_to_num(math.nan, math.nan, math.nan), options

    def cut(self, part: Part) -> Cut:
        (b, options), (sample, tile) = self.read(part), part
        core = _take(b, tuple(Span(one.low - one.start, one.high - one.start, one.length) for one in tile))[0]
        counts = int(core.isnan().any(0).sum()), int((core < 0).sum())
        for axis, (span, taps) in enumerate(zip(tile, self.taps, strict=True), 2):
            if self.masks_cuts and span.is_cut and taps > 1:
                # Without the pixels that see past a cut, the boundary there is in effect unknown.
                b = b.index_fill(axis, span.near_cuts(taps // 2).to(b.device), math.nan)
        stand_in = self._stand_in(sample) if b.isnan().all() else None
        return Cut(tile, b, self.kernel[sample % len(self.kernel)][None], options, counts, stand_in)

    def solve(self, cuts: Sequence[Cut]) -> tuple[np.ndarray, list[Tensor]]:
        """The facts of a batch of parts, and what each adds to the result."""
        facts, images = np.zeros(len(cuts), FACTS), [cut.stand_in for cut in cuts]
        facts["mu"], (facts["missing"], facts["negative"]) = (
            math.nan,
            np.transpose([cut.counts for cut in cuts]),
        )
        if rows := [i for i, cut in enumerate(cuts) if cut.stand_in is None]:
            found = self.deblur([cuts[i] for i in rows])
            for name in ("status", "iterations", "residual", "mu"):
                facts[name][rows] = getattr(found, name).tolist()
            facts["method"], facts["metric"] = METHODS.index(found.method), METRICS.index(found.metric)
            facts["not_finite"][rows] = (~found.x.isfinite()).flatten(1).sum(1).tolist()
            for i, x in zip(rows, found.x, strict=True):
                images[i] = x
        return facts, [self._share(x, cut.tile) for x, cut in zip(images, cuts, strict=True)]

    def deblur(self, cuts: Sequence[Cut], **changes: Any) -> Restoration:
        options = cuts[0].options | changes
        for name in MAPS:
            if isinstance(options.get(name), Tensor):
                options[name] = torch.cat([cut.options[name] for cut in cuts])
        if "gamma" in self.own[0]:
            options["gamma"] = [cut.options["gamma"] for cut in cuts]
        if spread := options.pop("spread", None):
            options["noise"] = _with_spread(as_data_term(options.get("noise", "gaussian")), spread)
        kernel = self.kernel if len(self.kernel) == 1 else torch.cat([cut.kernel for cut in cuts])
        b = torch.cat([cut.b for cut in cuts])
        return deblur(moved(b, self.device), moved(kernel, self.device), **options)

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
                b, options = self.read(Part(sample, tile))
                signal = (b - options.get("background", 0.0))[0].flatten(1).cpu().double()
                total, count = total + signal.nansum(1), count + signal.isfinite().sum(1).double()
            if count.any():
                level = total / count / self.kernel[sample % len(self.kernel)].flatten(1).sum(1).cpu()
                lowest = as_data_term(options.get("noise", "gaussian")).lowest
                level = clip(level.nan_to_num(0, 0, 0), *read_bounds(options.get("bounds"), lowest))
            elif self.blank_level is None:
                raise ValueError(NOTHING_MEASURED)
            else:
                level = torch.full_like(total, self.blank_level(sample))
            self._stand_ins[sample] = level.to(b).view(-1, *[1] * len(self.size))
        return self._stand_ins[sample]

    def _map(self, name: str, part: Part) -> Tensor:
        """The part of a number per sample, or of a map on the data or on the image, which may be larger."""
        value, dims = self.options[name], len(self.size)
        grows = name in ON_THE_IMAGE and tuple(value.shape[-dims:]) != self.size
        growth = [more * grows for more in self.growth]
        shape = [*self.b.shape[:2], *(n + more for n, more in zip(self.size, growth, strict=True))]
        if name == "mu" and value.ndim > len(shape):
            shape.insert(2, value.shape[2])
        value = broadcastable(value, name, shape)
        return _take(value[part.sample % len(value)][None], part.tile, growth)


def _take(array: Any, tile: Tile, growth: Sequence[int] = (0, 0, 0), index: tuple[slice, ...] = ()) -> Tensor:
    """A tile of the last axes, but for those of length 1. Where the tile wraps around, it has pieces."""
    axis = len(index) - len(tile)
    if not axis:
        piece = array[(..., *index)]
        return piece if isinstance(piece, Tensor) else torch.from_numpy(np.array(piece, order="C"))
    runs = tile[axis].runs(growth[len(index)]) if array.shape[axis] > 1 else [slice(1)]
    pieces = [_take(array, tile, growth, (*index, run)) for run in runs]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, axis)


def _with_spread(term: DataTerm, spread: float) -> DataTerm:
    """The data term with the whole image's spread for its unit, and not a tile's."""

    class OfTheWhole(Measurement):
        def spread(self, values: Tensor) -> Tensor:
            return values.new_full((len(values), *[1] * (values.ndim - 1)), spread)

    fixed: Any = copy.copy(term)
    fixed.fit = lambda measurement: term.fit(OfTheWhole(*measurement))
    return fixed
