"""A SIMD vector type for Numba, so that kernels do not depend on the compiler to vectorise them.

A vector holds `WIDTH` reals, which are also half as many complex numbers. LLVM splits it to fit the machine.
Indices count along an array's last axis, which must be contiguous. They are not checked.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_INT = ir.IntType(32)
_FLAGS = ("contract",)
# The Chebyshev interpolant of log(1 + t) / t, in powers of t.
_LOG_SERIES = (
    0.99999997,
    -0.50000375,
    0.33334606,
    -0.24968907,
    0.19913348,
    -0.17278206,
    0.16126248,
    -0.09895351,
)


class Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _shuffle(builder: Any, a: Any, b: Any, order: Iterable[int]) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _zip(builder: Any, a: Any, b: Any, run: int, half: int) -> Any:
    """Within each four lanes, runs from one half of `a` and of `b` in turn."""
    pattern = (0, WIDTH, 1, WIDTH + 1) if run == 1 else (0, 1, WIDTH, WIDTH + 1)
    return _shuffle(builder, a, b, (quad + 2 * half + i for quad in range(0, WIDTH, 4) for i in pattern))


def _repeat(builder: Any, scalar: Any) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, _INT(0))
    return _shuffle(builder, one, one, [0] * WIDTH)


def _vector(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    return value if kind == lanes else _repeat(builder, context.cast(builder, value, kind, lanes.dtype))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(Lanes(kind.dtype)).as_pointer())


def _first(builder: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    positions = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", positions, _repeat(builder, builder.trunc(count, _INT)))


def _llvm(builder: Any, name: str, dtype: Any, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    name = name.format(f"v{WIDTH}f{dtype.bitwidth}")
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """The vector at `index`. Only its first `count` lanes are read, and the rest are zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1])
        kind = context.get_value_type(signature.return_type)
        result = cgutils.alloca_once(builder, kind)
        # A branch, since masked loads are slow on some machines.
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=4), result)
            with part:
                mask, zero = _first(builder, args[2]), kind(None)
                value = _llvm(
                    builder, "llvm.masked.load.{}.p0", array.dtype, kind, address, _INT(4), mask, zero
                )
                builder.store(value, result)
        return builder.load(result)

    return Lanes(array.dtype)(array, types.intp, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes of `value` at `index`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        vector = _vector(context, builder, args[3], value, Lanes(array.dtype))
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(vector, address, align=4)
            with part:
                mask, name = _first(builder, args[2]), "llvm.masked.store.{}.p0"
                _llvm(builder, name, array.dtype, ir.VoidType(), vector, address, _INT(4), mask)

    return types.void(array, types.intp, types.intp, value), build


@intrinsic
def splat(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _repeat(builder, builder.load(builder.gep(data, [args[1]])))

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def blend(_: Any, count: Any, head: Any, tail: Any) -> Any:
    """The first `count` lanes of `head`, and the rest from `tail`, which may be a number."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            _first(builder, args[0]), args[1], _vector(context, builder, args[2], tail, head)
        )

    return head(types.intp, head, tail), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for bit in range(WIDTH.bit_length() - 1):
            vector = builder.fadd(
                vector, _shuffle(builder, vector, vector, (i ^ 1 << bit for i in range(WIDTH)))
            )
        return builder.extract_element(vector, _INT(0))

    return value.dtype(value), build


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, index: Any) -> Any:
    """Copy the `WIDTH` vectors at `start` to `index`, transposed as a square.

    Loads put squares of four in their places, so that no shuffle crosses a 128-bit lane, which is slow.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _address(context, builder, source, args[0], args[1])
        quads = builder.bitcast(first, ir.VectorType(context.get_value_type(source.dtype), 4).as_pointer())
        out, count = _address(context, builder, target, args[2], args[3]), WIDTH // 4
        for block in range(count):
            places = [[(row + 4 * i) * count + block for i in range(count)] for row in range(4)]
            a, b, c, d = (
                _join(builder, [builder.load(builder.gep(quads, [_INT(i)]), align=4) for i in row])
                for row in places
            )
            for half in (0, 1):
                near, far = _zip(builder, a, b, 1, half), _zip(builder, c, d, 1, half)
                for end in (0, 1):
                    place = builder.gep(out, [_INT(4 * block + 2 * half + end)])
                    builder.store(_zip(builder, near, far, 2, end), place, align=4)

    return types.void(source, types.intp, target, types.intp), build


def _lanewise(function: Any, arity: int, build: Callable[..., Any]) -> None:
    """Define `function` on vectors. Numbers among its arguments fill a vector of the same precision."""

    def result(a: Any, b: Any = None) -> Any:
        known = all(isinstance(kind, Lanes | types.Number | None) for kind in (a, b))
        return next((kind for kind in (a, b) if known and isinstance(kind, Lanes)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = signature.return_type
        pairs = zip(args, signature.args, strict=True)
        return build(
            builder, lanes.dtype, *(_vector(context, builder, arg, kind, lanes) for arg, kind in pairs)
        )

    type_callable(function)(lambda _: result)
    patterns = [(Lanes,)] if arity == 1 else [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def _function(arity: int, build: Callable[..., Any]) -> Any:
    def function(*_: Any) -> Any:
        raise TypeError("this function exists only inside kernels")

    _lanewise(function, arity, build)
    return function


def _permutation(source: Callable[[int], int]) -> Any:
    return _function(1, lambda builder, _, a: _shuffle(builder, a, a, map(source, range(WIDTH))))


def _times_i(builder: Any, _: Any, a: Any) -> Any:
    swapped = _shuffle(builder, a, a, (i ^ 1 for i in range(WIDTH)))
    return builder.fmul(swapped, a.type([-1.0, 1.0] * (WIDTH // 2)), flags=_FLAGS)


def _log(builder: Any, dtype: Any, a: Any) -> Any:
    """For positive, normal numbers. Infinity gives a large finite one."""
    if dtype.bitwidth == 64:
        return _llvm(builder, "llvm.log.{}", dtype, a.type, a)
    words = ir.VectorType(_INT, WIDTH)
    # a = 2^exponent (1 + t), with 1 + t between the square roots of 1/2 and 2.
    bits = builder.bitcast(a, words)
    exponent = builder.ashr(builder.sub(bits, words([0x3F3504F3] * WIDTH)), words([23] * WIDTH))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, words([23] * WIDTH))), a.type)
    t = builder.fsub(mantissa, a.type([1.0] * WIDTH))
    series = a.type([_LOG_SERIES[-1]] * WIDTH)
    for coefficient in _LOG_SERIES[-2::-1]:
        series = builder.fadd(
            builder.fmul(series, t, flags=_FLAGS), a.type([coefficient] * WIDTH), flags=_FLAGS
        )
    whole = builder.fmul(builder.sitofp(exponent, a.type), a.type([math.log(2)] * WIDTH), flags=_FLAGS)
    return builder.fadd(builder.fmul(series, t, flags=_FLAGS), whole, flags=_FLAGS)


_lanewise(operator.add, 2, lambda builder, _, a, b: builder.fadd(a, b, flags=_FLAGS))
_lanewise(operator.sub, 2, lambda builder, _, a, b: builder.fsub(a, b, flags=_FLAGS))
_lanewise(operator.mul, 2, lambda builder, _, a, b: builder.fmul(a, b, flags=_FLAGS))
_lanewise(operator.truediv, 2, lambda builder, _, a, b: builder.fdiv(a, b))
sqrt = _function(1, lambda builder, dtype, a: _llvm(builder, "llvm.sqrt.{}", dtype, a.type, a))
log = _function(1, _log)
maximum = _function(2, lambda builder, _, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
minimum = _function(2, lambda builder, _, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
times_i = _function(1, _times_i)
swap = _permutation(lambda i: i ^ 1)
real = _permutation(lambda i: i & ~1)
imaginary = _permutation(lambda i: i | 1)
shift_right = _permutation(lambda i: max(i - 1, 0))
