"""Good's roughness on the CPU, in one pass. Each row gathers from its neighbours, so rows are independent."""

from typing import Any

from .. import formulas
from .kernels import _NAMES, _next, _place
from .lanes import WIDTH, load, splat, store, total
from .launch import helper, inlined, kernel, share

root_pull = inlined(formulas.with_names(formulas.root_pull, **_NAMES))
sign = inlined(formulas.with_names(formulas.sign, **_NAMES))


@helper
def _beside(index: int, size: int, circular: bool) -> tuple[int, int]:
    return index - 1 if index else size - 1 if circular else 0, _next(index, size, circular)


@kernel
def root_gradient(part: int, parts: int, arguments: Any) -> None:
    """The gradient in `roots`, and each row's value. `factors` has one for each axis."""
    roots, weights, gradients, values, factors, circular = arguments
    batch, channels, depth, height, width = roots.shape
    for task in share(batch * channels * depth * height, part, parts):
        b, c, z, y = _place(task, channels, depth, height)
        root, weight, value, x = roots[b, c], weights[b, c], load(factors, 0, 0), 0
        planes, rows = _beside(z, depth, circular), _beside(y, height, circular)
        while x < width:
            # The row's two ends go alone, as their neighbours are elsewhere.
            n = 1 if x == 0 or x == width - 1 else min(WIDTH, width - 1 - x)
            u, w, force = load(root[z, y], x, n), load(weight[z, y], x, n), load(factors, 0, 0)
            columns = _beside(x, width, circular)
            for side in range(2):
                places = (planes[side], y, x), (z, rows[side], x), (z, y, columns[side])
                for axis, (k, j, i) in enumerate(places):
                    pull, cost = root_pull(u, w, load(root[k, j], i, n), load(weight[k, j], i, n))
                    force, value = force + pull * splat(factors, axis), value + cost * splat(factors, axis)
            store(gradients[b, c, z, y], x, n, force * sign(u))
            x += n
        values[b, c, z, y] = total(value)
