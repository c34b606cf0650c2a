"""In-place complex FFTs of a panel: one transform in each complex lane of a column of vectors.

Forward is decimation in frequency, and leaves the frequencies in digit-reversed order. Inverse is decimation
in time, and takes them in that order. So neither spends a pass on sorting.
"""

import functools
import math
from typing import Any

import numpy as np

from .lanes import WIDTH, load, splat, store, times_i
from .launch import helper

LARGEST_RADIX = 127
_SIN3, _COS5, _COS25 = math.sin(math.tau / 3), math.cos(math.tau / 5), math.cos(2 * math.tau / 5)
_SIN5, _SIN25 = math.sin(math.tau / 5), math.sin(2 * math.tau / 5)


def radices(size: int) -> list[int]:
    found, radix = [], 2
    while size % 4 == 0:
        found.append(4)
        size //= 4
    while size > 1:
        while size % radix:
            radix += 1
        found.append(radix)
        size //= radix
    return found[::-1]


@functools.lru_cache(64)
def plan(size: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """The place of each frequency followed by the radices, and the roots of unity as pairs of reals."""
    order = np.zeros(1, np.int64)
    for radix in reversed(radices(size)):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    roots = np.exp(-2j * np.pi * np.arange(size) / size).view(np.float64).astype(dtype)
    return np.concatenate([np.argsort(order), np.array(radices(size), np.int64)]), roots


@helper
def _turn(value: Any, roots: Any, power: int, sign: Any) -> Any:
    return value * splat(roots, 2 * power) + times_i(value) * (sign * splat(roots, 2 * power + 1))


@helper
def _get(panel: Any, index: int, roots: Any, power: int, inverse: bool) -> Any:
    value = load(panel, index, WIDTH)
    return _turn(value, roots, power, -1.0) if inverse and power else value


@helper
def _put(panel: Any, index: int, value: Any, roots: Any, power: int, inverse: bool) -> None:
    store(panel, index, WIDTH, _turn(value, roots, power, 1.0) if power and not inverse else value)


@helper
def _stage(
    p: Any, start: int, end: int, stride: int, radix: int, span: int, w: Any, back: bool, spare: Any
) -> None:
    """Butterflies on the elements `span` apart. `p` is the panel, `w` the roots and `back` the direction."""
    size, s = len(w) // 2, span * stride
    unit = size // (span * radix)
    sign = splat(w, 0) * (1.0 if back else -1.0)
    for j in range(span):
        t, i = j * unit, start + j * stride
        if radix == 4:
            while i < end:
                a, b = load(p, i, WIDTH), _get(p, i + s, w, t, back)
                c, d = _get(p, i + 2 * s, w, 2 * t, back), _get(p, i + 3 * s, w, 3 * t, back)
                even, odd, near, far = a + c, b + d, a - c, sign * times_i(b - d)
                store(p, i, WIDTH, even + odd)
                _put(p, i + s, near + far, w, t, back)
                _put(p, i + 2 * s, even - odd, w, 2 * t, back)
                _put(p, i + 3 * s, near - far, w, 3 * t, back)
                i += 4 * s
        elif radix == 2:
            while i < end:
                a, b = load(p, i, WIDTH), _get(p, i + s, w, t, back)
                store(p, i, WIDTH, a + b)
                _put(p, i + s, a - b, w, t, back)
                i += 2 * s
        elif radix == 3:
            while i < end:
                a, b, c = load(p, i, WIDTH), _get(p, i + s, w, t, back), _get(p, i + 2 * s, w, 2 * t, back)
                near, far = a - 0.5 * (b + c), _SIN3 * sign * times_i(b - c)
                store(p, i, WIDTH, a + (b + c))
                _put(p, i + s, near + far, w, t, back)
                _put(p, i + 2 * s, near - far, w, 2 * t, back)
                i += 3 * s
        elif radix == 5:
            while i < end:
                a, b, c = load(p, i, WIDTH), _get(p, i + s, w, t, back), _get(p, i + 2 * s, w, 2 * t, back)
                d, e = _get(p, i + 3 * s, w, 3 * t, back), _get(p, i + 4 * s, w, 4 * t, back)
                b, c, d, e = b + e, c + d, sign * times_i(c - d), sign * times_i(b - e)
                store(p, i, WIDTH, a + b + c)
                near, far = a + _COS5 * b + _COS25 * c, _SIN5 * e + _SIN25 * d
                _put(p, i + s, near + far, w, t, back)
                _put(p, i + 4 * s, near - far, w, 4 * t, back)
                near, far = a + _COS25 * b + _COS5 * c, _SIN25 * e - _SIN5 * d
                _put(p, i + 2 * s, near + far, w, 2 * t, back)
                _put(p, i + 3 * s, near - far, w, 3 * t, back)
                i += 5 * s
        else:
            while i < end:
                _odd_butterfly(p, i, s, radix, t, w, back, spare)
                i += radix * s


@helper
def _odd_butterfly(p: Any, i: int, s: int, radix: int, t: int, w: Any, back: bool, spare: Any) -> None:
    size = len(w) // 2
    first = mean = load(p, i, WIDTH)
    for q in range(1, radix // 2 + 1):
        r = radix - q
        a, b = _get(p, i + q * s, w, q * t, back), _get(p, i + r * s, w, r * t, back)
        store(spare, q * WIDTH, WIDTH, a + b)
        store(spare, r * WIDTH, WIDTH, times_i(b - a if back else a - b))
        mean = mean + (a + b)
    store(p, i, WIDTH, mean)
    unit = size // radix
    for k in range(1, radix // 2 + 1):
        near, far, power = first, 0.0 * first, 0
        for q in range(1, radix // 2 + 1):
            power += k * unit
            power -= size if power >= size else 0
            near = near + load(spare, q * WIDTH, WIDTH) * splat(w, 2 * power)
            far = far + load(spare, (radix - q) * WIDTH, WIDTH) * splat(w, 2 * power + 1)
        _put(p, i + k * s, near + far, w, k * t, back)
        _put(p, i + (radix - k) * s, near - far, w, (radix - k) * t, back)


@helper
def transform(panel: Any, start: int, stride: int, table: Any, roots: Any, inverse: bool, spare: Any) -> None:
    """The unscaled FFT of the vectors at `start`, `start + stride` and so on, by a `plan`."""
    size = len(roots) // 2
    span = 1 if inverse else size
    for stage in range(len(table) - size):
        radix = table[-1 - stage if inverse else size + stage]
        span = span if inverse else span // radix
        _stage(panel, start, start + size * stride, stride, radix, span, roots, inverse, spare)
        span = span * radix if inverse else span
