"""Passes over fields `(B, C, planes, D, H, W)`, of which TGV's step is made."""

from typing import Any

from .kernels import _place, ball_factor, relax
from .lanes import WIDTH, blend, load, shift_right, splat, store
from .launch import kernel, share


@kernel
def add_differences(part: int, parts: int, arguments: Any) -> None:
    """Each row of `terms` is a `Difference` of `x` that is added to `out`. They wrap around."""
    out, x, terms, weights = arguments
    batch, channels, _, depth, height, width = out.shape
    for task in share(batch * channels * depth * height, part, parts):
        b, c, z, row = _place(task, channels, depth, height)
        for k in range(len(terms)):
            target, source, axis, step = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3]
            outs, line, weight = out[b, c, target, z, row], x[b, c, source, z, row], splat(weights, k)
            beside = x[b, c, source, (z + step * (axis == -3)) % depth, (row + step * (axis == -2)) % height]
            for i in range(0, width, WIDTH):
                n = width - i
                here = load(line, i, n)
                if axis != -1:
                    there = load(beside, i, n)
                elif step > 0:
                    there = blend(n - 1, load(line, i + 1, n - 1), splat(line, 0))
                else:
                    there = load(line, i - 1, n) if i else blend(1, splat(line, width - 1), shift_right(here))
                store(outs, i, n, load(outs, i, n) + weight * (there - here))


@kernel
def update_lengths(part: int, parts: int, arguments: Any) -> None:
    """The dual step of `sum mu |mask p|`. It overwrites `p` with the estimate. A length spans the planes."""
    y, p, mask, mu, steps, group = arguments
    batch, channels, planes, depth, height, width = y.shape
    for task in share(batch * channels // group * depth * height, part, parts):
        b, g, z, row = _place(task, channels // group, depth, height)
        sigma, rho, mus = splat(steps[b], 0), splat(steps[b], 1), mu[b, g, z, row]
        for i in range(0, width, WIDTH):
            n, squared = width - i, 0.0 * sigma
            for c in range(g * group, (g + 1) * group):
                for k in range(planes):
                    ps = p[b, c, k, z, row]
                    v = load(y[b, c, k, z, row], i, n) + sigma * load(mask[k, z, row], i, n) * load(ps, i, n)
                    store(ps, i, n, v)
                    squared = squared + v * v
            factor = ball_factor(squared, sigma, load(mus, i, n), 0.0 * sigma)
            for c in range(g * group, (g + 1) * group):
                for k in range(planes):
                    ys, ps = y[b, c, k, z, row], p[b, c, k, z, row]
                    new = factor * load(ps, i, n)
                    store(ps, i, n, new)
                    store(ys, i, n, relax(load(ys, i, n), new, rho))
