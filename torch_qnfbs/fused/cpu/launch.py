"""Turn Python functions into kernels that take tensors."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import torch
from numba import types
from torch import Tensor

from ..backend import Launch
from ..compiling import compile_cached, helper
from ..formulas import with_names
from .threads import run_on_threads, spread, thread_count

__all__ = ["helper", "inlined", "kernel", "share"]

LEAST_PARALLEL_SIZE = 1 << 14

inlined = functools.partial(helper, forceinline=True)


@helper
def share(count: int, part: int, parts: int) -> range:
    """The tasks out of `count` that fall to one thread."""
    return range(count * part // parts, count * (part + 1) // parts)


def kernel(function: Callable[[int, int, Any], None]) -> Callable[..., Launch]:
    """Turn `function(part, parts, arguments)` into one that binds the arguments and returns a launch.

    The first argument is a tensor, which tells the precision and the amount of work.
    """
    entry = with_names(_entry, WORK=helper(function))
    compiled: dict[torch.dtype, Any] = {}

    def bind(*args: Any, most_threads: int = 1 << 30) -> Launch:
        arguments = tuple(arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args)
        dtype = args[0].dtype
        if dtype not in compiled:
            kinds = types.intp, types.intp, types.Tuple([_kind(argument) for argument in arguments])
            result = compile_cached(entry, function.__name__, kinds, nogil=True, no_cfunc_wrapper=True)
            compiled.setdefault(dtype, result)
        run = compiled[dtype].entry_point
        parts = min(thread_count(), most_threads, 1 + args[0].numel() // LEAST_PARALLEL_SIZE)
        if parts == 1:
            return functools.partial(run, 0, 1, arguments)
        return functools.partial(run_on_threads, run, parts, arguments)

    return bind


def _entry(loop: int, parts: int, arguments: Any) -> None:
    spread(WORK, loop, parts, arguments)  # type: ignore[name-defined]  # noqa: F821


def _kind(argument: Any) -> Any:
    """One binary serves arrays of any strides."""
    kind = numba.typeof(argument)
    return kind.copy(layout="A") if isinstance(kind, types.Array) else kind
