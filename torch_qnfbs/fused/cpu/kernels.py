"""The passes between the FFTs, on the CPU.

Images are `(B, C, D, H, W)`, with a depth of 1 in two dimensions. Any axis but the last may be broadcast. The
regulariser's dual variable has its directions after `C`. Each thread takes a run of rows.
"""

from typing import Any

from .. import formulas
from . import lanes
from .lanes import WIDTH, blend, imaginary, load, real, shift_right, splat, store, times_i, total
from .launch import helper, inlined, kernel, share

_NAMES = {"sqrt": lanes.sqrt, "minimum": lanes.minimum, "maximum": lanes.maximum}
conjugate_prox = helper(formulas.with_names(formulas.conjugate_prox, **_NAMES))
ball_factor = helper(formulas.with_names(formulas.ball_factor, **_NAMES))
regularizer_value = helper(formulas.with_names(formulas.regularizer_value, **_NAMES))
relax = helper(formulas.relax)


@helper
def _place(task: int, channels: int, depth: int, height: int) -> tuple[int, int, int, int]:
    rest, row = divmod(task, height)
    rest, z = divmod(rest, depth)
    return rest // channels, rest % channels, z, row


@kernel
def update_spectrum(part: int, parts: int, arguments: Any) -> None:
    """The primal step, on spectra `(B, C, N)`. It turns those of `K* y` into those of `K (2 x+ - x)`."""
    x, estimate, image, data, transfer, laplacian, steps, data_in_dual, record = arguments
    batch, channels, length = x.shape
    vectors = -(-length // WIDTH)
    mine = share(batch * channels * vectors, part, parts)
    for plane in range(mine.start // vectors, -(-mine.stop // vectors)):
        b, c = divmod(plane, channels)
        sigma, weight, floor = splat(steps[b], 0), splat(steps[b], 1), splat(steps[b], 2)
        rho = splat(steps[b], 3)
        xs, images, datas, transfers = x[b, c], image[b, c], data[b, c], transfer[b, c]
        first, last = max(mine.start - plane * vectors, 0), min(mine.stop - plane * vectors, vectors)
        for i in range(first * WIDTH, last * WIDTH, WIDTH):
            n = length - i
            old, k, d = load(xs, i, n), load(transfers, i, n), load(datas, i, n)
            kr, ki = real(k), imaginary(k)
            power = kr * kr + ki * ki
            force = load(images, i, n) + (kr * d - ki * times_i(d) if data_in_dual else power * old - d)
            move = force / (sigma * load(laplacian, i, n) + weight * power + floor)
            ahead = old - 2.0 * move
            store(xs, i, n, old - rho * move)
            store(images, i, n, ahead)
            if data_in_dual:
                store(datas, i, n, kr * ahead + ki * times_i(ahead))
            if record:
                store(estimate[b, c], i, n, old - move)


@helper
def _next(index: int, size: int, circular: bool) -> int:
    return index + 1 if index + 1 < size else 0 if circular else index


@inlined
def _differences(x: Any, z: int, row: int, z_next: int, row_next: int, i: int, n: int, circular: bool) -> Any:
    """One channel's forward differences in depth, height and width, `n` pixels before the row's end."""
    line = x[z, row]
    here, right = load(line, i, n), load(line, i + 1, n - 1)
    if n <= WIDTH:
        right = blend(n - 1, right, blend(n, splat(line, 0), 0.0) if circular else here)
    return load(x[z_next, row], i, n) - here, load(x[z, row_next], i, n) - here, right - here


@kernel
def update_regularizer(part: int, parts: int, arguments: Any) -> None:
    """The regulariser's dual step, from the extrapolated image `x`. `group` channels share a length."""
    dims, (group, _, record) = arguments[0].shape[2], arguments[-3:]
    # With constants, the compiler makes a leaner loop for the commonest case.
    if dims == 2 and group == 1 and not record:
        _update_regularizer(part, parts, arguments, 2, 1, False)
    else:
        _update_regularizer(part, parts, arguments, dims, group, record)


@inlined
def _update_regularizer(part: int, parts: int, arguments: Any, dims: int, group: int, record: bool) -> None:
    y, estimate, x, mu, softness, steps, weights, _, circular, _ = arguments
    batch, channels, _, depth, height, width = y.shape
    for task in share(batch * channels // group * depth * height, part, parts):
        b, g, z, row = _place(task, channels // group, depth, height)
        z_next, row_next = _next(z, depth, circular), _next(row, height, circular)
        sigma, rho = splat(steps[b], 0), splat(steps[b], 3)
        sd, sh, sw = sigma * splat(weights, 0), sigma * splat(weights, 1), sigma * splat(weights, 2)
        mus, softnesses = mu[b, g, z, row], softness[b, g, z, row]
        for i in range(0, width, WIDTH):
            n = width - i
            squared = factor = 0.0 * sigma
            # All channels but the last are met twice: to sum the length, then in reverse to scale them.
            for visit in range(2 * group - 1):
                c = g * group + min(visit, 2 * group - 2 - visit)
                dd, dh, dw = _differences(x[b, c], z, row, z_next, row_next, i, n, circular)
                rd, rh, rw = y[b, c, 0, z, row], y[b, c, dims - 2, z, row], y[b, c, dims - 1, z, row]
                yd, yh, yw = load(rd, i, n) if dims == 3 else dd, load(rh, i, n), load(rw, i, n)
                vd, vh, vw = yd + sd * dd, yh + sh * dh, yw + sw * dw
                squared = squared + vd * vd + vh * vh + vw * vw
                if visit == group - 1:
                    factor = ball_factor(squared, sigma, load(mus, i, n), load(softnesses, i, n))
                if visit >= group - 1:
                    store(rh, i, n, relax(yh, factor * vh, rho))
                    store(rw, i, n, relax(yw, factor * vw, rho))
                    if dims == 3:
                        store(rd, i, n, relax(yd, factor * vd, rho))
                    if record:
                        store(estimate[b, c, 0, z, row], i, n, factor * vd)
                        store(estimate[b, c, dims - 2, z, row], i, n, factor * vh)
                        store(estimate[b, c, dims - 1, z, row], i, n, factor * vw)


@kernel
def update_pointwise(part: int, parts: int, arguments: Any) -> None:
    """The dual step of a data term or an interval, whose step is `steps[:, column]`."""
    y, estimate, x, first, second, mask, steps, column, kind, record = arguments
    batch, channels, depth, height, width = y.shape
    for task in share(batch * channels * depth * height, part, parts):
        at = _place(task, channels, depth, height)
        sigma, rho = splat(steps[at[0]], column), splat(steps[at[0]], 3)
        ys, xs, firsts, seconds, masks = y[at], x[at], first[at], second[at], mask[at]
        for i in range(0, width, WIDTH):
            n = width - i
            old = load(ys, i, n)
            v = old + sigma * load(xs, i, n)
            new = load(masks, i, n) * conjugate_prox(kind, v, sigma, load(firsts, i, n), load(seconds, i, n))
            store(ys, i, n, relax(old, new, rho))
            if record:
                store(estimate[at], i, n, new)


@kernel
def divergence(part: int, parts: int, arguments: Any) -> None:
    """`out = D* y`, plus `extra` if `add`. Without wrapping, the last differences of `y` must be zero."""
    out, y, extra, weights, add = arguments
    batch, channels, dims, depth, height, width = y.shape
    wd, wh, ww = splat(weights, 0), splat(weights, 1), splat(weights, 2)
    for task in share(batch * channels * depth * height, part, parts):
        b, c, z, row = _place(task, channels, depth, height)
        outs, extras, p = out[b, c, z, row], extra[b, c, z, row], y[b, c]
        above, below, line = p[dims - 2, z, row - 1], p[dims - 2, z, row], p[dims - 1, z, row]
        front, back = p[0, z - 1, row], p[0, z, row]
        for i in range(0, width, WIDTH):
            n = width - i
            here = load(line, i, n)
            left = load(line, i - 1, n) if i else blend(1, splat(line, width - 1), shift_right(here))
            value = wh * (load(above, i, n) - load(below, i, n)) + ww * (left - here)
            if dims == 3:
                value = value + wd * (load(front, i, n) - load(back, i, n))
            store(outs, i, n, value + load(extras, i, n) if add else value)


@kernel
def measure_regularizer(part: int, parts: int, arguments: Any) -> None:
    """For each row, the regulariser at `D x` and its Fenchel-Young gap with `y`."""
    y, x, sums, mu, softness, weights, group, circular = arguments
    batch, channels, dims, depth, height, width = y.shape
    wd, wh, ww = splat(weights, 0), splat(weights, 1), splat(weights, 2)
    for task in share(batch * channels // group * depth * height, part, parts):
        b, g, z, row = _place(task, channels // group, depth, height)
        z_next, row_next = _next(z, depth, circular), _next(row, height, circular)
        value = gap = zero = 0.0 * wd
        for i in range(0, width, WIDTH):
            n = width - i
            squared, paired, soft = zero, zero, load(softness[b, g, z, row], i, n)
            for c in range(g * group, (g + 1) * group):
                dd, dh, dw = _differences(x[b, c], z, row, z_next, row_next, i, n, circular)
                dd, dh, dw = wd * dd, wh * dh, ww * dw
                yd = load(y[b, c, 0, z, row], i, n) if dims == 3 else zero
                yh, yw = load(y[b, c, dims - 2, z, row], i, n), load(y[b, c, dims - 1, z, row], i, n)
                squared = squared + dd * dd + dh * dh + dw * dw
                paired = paired + yd * dd + yh * dh + yw * dw - 0.5 * soft * (yd * yd + yh * yh + yw * yw)
            term = regularizer_value(squared, load(mu[b, g, z, row], i, n), soft)
            value, gap = value + term, gap + (term - paired)
        sums[0, task], sums[1, task] = total(value), total(gap)
