"""Kernels are used only after they have given the plain step's result on this device.

A case is a kind of problem: its metric, dimensions, boundary, data term, bounds and regulariser. Its check
compiles only the kernels that the call needs, and leaves the random generator alone.

There is no lock, so a fork cannot inherit a held one. Threads that arrive together each run the check.
"""

import importlib.util
import subprocess
import warnings
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from ..core.checks import captured, concrete
from ..core.devices import switched_off
from ..core.internals import without_dispatch_modes
from ..core.tensor_tuples import Point
from .backend import Backend

TOLERANCES = {torch.float32: 5e-4, torch.float64: 1e-8}
"""Relative to a block's largest value. Far above rounding, since a false alarm costs the user dearly."""

_passed: set[tuple[object, ...]] = set()
_failures: dict[torch.device, str] = {}


def backend_for(device: torch.device) -> Backend | None:
    if device.type == "cpu":
        from . import cpu

        return cpu
    # PyTorch comes without Triton on Windows, which is no fault to warn of.
    if device.type == "cuda" and importlib.util.find_spec("triton"):
        from . import cuda

        return cuda
    return None


def available_backend(like: Tensor) -> Backend | None:
    """The kernels for this tensor, unless there are none, they have failed, or `QNFBS_FUSED` is 0."""
    if not concrete(like) or like.device in _failures or switched_off("QNFBS_FUSED"):
        return None
    try:
        return backend_for(like.device)
    except Exception as error:
        _give_up(like.device, error)
        return None


def agrees(backend: Backend, like: Tensor, case: Hashable, trial: Callable[[], tuple[Point, Point]]) -> bool:
    """Whether the kernels are right for this case, on the device and in the dtype of `like`.

    `trial` returns their result and the plain one, on a small input. It runs once, and never while a CUDA
    graph is captured. After a failure, there is one warning and no more fusion on the device.
    """
    # The CPU's kernels have one binary for a single thread and another for several.
    key = backend, like.device, like.dtype, torch.get_num_threads() > 1, case
    if key in _passed or captured(like):
        return key in _passed
    try:
        # A caller's dispatch mode is meant for the caller's work, and may refuse a read.
        with without_dispatch_modes():
            for actual, expected in zip(*trial(), strict=True):
                _compare(actual, expected)
    except (MemoryError, torch.OutOfMemoryError):
        raise  # No fault of the kernels.
    except Exception as error:
        _give_up(like.device, error)
        return False
    _passed.add(key)
    return True


def _compare(actual: Tensor, expected: Tensor) -> None:
    error, size = float((actual - expected).abs().max()), float(expected.abs().max())
    if not error <= TOLERANCES[expected.dtype] * size:
        raise ArithmeticError(f"they differ from the plain step by {error:.1e} in values up to {size:.1e}")


def _give_up(device: torch.device, error: Exception) -> None:
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, subprocess.CalledProcessError):
        cause += " Triton needs a C compiler and Python.h, which Debian has in gcc and python3-dev."
    if _failures.setdefault(device, cause) is cause:
        warnings.warn(
            f"the fused kernels do not work on {device}, so the slower plain step is used. "
            f"Set QNFBS_FUSED=0 to skip them. The cause: {cause}",
            RuntimeWarning,
            stacklevel=2,
        )
