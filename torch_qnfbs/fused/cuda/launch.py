"""Compile and run Triton kernels: one binary for each kernel and dtype, whatever the shapes and options.

Triton's own launcher compiles anew whenever a size or a stride is 1 or a multiple of 16. With a
fixed signature, the binary that passed the first-use check is the one that runs. The price is that rows are
not known to be aligned: loads of neighbouring pixels are coalesced, but only complex numbers move as vectors.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
from torch import Tensor
from triton.compiler import ASTSource

from ..backend import Launch

LONGEST = 2**31 - 2**12
"""The longest axis or slice, with room for a last tile that reaches past it."""

_warps: dict[Any, int] = {}


def kernel(
    programs: Callable[..., tuple[Sequence[int], int]], warps: int = 8
) -> Callable[[Callable[..., None]], Callable[..., Launch]]:
    """Turn `function(shape, *arguments)` into one that binds the arguments and returns a launch.

    `programs` is given the arguments by name, and returns the shape to work on and the number of programs to
    start. A tensor arrives as `(pointer, *strides)`. With 8 `warps` a thread has two pixels. Four pixels
    share the work of finding them better, but use up the registers of the larger kernels.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., Launch]:
        source, names = triton.jit(function), list(inspect.signature(function).parameters)[1:]
        _warps[source] = warps

        def bind(*args: Any) -> Launch:
            shape, count = programs(**dict(zip(names, args, strict=True)))
            slices = (t.shape[-2] * t.stride(-2) for t in args if isinstance(t, Tensor) and t.ndim > 4)
            if max(count, *shape, *slices) > LONGEST:
                raise ValueError(
                    f"the shape {tuple(shape)} is too large for the GPU's kernels: use deblur_tiled"
                )
            packed = ((arg, *arg.stride()) if isinstance(arg, Tensor) else arg for arg in args)
            return bind_packed(source, args[0].device, count, (tuple(shape), *packed))

        return bind

    return decorate


def bind_packed(source: Any, device: torch.device, programs: int, arguments: tuple[Any, ...]) -> Launch:
    if not isinstance(source, triton.JITFunction):  # TRITON_INTERPRET=1
        return functools.partial(source[(programs,)], *arguments)
    with torch.cuda.device(device):
        run = _binary(source, signature(arguments), device)[(programs, 1, 1)]

    def launch() -> None:
        # Triton launches on the current device's current stream, wherever the tensors are.
        with torch.cuda.device(device):
            run(*arguments)

    return launch


def signature(value: Any) -> Any:
    """Sizes and indices have 32 bits. Strides have 64, so that no tensor is too large for them."""
    if not isinstance(value, tuple):
        return "u1" if isinstance(value, bool) else "i32"
    if isinstance(value[0], Tensor):
        return {torch.float32: "*fp32", torch.float64: "*fp64"}[value[0].dtype], *["i64"] * (len(value) - 1)
    return tuple(map(signature, value))


def build(source: Any, types: tuple[Any, ...], target: Any = None) -> Any:
    """Compile for this target, or for the current device. Triton keeps the result on disk."""
    typed = ASTSource(source, dict(zip(source.arg_names, types, strict=True)))
    return triton.compile(typed, target, {"num_warps": _warps[source]})


@functools.cache
def _binary(source: Any, types: tuple[Any, ...], device: torch.device) -> Any:
    """A binary is loaded on one device, so each device has its own."""
    return build(source, types)
