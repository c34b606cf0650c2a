"""Compile, cache and run Numba kernels, on as many threads as torch uses."""

import contextlib
import functools
import os
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import torch
from torch import Tensor

from ..backend import Launch
from ..formulas import with_names

LEAST_PARALLEL_SIZE = 1 << 14

_lock = threading.Lock()
_forked = False


def _after_fork() -> None:
    # GNU OpenMP does not survive a fork, and the lock may have been held.
    global _forked, _lock
    _forked, _lock = True, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def helper(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It has no memory manager, so it cannot allocate and counts no references."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


@helper
def share(count: int, part: int, parts: int) -> range:
    """The tasks out of `count` that fall to one thread."""
    return range(count * part // parts, count * (part + 1) // parts)


def kernel(function: Callable[[int, int, Any], None]) -> Callable[..., Launch]:
    """Turn `function(part, parts, arguments)` into one that binds the arguments and returns a launch.

    The first argument is a tensor, which tells the precision and the amount of work.
    """
    work = helper(function)
    compiled: dict[tuple[torch.dtype, bool], Callable[..., None]] = {}

    def bind(*args: Any, most_threads: int = 1 << 30) -> Launch:
        threads = 1 if _forked else torch.get_num_threads()
        arguments = tuple(arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args)
        key = (args[0].dtype, threads > 1)
        if key not in compiled:
            with _lock:
                compiled[key] = _compile(work, arguments, threads > 1)
        if threads == 1:
            return functools.partial(compiled[key], 1, arguments)
        parts = min(threads, most_threads, 1 + args[0].numel() // LEAST_PARALLEL_SIZE)
        return functools.partial(_launch_on_threads, compiled[key], parts, arguments)

    return bind


def _spread(parts: int, arguments: Any) -> None:
    for part in numba.prange(parts):
        WORK(numba.intp(part), parts, arguments)  # type: ignore[name-defined]  # noqa: F821


def _compile(work: Any, arguments: tuple[Any, ...], parallel: bool) -> Callable[..., None]:
    if parallel:
        # Starting Numba's pool resets the thread count of the OpenMP that it may share with torch.
        threads = torch.get_num_threads()
        numba.get_num_threads()
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
    variant = with_names(_spread, WORK=work)
    # Numba's cache goes by name, and sees changes to this file alone.
    variant.__qualname__ = f"{work.__name__}_{'parallel' if parallel else 'serial'}_{_fingerprint():08x}"
    dispatcher = numba.njit(parallel=parallel, nogil=True, no_cfunc_wrapper=True)(variant)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        dispatcher.enable_caching()
    kinds = [numba.typeof(argument) for argument in arguments]
    strided = [kind.copy(layout="A") if isinstance(kind, numba.types.Array) else kind for kind in kinds]
    return dispatcher.compile((numba.intp, numba.types.Tuple(strided)))


@functools.cache
def _fingerprint() -> int:
    folder = Path(__file__).parent
    sources = [*sorted(folder.glob("*.py")), folder.parent / "formulas.py"]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def _launch_on_threads(compiled: Callable[..., None], parts: int, arguments: tuple[Any, ...]) -> None:
    numba.set_num_threads(min(parts, numba.config.NUMBA_NUM_THREADS))
    # Numba's fallback pool aborts if two Python threads use it at once.
    with _lock if numba.threading_layer() == "workqueue" else contextlib.nullcontext():
        compiled(parts, arguments)
