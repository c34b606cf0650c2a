"""The backward pass of the regulariser's dual step, on a GPU. Its twin in `cpu.reverse` describes it."""

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Buffer
from triton.language import tuple as Indices

from .. import formulas
from .kernels import (
    _NAMES,
    _address,
    _differences,
    _in_tiles,
    _load,
    _load_vectors,
    _step,
    _store_vectors,
    _tile,
)
from .launch import kernel

ball_slopes = triton.jit(formulas.with_names(formulas.ball_slopes, **_NAMES))


@triton.jit
def _add(x: Buffer, at: Indices, inside: Value, value: Value) -> None:
    tl.store(_address(x, at), _load(x, at, inside) + value, inside)


@kernel(_in_tiles)
def reverse_regularizer(
    shape: Indices,
    y: Buffer,
    g: Buffer,
    out: Buffer,
    x: Buffer,
    h: Buffer,
    to_sigma: Buffer,
    to_mu: Buffer,
    to_softness: Buffer,
    mu: Buffer,
    softness: Buffer,
    steps: Buffer,
    weights: Buffer,
    group: Value,
    circular: Value,
    soft: Value,
) -> None:
    _, channels, dims, depth, height, width = shape
    b, first, z, rows, columns, inside = _tile(channels // group, depth, height, width)
    sigma, rho, shared = _step(steps, b, 0), _step(steps, b, 3), (b, first, z, rows, columns)
    mus, softnesses = _load(mu, shared, inside), _load(softness, shared, inside)
    squared = tl.zeros_like(mus)
    paired, factor, pull, radial, shrink, summed = squared, squared, squared, squared, squared, squared
    for visit in range(2 * group - 1):
        at = (b, first * group + tl.minimum(visit, 2 * group - 2 - visit), z, rows, columns)
        dd, dh, dw = _differences(x, weights, shape, at, inside, circular)
        hd, hh, hw = _differences(h, weights, shape, at, inside, circular)
        yd, yh, yw = _load_vectors(y, dims, at, inside)
        gd, gh, gw = _load_vectors(g, dims, at, inside)
        vd, vh, vw = yd + sigma * dd, yh + sigma * dh, yw + sigma * dw
        gd, gh, gw = gd + hd, gh + hh, gw + hw
        squared += vd * vd + vh * vh + vw * vw
        paired += gd * vd + gh * vh + gw * vw
        if visit == group - 1:
            factor, pull, radial, shrink = ball_slopes(squared, paired, sigma, mus, softnesses)
            factor *= rho
        if visit >= group - 1:
            td, th, tw = factor * (gd - pull * vd), factor * (gh - pull * vh), factor * (gw - pull * vw)
            summed += td * dd + th * dh + tw * dw
            _store_vectors(g, dims, at, inside, gd - rho * gd + td, gh - rho * gh + th, gw - rho * gw + tw)
            _store_vectors(out, dims, at, inside, sigma * td, sigma * th, sigma * tw)
    _add(to_sigma, shared, inside, summed + rho * shrink * softnesses)
    _add(to_mu, shared, inside, rho * radial)
    _add(to_softness, shared, inside & soft, rho * shrink * sigma)
