"""Roughness's value and gradient on the CPU.

Each channel is padded and laid out as one line, on which a neighbour in any direction is a fixed step away.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...operators.padding import crop, source_index
from ...regularizers.roughness import GLOW, KNEE, RootCurvature
from .lanes import WIDTH, load, splat, sqrt, store, total
from .launch import inlined, kernel, share

RUN = 64 * WIDTH
"""The pixels of one task."""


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
        self.size, self.padded = like.shape[2:], [n + 2 for n in like.shape[2:]]
        self.borders = [
            list(
                zip(
                    (0, n + 1),
                    (source_index(torch.tensor([-1, n]), n, term.boundary) + 1).tolist(),
                    strict=True,
                )
            )
            for n in self.size
        ]
        strides = [math.prod(self.padded[axis + 1 :]) for axis in range(len(self.size))]
        # Zeros before and after the line stand in for tests of its ends.
        self.guard, runs = 2 * sum(strides), -(-math.prod(self.padded) // RUN)
        lines = like.new_zeros(4, *like.shape[:2], runs * RUN + 2 * self.guard)
        self.root, mu, _, self.gradient = lines[..., self.guard :][..., : math.prod(self.padded)].unflatten(
            -1, self.padded
        )
        self._inside(mu).copy_(term.mu)
        self.values = like.new_empty(len(like), like.shape[1] * runs, dtype=torch.float64)

        taps = [tap for stencil in term.stencils for tap in stencil.items()]
        steps = torch.tensor([sum(a * b for a, b in zip(offset, strides, strict=True)) for offset, _ in taps])
        factors = like.new_tensor([*(factor for _, factor in taps), KNEE])
        ends = torch.tensor([0, *map(len, term.stencils)]).cumsum(0)
        arguments = *lines.flatten(1, 2), self.values.view(-1), self.guard, steps, factors, ends
        self.launches = _stiffness(*arguments), _forces(*arguments)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        root = self._inside(self.root)
        torch.clamp(x, min=0, out=root).add_(GLOW).sqrt_()
        for axis, borders in enumerate(self.borders, 2):
            for border, source in borders:
                self.root.select(axis, border).copy_(self.root.select(axis, source))
        for launch in self.launches:
            launch()
        for axis, borders in enumerate(self.borders, 2):
            for border, source in borders:
                self.gradient.select(axis, source).add_(self.gradient.select(axis, border))
        return self.values.sum(1).to(x.dtype), self._inside(self.gradient) / root

    def _inside(self, image: Tensor) -> Tensor:
        return crop(image, self.size, [1] * len(self.size))


@inlined
def _difference(line: Any, i: int, steps: Any, factors: Any, first: int, end: int) -> Any:
    difference = splat(factors, first) * load(line, i + steps[first], WIDTH)
    for tap in range(first + 1, end):
        difference = difference + splat(factors, tap) * load(line, i + steps[tap], WIDTH)
    return difference


@kernel
def _stiffness(part: int, parts: int, arguments: Any) -> None:
    """Each pixel's mu over its length, and each task's value. The knee follows the factors."""
    roots, mus, stiffnesses, _, values, guard, steps, factors, ends = arguments
    for task in share(len(values), part, parts):
        channel, run = divmod(task, len(values) // len(roots))
        root, mu, stiffness = roots[channel], mus[channel], stiffnesses[channel]
        value = zero = load(root, 0, 0)
        knee = splat(factors, len(steps))
        for i in range(guard + run * RUN, guard + (run + 1) * RUN, WIDTH):
            squares = zero
            for k in range(len(ends) - 1):
                difference = _difference(root, i, steps, factors, ends[k], ends[k + 1])
                squares = squares + difference * difference
            length, weight = sqrt(squares + knee * knee), load(mu, i, WIDTH)
            store(stiffness, i, WIDTH, weight / length)
            value = value + weight * squares / (length + knee)
        values[task] = total(value)


@kernel
def _forces(part: int, parts: int, arguments: Any) -> None:
    """Half the gradient in the root, gathered from every difference that holds the pixel."""
    roots, _, stiffnesses, gradients, values, guard, steps, factors, ends = arguments
    for task in share(len(values), part, parts):
        channel, run = divmod(task, len(values) // len(roots))
        root, stiffness, gradient = roots[channel], stiffnesses[channel], gradients[channel]
        for i in range(guard + run * RUN, guard + (run + 1) * RUN, WIDTH):
            force = load(root, 0, 0)
            for k in range(len(ends) - 1):
                for tap in range(ends[k], ends[k + 1]):
                    centre = i - steps[tap]
                    difference = _difference(root, centre, steps, factors, ends[k], ends[k + 1])
                    force = force + splat(factors, tap) * load(stiffness, centre, WIDTH) * difference
            store(gradient, i, WIDTH, 0.5 * force)
