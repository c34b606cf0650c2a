"""Roughness's value and gradient on the CPU.

Each channel is padded and laid out as one line, on which a neighbour in any direction is a fixed step away.
A task takes a band of rows through all planes. It adds to the rows beside its own, so the even bands go first
and the odd ones after.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...operators.padding import crop, source_index
from ...regularizers.root_potential import potential
from ...regularizers.roughness import GLOW, ISOTROPY, KNEE, RootCurvature
from ..formulas import with_names
from .lanes import WIDTH, load, splat, sqrt, store, total
from .launch import inlined, kernel, share
from .threads import thread_count

BAND = 8
RUN = 40 * WIDTH
"""The pixels whose differences wait in the first cache."""
_potential = inlined(with_names(potential, sqrt=sqrt))


def roughness(term: RootCurvature) -> "FusedRoughness":
    return FusedRoughness(**{field.name: getattr(term, field.name) for field in fields(term)})


@dataclass(frozen=True, kw_only=True)
class FusedRoughness(RootCurvature):
    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape not in self._passes:
            self._passes[x.shape] = _Passes(self, x)
        return self._passes[x.shape](x)

    @cached_property
    def _passes(self) -> dict[torch.Size, "_Passes"]:
        return {}


class _Passes:
    def __init__(self, term: RootCurvature, like: Tensor) -> None:
        self.size, padded = like.shape[2:], [n + 2 for n in like.shape[2:]]
        ends = [(source_index(torch.tensor([-1, n]), n, term.boundary) + 1).tolist() for n in self.size]
        self.borders = [((0, first), (n + 1, last)) for n, (first, last) in zip(self.size, ends, strict=True)]
        lines = like.new_zeros(3, *like.shape[:2], math.prod(padded))
        self.root, mu, self.gradient = lines.unflatten(-1, padded)
        self._inside(mu).copy_(term.mu)

        strides = [math.prod(padded[axis + 1 :]) for axis in range(len(padded))]
        taps = [tap for stencil in term.stencils for tap in stencil.items()]
        steps = torch.tensor([sum(a * b for a, b in zip(offset, strides, strict=True)) for offset, _ in taps])
        factors = like.new_tensor([*(factor for _, factor in taps), KNEE, ISOTROPY])
        limits = torch.tensor([0, *map(len, term.stencils)]).cumsum(0)
        depth, height, _ = (1, 1, *self.size)[-3:]
        layout = depth, height, (0, 0, *strides)[-3], padded[-1], sum(strides)
        self.values = like.new_empty((len(like), like.shape[1] * -(-height // BAND)), dtype=torch.float64)
        firmness = term.firmness.flatten()[:, None].expand(like.shape[:2]).flatten().contiguous()
        scratch = like.new_empty((thread_count(), len(term.stencils) * RUN))
        arguments = (
            *lines.flatten(1, 2),
            self.values.view(-1),
            scratch,
            firmness,
            steps,
            factors,
            limits,
            *layout,
        )
        self.launches = [_bands(*arguments, parity, most_threads=len(scratch)) for parity in (0, 1)]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        root = self._inside(self.root)
        torch.clamp(x, min=0, out=root).add_(GLOW).sqrt_()
        for axis, borders in enumerate(self.borders, 2):
            for border, source in borders:
                self.root.select(axis, border).copy_(self.root.select(axis, source))
        self.gradient.zero_()
        for launch in self.launches:
            launch()
        for axis, borders in enumerate(self.borders, 2):
            for border, source in borders:
                self.gradient.select(axis, source).add_(self.gradient.select(axis, border))
        return self.values.sum(1).to(x.dtype), self._inside(self.gradient) / root

    def _inside(self, image: Tensor) -> Tensor:
        return crop(image, self.size, [1] * len(self.size))


@kernel
def _bands(part: int, parts: int, arguments: Any) -> None:
    roots, mus, gradients, values, scratches, firmness, steps, factors, limits = arguments[:9]
    depth, height, plane, row, corner, parity = arguments[9:]
    scratch, bands = scratches[part], len(values) // len(roots)
    own = (bands + 1 - parity) // 2
    for task in share(len(roots) * own, part, parts):
        channel, band = task // own, 2 * (task % own) + parity
        value, length = 0.0, min(BAND, height - band * BAND) * row - 2
        for z in range(depth):
            first = corner + z * plane + band * BAND * row
            for start in range(first, first + length, RUN):
                count = min(RUN, first + length - start)
                _gather(roots[channel], start, count, scratch, steps, factors, limits)
                value += _to_forces(mus[channel], splat(firmness, channel), start, count, scratch, factors)
                _scatter(gradients[channel], start, count, scratch, steps, factors, limits)
        values[channel * bands + band] = value


@inlined
def _gather(root: Any, start: int, count: int, scratch: Any, steps: Any, factors: Any, limits: Any) -> None:
    for k in range(len(limits) - 1):
        for i in range(0, count, WIDTH):
            store(scratch, k * RUN + i, WIDTH, 0.0)
        for tap in range(limits[k], limits[k + 1]):
            factor, source = splat(factors, tap), start + steps[tap]
            for i in range(0, count, WIDTH):
                term = factor * load(root, source + i, count - i)
                store(scratch, k * RUN + i, WIDTH, load(scratch, k * RUN + i, WIDTH) + term)


@inlined
def _to_forces(mu: Any, firmness: Any, start: int, count: int, scratch: Any, factors: Any) -> Any:
    """Replace the differences by their forces, and return the value. The constants follow the factors."""
    knee, isotropy = splat(factors, len(factors) - 2), splat(factors, len(factors) - 1)
    values = load(mu, 0, 0)
    for i in range(0, count, WIDTH):
        differences = _three(scratch, i) + _three(scratch, 3 * RUN + i) + _three(scratch, 6 * RUN + i)
        value, forces = _potential(differences, load(mu, start + i, count - i), knee, isotropy, firmness)
        values = values + value
        for k in range(9):
            store(scratch, k * RUN + i, WIDTH, forces[k])
    return total(values)


@inlined
def _three(scratch: Any, i: int) -> Any:
    return load(scratch, i, WIDTH), load(scratch, i + RUN, WIDTH), load(scratch, i + 2 * RUN, WIDTH)


@inlined
def _scatter(
    gradient: Any, start: int, count: int, scratch: Any, steps: Any, factors: Any, limits: Any
) -> None:
    for k in range(len(limits) - 1):
        for tap in range(limits[k], limits[k + 1]):
            factor, target = splat(factors, tap), start + steps[tap]
            for i in range(0, count, WIDTH):
                term = factor * load(scratch, k * RUN + i, WIDTH)
                store(gradient, target + i, count - i, load(gradient, target + i, count - i) + term)
