"""The backward pass of `update_regularizer`, in the same layout."""

from typing import Any

from .kernels import _differences, _next, _place
from .lanes import WIDTH, load, maximum, minimum, splat, sqrt, store, total
from .launch import kernel, share


@kernel
def reverse_regularizer(part: int, parts: int, arguments: Any) -> None:
    """From the gradient `g` of the projection of `v = y + sigma D x`: those of `v`, the radius and sigma.

    That of sigma is summed over each row.
    """
    g, y, x, radius, to_v, to_radius, to_sigma, steps, weights, group, circular = arguments
    batch, channels, dims, depth, height, width = y.shape
    wd, wh, ww = splat(weights, 0), splat(weights, 1), splat(weights, 2)
    for task in share(batch * channels // group * depth * height, part, parts):
        b, first, z, row = _place(task, channels // group, depth, height)
        z_next, row_next = _next(z, depth, circular), _next(row, height, circular)
        sigma = splat(steps[b], 0)
        summed = zero = 0.0 * sigma
        for i in range(0, width, WIDTH):
            n = width - i
            squared = paired = factor = pull = zero
            # The channels are met twice, as in the forward pass.
            for visit in range(2 * group - 1):
                c = first * group + min(visit, 2 * group - 2 - visit)
                dd, dh, dw = _differences(x[b, c], z, row, z_next, row_next, i, n, circular)
                dd, dh, dw = wd * dd, wh * dh, ww * dw
                d, h, w = (b, c, 0, z, row), (b, c, dims - 2, z, row), (b, c, dims - 1, z, row)
                vd, gd = (load(y[d], i, n) + sigma * dd, load(g[d], i, n)) if dims == 3 else (zero, zero)
                vh, gh = load(y[h], i, n) + sigma * dh, load(g[h], i, n)
                vw, gw = load(y[w], i, n) + sigma * dw, load(g[w], i, n)
                squared, paired = squared + vd * vd + vh * vh + vw * vw, paired + gd * vd + gh * vh + gw * vw
                if visit == group - 1:
                    r = load(radius[b, first, z, row], i, n)
                    floor = maximum(r, 1e-30)
                    length = maximum(sqrt(squared), floor)
                    inverse = 1.0 / length
                    outside = minimum((length - floor) * inverse * 1e30, 1.0)
                    radial = outside * paired * inverse
                    factor, pull = r * inverse, radial * inverse
                    store(to_radius[b, first, z, row], i, n, radial)
                if visit >= group - 1:
                    gd, gh, gw = (
                        factor * (gd - pull * vd),
                        factor * (gh - pull * vh),
                        factor * (gw - pull * vw),
                    )
                    summed = summed + gd * dd + gh * dh + gw * dw
                    store(to_v[h], i, n, gh)
                    store(to_v[w], i, n, gw)
                    if dims == 3:
                        store(to_v[d], i, n, gd)
        to_sigma[task] = total(summed)
