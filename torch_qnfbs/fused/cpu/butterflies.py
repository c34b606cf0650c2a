"""In-place complex FFTs of a panel: one transform in each complex lane of a column of vectors.

Forward is decimation in frequency, and leaves the frequencies in digit-reversed order. Inverse is decimation
in time, and takes them in that order. So neither spends a pass on sorting.
"""

import functools
import math
from typing import Any

import numpy as np

from .lanes import WIDTH, load, splat, store, swap, times_i
from .launch import helper, inlined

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


@inlined
def _twiddle(roots: Any, power: int, back: bool) -> Any:
    """A root of unity, ready to multiply by."""
    sine = times_i(splat(roots, 2 * power + 1))
    return splat(roots, 2 * power), -1.0 * sine if back else sine


@inlined
def _get(panel: Any, index: int, twiddle: Any, back: bool) -> Any:
    value = load(panel, index, WIDTH)
    return value * twiddle[0] + swap(value) * twiddle[1] if back else value


@inlined
def _put(panel: Any, index: int, value: Any, twiddle: Any, back: bool) -> None:
    store(panel, index, WIDTH, value if back else value * twiddle[0] + swap(value) * twiddle[1])


@inlined
def _stage(p: Any, start: int, end: int, stride: int, radix: int, span: int, w: Any, back: bool) -> None:
    """Butterflies on the elements `span` apart. `p` is the panel, `w` the roots and `back` the direction."""
    s, unit = span * stride, len(w) // 2 // (span * radix)
    turn = times_i(splat(w, 0)) * (1.0 if back else -1.0)
    for j in range(span):
        t, i = j * unit, start + j * stride
        w1 = _twiddle(w, t, back)
        if radix == 2:
            while i < end:
                a, b = load(p, i, WIDTH), _get(p, i + s, w1, back)
                store(p, i, WIDTH, a + b)
                _put(p, i + s, a - b, w1, back)
                i += 2 * s
            continue
        w2 = _twiddle(w, 2 * t, back)
        if radix == 3:
            while i < end:
                a, b, c = load(p, i, WIDTH), _get(p, i + s, w1, back), _get(p, i + 2 * s, w2, back)
                near, far = a - 0.5 * (b + c), _SIN3 * turn * swap(b - c)
                store(p, i, WIDTH, a + (b + c))
                _put(p, i + s, near + far, w1, back)
                _put(p, i + 2 * s, near - far, w2, back)
                i += 3 * s
            continue
        w3 = _twiddle(w, 3 * t, back)
        if radix == 4:
            while i < end:
                a, b = load(p, i, WIDTH), _get(p, i + s, w1, back)
                c, d = _get(p, i + 2 * s, w2, back), _get(p, i + 3 * s, w3, back)
                even, odd, near, far = a + c, b + d, a - c, turn * swap(b - d)
                store(p, i, WIDTH, even + odd)
                _put(p, i + s, near + far, w1, back)
                _put(p, i + 2 * s, even - odd, w2, back)
                _put(p, i + 3 * s, near - far, w3, back)
                i += 4 * s
            continue
        w4 = _twiddle(w, 4 * t, back)
        while i < end:
            a, b, c = load(p, i, WIDTH), _get(p, i + s, w1, back), _get(p, i + 2 * s, w2, back)
            d, e = _get(p, i + 3 * s, w3, back), _get(p, i + 4 * s, w4, back)
            b, c, d, e = b + e, c + d, turn * swap(c - d), turn * swap(b - e)
            store(p, i, WIDTH, a + b + c)
            near, far = a + _COS5 * b + _COS25 * c, _SIN5 * e + _SIN25 * d
            _put(p, i + s, near + far, w1, back)
            _put(p, i + 4 * s, near - far, w4, back)
            near, far = a + _COS25 * b + _COS5 * c, _SIN25 * e - _SIN5 * d
            _put(p, i + 2 * s, near + far, w2, back)
            _put(p, i + 3 * s, near - far, w3, back)
            i += 5 * s


@helper
def _odd_butterfly(p: Any, i: int, s: int, radix: int, t: int, w: Any, back: bool, spare: Any) -> None:
    size = len(w) // 2
    first = mean = load(p, i, WIDTH)
    for q in range(1, radix // 2 + 1):
        r = radix - q
        a = _get(p, i + q * s, _twiddle(w, q * t, back), back)
        b = _get(p, i + r * s, _twiddle(w, r * t, back), back)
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
        _put(p, i + k * s, near + far, _twiddle(w, k * t, back), back)
        _put(p, i + (radix - k) * s, near - far, _twiddle(w, (radix - k) * t, back), back)


@helper
def transform(panel: Any, start: int, stride: int, table: Any, roots: Any, inverse: bool, spare: Any) -> None:
    """The unscaled FFT of the vectors at `start`, `start + stride` and so on, by a `plan`."""
    size = len(roots) // 2
    span, end = 1 if inverse else size, start + size * stride
    for stage in range(len(table) - size):
        radix = table[-1 - stage if inverse else size + stage]
        span = span if inverse else span // radix
        if radix > 5:
            for j in range(span):
                power = j * (size // (span * radix))
                for i in range(start + j * stride, end, radix * span * stride):
                    _odd_butterfly(panel, i, span * stride, radix, power, roots, inverse, spare)
        elif inverse:  # A constant, so that each direction gets a loop of its own.
            _stage(panel, start, end, stride, radix, span, roots, True)
        else:
            _stage(panel, start, end, stride, radix, span, roots, False)
        span = span * radix if inverse else span
