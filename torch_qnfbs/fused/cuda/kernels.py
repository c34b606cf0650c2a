"""The passes between the FFTs, on a GPU. They take the arguments of their twins in `cpu.kernels`.

Each program takes one tile of one slice, `at = (b, c, z, rows, columns)`. A buffer is `(pointer, *strides)`.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Size, Tensor
from triton.language import tensor as Value
from triton.language import tuple as Buffer
from triton.language import tuple as Indices

from .. import formulas
from .launch import kernel

ROWS, COLUMNS, FREQUENCIES = tl.constexpr(8), tl.constexpr(64), tl.constexpr(512)


# The interpreter swaps the members of `tl` as it runs, so the formulas must reach them through the module.
@triton.jit
def _sqrt(x: Value) -> Any:
    return tl.sqrt(x)


@triton.jit
def _minimum(a: Value, b: Value) -> Any:
    return tl.minimum(a, b, tl.PropagateNan.ALL)


@triton.jit
def _maximum(a: Value, b: Value) -> Any:
    return tl.maximum(a, b, tl.PropagateNan.ALL)


_NAMES = {name: tl.constexpr(value) for name, value in vars(formulas).items() if isinstance(value, int)}
_NAMES |= {"Any": Value, "tl": tl, "sqrt": _sqrt, "minimum": _minimum, "maximum": _maximum}
conjugate_prox = triton.jit(formulas.with_names(formulas.conjugate_prox, **_NAMES))
ball_factor = triton.jit(formulas.with_names(formulas.ball_factor, **_NAMES))
regularizer_value = triton.jit(formulas.with_names(formulas.regularizer_value, **_NAMES))
relax = triton.jit(formulas.with_names(formulas.relax, **_NAMES))


def _in_blocks(x: Tensor, **_: Any) -> tuple[Size, int]:
    return x.shape, x.shape[0] * x.shape[1] * -(-x.shape[2] // (2 * FREQUENCIES.value))


def _in_strips(y: Tensor, group: int = 1, **_: Any) -> tuple[Size, int]:
    return y.shape, y.shape[0] * y.shape[1] // group * y.shape[-3] * -(-y.shape[-2] // ROWS.value)


def _in_tiles(y: Tensor, group: int = 1, **_: Any) -> tuple[Size, int]:
    return y.shape, _in_strips(y, group)[1] * -(-y.shape[-1] // COLUMNS.value)


@triton.jit
def _divide(task: Value, count: Value) -> Any:
    """The quotient and the remainder. Without signs, that takes fewer instructions."""
    quotient = (task.to(tl.uint32) // count.to(tl.uint32)).to(tl.int32)
    return quotient, task - quotient * count


@triton.jit
def _strip(task: Value, channels: Value, depth: Value, height: Value) -> Any:
    task, strip = _divide(task, tl.cdiv(height, ROWS))
    task, z = _divide(task, depth)
    b, c = _divide(task, channels)
    return b, c, z, strip * ROWS + tl.arange(0, ROWS)[:, None]


@triton.jit
def _tile(channels: Value, depth: Value, height: Value, width: Value) -> Any:
    """This program's indices, and which of its pixels lie inside the image."""
    task, tile = _divide(tl.program_id(0), tl.cdiv(width, COLUMNS))
    b, c, z, rows = _strip(task, channels, depth, height)
    columns = tile * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return b, c, z, rows, columns, (rows < height) & (columns < width)


@triton.jit
def _address(x: Buffer, at: Indices) -> Any:
    """The slice's offset, which all threads share, has 64 bits. Each pixel's place in it has 32."""
    return x[0] + (at[0] * x[1] + at[1] * x[2] + at[2] * x[3]) + (at[3] * x[4].to(tl.int32) + at[4])


@triton.jit
def _load(x: Buffer, at: Indices, inside: Value) -> Any:
    return tl.load(_address(x, at), inside, 0.0)


@triton.jit
def _directions(y: Buffer, dims: Value) -> Any:
    """A dual variable's images for depth, height and width. In two dimensions the first must be masked."""
    return (
        (y[0], y[1], y[2], y[4], y[5]),
        (y[0] + (dims - 2) * y[3], y[1], y[2], y[4], y[5]),
        (y[0] + (dims - 1) * y[3], y[1], y[2], y[4], y[5]),
    )


@triton.jit
def _load_vectors(y: Buffer, dims: Value, at: Indices, inside: Value) -> Any:
    pd, ph, pw = _directions(y, dims)
    return _load(pd, at, inside & (dims == 3)), _load(ph, at, inside), _load(pw, at, inside)


@triton.jit
def _store_vectors(
    y: Buffer, dims: Value, at: Indices, inside: Value, vd: Value, vh: Value, vw: Value
) -> None:
    pd, ph, pw = _directions(y, dims)
    tl.store(_address(pd, at), vd, inside & (dims == 3))
    tl.store(_address(ph, at), vh, inside)
    tl.store(_address(pw, at), vw, inside)


@triton.jit
def _step(steps: Buffer, b: Value, column: Value) -> Any:
    return tl.load(steps[0] + b * steps[1] + column)


@triton.jit
def _weights(weights: Buffer) -> Any:
    return tl.load(weights[0]), tl.load(weights[0] + 1), tl.load(weights[0] + 2)


@triton.jit
def _pairs(spectrum: Buffer, b: Value, c: Value, i: Value) -> Any:
    """Complex numbers are aligned, so one instruction moves both parts."""
    start = spectrum[0] + (b * spectrum[1] + c * spectrum[2])
    return tl.multiple_of(
        start + i[:, None] + tl.arange(0, 2)[None, :], [1, start.dtype.element_ty.itemsize * 2]
    )


@triton.jit
def _load_complex(pairs: Value, inside: Value) -> Any:
    return tl.split(tl.load(pairs, inside[:, None], 0.0))


@triton.jit
def _store_complex(pairs: Value, inside: Value, real: Value, imaginary: Value) -> None:
    tl.store(pairs, tl.join(real, imaginary), inside[:, None])


@kernel(_in_blocks, warps=4)
def update_spectrum(
    shape: Indices,
    x: Buffer,
    estimate: Buffer,
    image: Buffer,
    data: Buffer,
    transfer: Buffer,
    laplacian: Buffer,
    steps: Buffer,
    data_in_dual: Value,
    record: Value,
) -> None:
    _, channels, length = shape
    plane, block = _divide(tl.program_id(0), tl.cdiv(length, 2 * FREQUENCIES))
    b, c = _divide(plane, channels)
    i = 2 * (block * FREQUENCIES + tl.arange(0, FREQUENCIES))
    inside = i < length
    xr, xi = _load_complex(_pairs(x, b, c, i), inside)
    kr, ki = _load_complex(_pairs(transfer, b, c, i), inside)
    dr, di = _load_complex(_pairs(data, b, c, i), inside)
    fr, fi = _load_complex(_pairs(image, b, c, i), inside)
    power = kr * kr + ki * ki
    if data_in_dual:
        fr, fi = fr + (kr * dr + ki * di), fi + (kr * di - ki * dr)
    else:
        fr, fi = fr + (power * xr - dr), fi + (power * xi - di)
    curvature = _step(steps, b, 0) * tl.load(laplacian[0] + i, inside, 1.0)
    metric = curvature + _step(steps, b, 1) * power + _step(steps, b, 2)
    mr, mi, rho = fr / metric, fi / metric, _step(steps, b, 3)
    ar, ai = xr - 2.0 * mr, xi - 2.0 * mi
    _store_complex(_pairs(x, b, c, i), inside, xr - rho * mr, xi - rho * mi)
    _store_complex(_pairs(image, b, c, i), inside, ar, ai)
    _store_complex(_pairs(data, b, c, i), inside & data_in_dual, kr * ar - ki * ai, kr * ai + ki * ar)
    _store_complex(_pairs(estimate, b, c, i), inside & record, xr - mr, xi - mi)


@triton.jit
def _next(index: Value, size: Value, circular: Value) -> Any:
    return tl.where(index + 1 < size, index + 1, tl.where(circular, 0, index))


@triton.jit
def _previous(index: Value, size: Value) -> Any:
    return tl.where(index > 0, index, size) - 1


@triton.jit
def _differences(
    x: Buffer, weights: Buffer, shape: Indices, at: Indices, inside: Value, circular: Value
) -> Any:
    """Forward differences in depth, height and width."""
    b, c, z, rows, columns = at
    wd, wh, ww = _weights(weights)
    here = _load(x, at, inside)
    behind = _load(x, (b, c, _next(z, shape[3], circular), rows, columns), inside)
    below = _load(x, (b, c, z, _next(rows, shape[4], circular), columns), inside)
    right = _load(x, (b, c, z, rows, _next(columns, shape[5], circular)), inside)
    return wd * (behind - here), wh * (below - here), ww * (right - here)


@kernel(_in_tiles)
def update_regularizer(
    shape: Indices,
    y: Buffer,
    estimate: Buffer,
    x: Buffer,
    mu: Buffer,
    softness: Buffer,
    steps: Buffer,
    weights: Buffer,
    group: Value,
    circular: Value,
    record: Value,
) -> None:
    _, channels, dims, depth, height, width = shape
    b, g, z, rows, columns, inside = _tile(channels // group, depth, height, width)
    sigma, rho, shared = _step(steps, b, 0), _step(steps, b, 3), (b, g, z, rows, columns)
    mus, softnesses = _load(mu, shared, inside), _load(softness, shared, inside)
    squared = tl.zeros_like(mus)
    factor = squared
    # The channels are met twice: to sum the length, then in reverse to scale them. The last is shared.
    for visit in range(2 * group - 1):
        at = (b, g * group + tl.minimum(visit, 2 * group - 2 - visit), z, rows, columns)
        dd, dh, dw = _differences(x, weights, shape, at, inside, circular)
        yd, yh, yw = _load_vectors(y, dims, at, inside)
        vd, vh, vw = yd + sigma * dd, yh + sigma * dh, yw + sigma * dw
        squared += vd * vd + vh * vh + vw * vw
        if visit == group - 1:
            factor = ball_factor(squared, sigma, mus, softnesses)
        if visit >= group - 1:
            vd, vh, vw = factor * vd, factor * vh, factor * vw
            _store_vectors(y, dims, at, inside, relax(yd, vd, rho), relax(yh, vh, rho), relax(yw, vw, rho))
            _store_vectors(estimate, dims, at, inside & record, vd, vh, vw)


@kernel(_in_tiles, warps=4)
def update_pointwise(
    shape: Indices,
    y: Buffer,
    estimate: Buffer,
    x: Buffer,
    first: Buffer,
    second: Buffer,
    mask: Buffer,
    steps: Buffer,
    column: Value,
    kind: Value,
    record: Value,
) -> None:
    _, channels, depth, height, width = shape
    b, c, z, rows, columns, inside = _tile(channels, depth, height, width)
    at, sigma = (b, c, z, rows, columns), _step(steps, b, column)
    old = _load(y, at, inside)
    v = old + sigma * _load(x, at, inside)
    new = conjugate_prox(kind, v, sigma, _load(first, at, inside), _load(second, at, inside))
    new *= _load(mask, at, inside)
    tl.store(_address(y, at), relax(old, new, _step(steps, b, 3)), inside)
    tl.store(_address(estimate, at), new, inside & record)


@kernel(_in_tiles, warps=4)
def divergence(shape: Indices, out: Buffer, y: Buffer, extra: Buffer, weights: Buffer, add: Value) -> None:
    _, channels, dims, depth, height, width = shape
    b, c, z, rows, columns, inside = _tile(channels, depth, height, width)
    at = (b, c, z, rows, columns)
    wd, wh, ww = _weights(weights)
    pd, ph, pw = _directions(y, dims)
    yd, yh, yw = _load_vectors(y, dims, at, inside)
    front = _load(pd, (b, c, _previous(z, depth), rows, columns), inside & (dims == 3))
    above = _load(ph, (b, c, z, _previous(rows, height), columns), inside)
    left = _load(pw, (b, c, z, rows, _previous(columns, width)), inside)
    value = wd * (front - yd) + wh * (above - yh) + ww * (left - yw)
    tl.store(_address(out, at), value + _load(extra, at, inside & add), inside)


@kernel(_in_strips)
def measure_regularizer(
    shape: Indices,
    y: Buffer,
    x: Buffer,
    sums: Buffer,
    mu: Buffer,
    softness: Buffer,
    weights: Buffer,
    group: Value,
    circular: Value,
) -> None:
    _, channels, dims, depth, height, width = shape
    b, g, z, rows = _strip(tl.program_id(0), channels // group, depth, height)
    value = tl.zeros((ROWS, COLUMNS), x[0].dtype.element_ty)
    gap = value
    for start in range(0, width, COLUMNS):
        columns = start + tl.arange(0, COLUMNS)[None, :]
        shared, inside = (b, g, z, rows, columns), (rows < height) & (columns < width)
        soft = _load(softness, shared, inside)
        squared = tl.zeros_like(soft)
        paired = squared
        for c in range(g * group, (g + 1) * group):
            at = (b, c, z, rows, columns)
            dd, dh, dw = _differences(x, weights, shape, at, inside, circular)
            yd, yh, yw = _load_vectors(y, dims, at, inside)
            squared += dd * dd + dh * dh + dw * dw
            paired += yd * dd + yh * dh + yw * dw - 0.5 * soft * (yd * yd + yh * yh + yw * yw)
        term = regularizer_value(squared, _load(mu, shared, inside), soft)
        value, gap = value + term, gap + (term - paired)
    # One program sums a whole row, so the result does not depend on the order in which programs run.
    totals = sums[0] + ((b.to(tl.int64) * (channels // group) + g) * depth + z) * height + rows
    tl.store(totals, tl.sum(value, 1, keep_dims=True), rows < height)
    tl.store(totals + sums[1], tl.sum(gap, 1, keep_dims=True), rows < height)
