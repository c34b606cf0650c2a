"""Good's roughness on a GPU. Its twin in `cpu.root_gradient` describes it."""

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Buffer
from triton.language import tuple as Indices

from .. import formulas
from .kernels import _NAMES, COLUMNS, ROWS, _address, _in_strips, _load, _next, _previous, _strip, _weights
from .launch import kernel

root_pull = triton.jit(formulas.with_names(formulas.root_pull, **_NAMES))
sign = triton.jit(formulas.with_names(formulas.sign, **_NAMES))


@triton.jit
def _beside(index: Value, size: Value, circular: Value, side: tl.constexpr) -> Value:
    if side:
        return _next(index, size, circular)
    else:
        return tl.where(circular | (index > 0), _previous(index, size), index)


@kernel(_in_strips)
def root_gradient(
    shape: Indices, y: Buffer, weights: Buffer, out: Buffer, values: Buffer, factors: Buffer, circular: Value
) -> None:
    _, channels, depth, height, width = shape
    b, c, z, rows = _strip(tl.program_id(0), channels, depth, height)
    value, by_axis = tl.zeros((ROWS, COLUMNS), tl.float64), _weights(factors)
    for start in range(0, width, COLUMNS):
        columns = start + tl.arange(0, COLUMNS)[None, :]
        at, inside = (b, c, z, rows, columns), (rows < height) & (columns < width)
        u, w = _load(y, at, inside), _load(weights, at, inside)
        force, costs = tl.zeros_like(u), tl.zeros_like(u)
        for side in tl.static_range(2):
            places = (
                (b, c, _beside(z, depth, circular, side), rows, columns),
                (b, c, z, _beside(rows, height, circular, side), columns),
                (b, c, z, rows, _beside(columns, width, circular, side)),
            )
            for axis in tl.static_range(3):
                other, weight = _load(y, places[axis], inside), _load(weights, places[axis], inside)
                pull, cost = root_pull(u, w, other, weight)
                force, costs = force + by_axis[axis] * pull, costs + by_axis[axis] * cost
        tl.store(_address(out, at), force * sign(u), inside)
        value += costs.to(tl.float64)
    totals = values[0] + (b * values[1] + c * values[2] + z * values[3]) + rows
    tl.store(totals, tl.sum(value, 1, keep_dims=True), rows < height)
