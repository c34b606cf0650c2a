"""The backward pass of the regulariser's dual step, on the CPU."""

from typing import Any

from .. import formulas
from .kernels import _NAMES, _differences, _next, _place
from .lanes import WIDTH, load, splat, store
from .launch import helper, inlined, kernel, share

ball_slopes = helper(formulas.with_names(formulas.ball_slopes, **_NAMES))


@kernel
def reverse_regularizer(part: int, parts: int, arguments: Any) -> None:
    """For the relaxed step from `y` at the image `x`, whose result has the gradient `g + D h`.

    `g` becomes the gradient of `y`, and `out` that of `D x`. Each pixel's share of the gradients of sigma,
    of mu and, if `soft`, of the softness is added to those maps.
    """
    dims, (group, _, soft) = arguments[0].shape[2], arguments[-3:]
    if dims == 2 and group == 1 and not soft:
        _reverse_regularizer(part, parts, arguments, 2, 1, False)
    else:
        _reverse_regularizer(part, parts, arguments, dims, group, soft)


@inlined
def _reverse_regularizer(part: int, parts: int, arguments: Any, dims: int, group: int, soft: bool) -> None:
    y, g, out, x, h, to_sigma, to_mu, to_softness, mu, softness, steps, weights, _, circular, _ = arguments
    batch, channels, _, depth, height, width = y.shape
    wd, wh, ww = splat(weights, 0), splat(weights, 1), splat(weights, 2)
    for task in share(batch * channels // group * depth * height, part, parts):
        at = b, first, z, row = _place(task, channels // group, depth, height)
        z_next, row_next = _next(z, depth, circular), _next(row, height, circular)
        sigma, rho = splat(steps[b], 0), splat(steps[b], 3)
        for i in range(0, width, WIDTH):
            n = width - i
            squared = paired = factor = pull = summed = zero = 0.0 * sigma
            # The channels are met twice, as in the forward pass.
            for visit in range(2 * group - 1):
                c = first * group + min(visit, 2 * group - 2 - visit)
                dd, dh, dw = _differences(x[b, c], z, row, z_next, row_next, i, n, circular)
                hd, hh, hw = _differences(h[b, c], z, row, z_next, row_next, i, n, circular)
                dd, dh, dw = wd * dd, wh * dh, ww * dw
                d, r, w = (b, c, 0, z, row), (b, c, dims - 2, z, row), (b, c, dims - 1, z, row)
                vd = load(y[d], i, n) + sigma * dd if dims == 3 else zero
                gd = load(g[d], i, n) + wd * hd if dims == 3 else zero
                vh, gh = load(y[r], i, n) + sigma * dh, load(g[r], i, n) + wh * hh
                vw, gw = load(y[w], i, n) + sigma * dw, load(g[w], i, n) + ww * hw
                squared, paired = squared + vd * vd + vh * vh + vw * vw, paired + gd * vd + gh * vh + gw * vw
                if visit == group - 1:
                    softnesses = load(softness[at], i, n)
                    factor, pull, radial, shrink = ball_slopes(
                        squared, paired, sigma, load(mu[at], i, n), softnesses
                    )
                    factor, summed = rho * factor, rho * shrink * softnesses
                    _add(to_mu[at], i, n, rho * radial)
                    if soft:
                        _add(to_softness[at], i, n, rho * shrink * sigma)
                if visit >= group - 1:
                    td, th, tw = (
                        factor * (gd - pull * vd),
                        factor * (gh - pull * vh),
                        factor * (gw - pull * vw),
                    )
                    summed = summed + td * dd + th * dh + tw * dw
                    store(g[r], i, n, (1.0 - rho) * gh + th)
                    store(g[w], i, n, (1.0 - rho) * gw + tw)
                    store(out[r], i, n, sigma * th)
                    store(out[w], i, n, sigma * tw)
                    if dims == 3:
                        store(g[d], i, n, (1.0 - rho) * gd + td)
                        store(out[d], i, n, sigma * td)
            _add(to_sigma[at], i, n, summed)


@inlined
def _add(line: Any, i: int, n: int, value: Any) -> None:
    store(line, i, n, load(line, i, n) + value)
