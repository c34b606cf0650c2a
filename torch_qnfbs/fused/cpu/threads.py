"""Run a compiled function on several threads.

One small parallel loop serves every kernel, through a function pointer. A parallel loop in each kernel would
double the time to compile, and need a second, serial binary for forked processes.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..compiling import compile_cached

_WORD = cgutils.intp_t
_TASK = ir.FunctionType(ir.VoidType(), [_WORD] * 3)
_forked = False
_pool_lock = threading.Lock()


def _after_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count() -> int:
    """As many as torch uses, but one after a fork, which GNU OpenMP does not survive."""
    return 1 if _forked else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


def run_on_threads(entry: Callable[..., None], parts: int, arguments: Any) -> None:
    """Call a compiled function that passes its three arguments on to `spread`."""
    address, guard, _owner = _parallel_loop()
    threads = numba.get_num_threads()
    with guard:
        if threads == parts:
            return entry(address, parts, arguments)
        try:
            numba.set_num_threads(parts)
            entry(address, parts, arguments)
        finally:
            numba.set_num_threads(threads)


@functools.cache
def _parallel_loop() -> tuple[int, contextlib.AbstractContextManager[Any], object]:
    """The loop's address, what to hold while it runs, and the owner of its code."""
    if sys.platform == "darwin" and "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
        # There Numba's OpenMP would be a second runtime beside torch's, and the two crash.
        numba.config.THREADING_LAYER_PRIORITY = ["tbb", "workqueue", "omp"]
    threads = torch.get_num_threads()
    numba.get_num_threads()
    # That started Numba's pool, which resets the thread count of an OpenMP that it shares with torch.
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    compiled = compile_cached(_loop, "loop", (types.intp,) * 3, parallel=True)
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)
    # Numba's fallback pool aborts if two Python threads use it at once.
    return (
        address,
        _pool_lock if numba.threading_layer() == "workqueue" else contextlib.nullcontext(),
        compiled,
    )


def _loop(task: int, arguments: int, parts: int) -> None:
    for part in numba.prange(parts):
        _call(task, arguments, part, parts)


@intrinsic
def _call(_: Any, task: Any, arguments: Any, part: Any, parts: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], _TASK.as_pointer()), args[1:])

    return types.void(*(types.intp,) * 4), build


@intrinsic
def spread(_: Any, work: Any, loop: Any, parts: Any, arguments: Any) -> Any:
    """Call `work(part, parts, arguments)` for each part: by the `loop` at that address, or here for 0."""
    kinds = (types.intp, types.intp, arguments)
    work.dispatcher.compile(kinds)
    compiled = work.dispatcher.overloads[kinds]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _, address, count, values = args
        context.add_linking_libs([compiled.library])
        task = ir.Function(builder.module, _TASK, builder.module.get_unique_name("task"))
        task.linkage = "internal"
        task.attributes.add("noinline")
        body = ir.IRBuilder(task.append_basic_block())
        shared = body.load(body.inttoptr(task.args[0], values.type.as_pointer()))
        context.call_internal_no_propagate(
            body, compiled.fndesc, compiled.signature, [*task.args[1:], shared]
        )
        body.ret_void()

        place = builder.ptrtoint(cgutils.alloca_once_value(builder, values), _WORD)
        with builder.if_else(builder.icmp_signed("==", address, _WORD(0))) as (here, on_threads):
            with here:
                builder.call(task, [place, _WORD(0), _WORD(1)])
            with on_threads:
                builder.call(
                    builder.inttoptr(address, _TASK.as_pointer()),
                    [builder.ptrtoint(task, _WORD), place, count],
                )

    return types.void(work, types.intp, types.intp, arguments), build
