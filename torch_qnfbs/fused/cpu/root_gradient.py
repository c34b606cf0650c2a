"""Good's roughness on the CPU, in one pass. Each row gathers from its neighbours, so rows are independent."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...operators.padding import source_index
from ...regularizers.fisher import RootGradient
from .lanes import WIDTH, load, maximum, splat, store, total
from .launch import inlined, kernel, share


def fisher(term: RootGradient) -> "FusedRootGradient":
    return FusedRootGradient(**{field.name: getattr(term, field.name) for field in fields(term)})


@dataclass(frozen=True, kw_only=True)
class FusedRootGradient(RootGradient):
    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weights, factors, neighbours = self._constants
        gradient, values = (
            torch.empty_like(weights),
            weights.new_empty(weights.shape[:3], dtype=torch.float64),
        )
        _rows(x.contiguous().view(weights.shape), weights, gradient, values, factors, *neighbours)()
        return values.view(len(x), -1).sum(1).to(x.dtype), gradient.view(x.shape)

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The weights as volumes, each axis's factor, and each axis's indices with one more at either end."""
        weights = self.weights()
        size, spacing = (1, *weights.shape[2:])[-3:], (1, *self.spacing)[-3:]
        boundary = "circular" if self.circular else "replicate"
        return (
            weights.contiguous().view(-1, *size),
            weights.new_tensor([2 / h**2 for h in spacing]),
            [source_index(torch.arange(-1, n + 1), n, boundary) for n in size],
        )


@kernel
def _rows(part: int, parts: int, arguments: Any) -> None:
    roots, weights, gradients, values, factors, planes, rows, columns = arguments
    count, depth, height, width = roots.shape
    for task in share(count * depth * height, part, parts):
        c, z, y = task // (depth * height), task // height % depth, task % height
        root, weight, value, x = roots[c], weights[c], load(factors, 0, 0), 0
        while x < width:
            # The row's two ends go alone, as their neighbours are elsewhere.
            lanes = 1 if x == 0 or x == width - 1 else min(WIDTH, width - 1 - x)
            signed = load(root[z, y], x, lanes)
            u, w, force = maximum(signed, 0.0 - signed), load(weight[z, y], x, lanes), load(factors, 0, 0)
            for side in (0, 2):
                for axis, place in enumerate(
                    ((planes[z + side], y, x), (z, rows[y + side], x), (z, y, columns[x + side]))
                ):
                    pull, slope = _towards(root, weight, place, lanes, u, w)
                    pull = pull * splat(factors, axis)
                    force, value = force + pull, value + pull * slope
            store(gradients[c, z, y], x, lanes, force * (signed / maximum(u, 1e-30)))
            x += lanes
        values[c, z, y] = total(value) / 4


@inlined
def _towards(root: Any, weight: Any, place: Any, lanes: int, u: Any, w: Any) -> Any:
    z, y, x = place
    other = load(root[z, y], x, lanes)
    slope = u - maximum(other, 0.0 - other)
    return (w + load(weight[z, y], x, lanes)) * slope, slope
