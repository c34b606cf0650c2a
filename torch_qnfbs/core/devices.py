"""Where to compute."""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

from .checks import captured, concrete

F = TypeVar("F", bound=Callable[..., Any])


def choose_device(name: str = "auto") -> torch.device:
    """The device for "auto", "cpu", "cuda" or "cuda:N". Under `torchrun`, each process takes its own GPU."""
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]+))?", name)
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {name!r}")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index, count = int(match[1] or os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
    if index >= count:
        raise ValueError(f"device 'cuda:{index}' is not available: PyTorch finds {count} CUDA devices")
    device = torch.device("cuda", index)
    if fault := _fault_of(device):
        if name != "auto":
            raise ValueError(f"device '{device}' cannot be used: {fault}")
        warnings.warn(f"the CPU is used, as device '{device}' cannot be: {fault}", stacklevel=2)
        return torch.device("cpu")
    return device


def _fault_of(device: torch.device) -> str | None:
    """PyTorch lists a card even if it was built without code for it. One operation tells."""
    try:
        torch.ones(1, device=device).add(1).item()
    except RuntimeError as error:
        return str(error).partition("\n")[0]
    return None


def switched_off(variable: str) -> bool:
    """Whether this environment variable turns its feature off."""
    return os.environ.get(variable, "").lower() in ("0", "false", "no", "off")


def moved(x: torch.Tensor, device: torch.device) -> torch.Tensor:
    """A caller's real tensor on the device. MPS has no float64."""
    return (x.float() if device.type == "mps" else x).to(device)


def precise(x: torch.Tensor) -> torch.Tensor:
    """The tensor in float64, and so on the CPU if its device has no float64."""
    return (x.cpu() if x.is_mps else x).double()


def product(a: torch.Tensor, b: torch.Tensor, multiply: Callable[..., Any] = torch.matmul) -> torch.Tensor:
    """A matrix product with all its bits, even if the caller lets PyTorch round them to TF32 or bfloat16."""
    if a.dtype != torch.float32 or a.device.type not in ("cpu", "cuda") or torch.compiler.is_compiling():
        return multiply(a, b)  # type: ignore[no-any-return]
    try:
        exact = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # It was set for each backend.
        exact = False
    return multiply(a, b) if exact else multiply(a.double(), b.double()).float()  # type: ignore[no-any-return]


def constant(function: F) -> F:
    """Keep the small results of `function(like, *hashables)`, which uses only the dtype and device of `like`.

    Callers must not write to them. Nothing is kept for a tracer, or for a CUDA graph, which may outlive it.
    """

    @functools.lru_cache(32)
    def kept(dtype: torch.dtype, device: torch.device, stream: object, *args: Hashable) -> Any:
        with torch.inference_mode(False):
            return function(torch.empty(1, dtype=dtype, device=device), *args)

    @functools.wraps(function)
    def call(like: torch.Tensor, *args: Hashable) -> Any:
        if not concrete(like) or captured(like):
            return function(like, *args)
        return kept(like.dtype, like.device, like.is_cuda and torch.cuda.current_stream(like.device), *args)

    return call  # type: ignore[return-value]


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Turn autocast off, as 16 bits spoil adjoints and FFTs."""
    return contextlib.nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
