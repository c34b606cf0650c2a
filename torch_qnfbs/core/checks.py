"""Checks on what callers pass in."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .internals import has_values
from .options import LIMITS
from .options import require_choice as require_choice

_reading = ContextVar("reading", default=True)


def without_reading() -> contextlib.AbstractContextManager[None]:
    """Make nothing readable, so that no check waits for the device."""
    return contextlib.nullcontext() if torch.compiler.is_compiling() else _not_reading()


@contextlib.contextmanager
def _not_reading() -> Iterator[None]:
    token = _reading.set(False)
    try:
        yield
    finally:
        _reading.reset(token)


def concrete(x: Tensor) -> bool:
    """Whether a kernel may use the memory of `x`: not on fake, meta, compiled or transformed calls."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and has_values(x)


def captured(x: Tensor) -> bool:
    """Whether work on `x` is being recorded in a CUDA graph."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def readable(x: Tensor) -> bool:
    """Whether the host may read `x`."""
    return concrete(x) and _reading.get() and not captured(x)


def require(x: Tensor, holds: Callable[[Tensor], Tensor], message: str) -> None:
    """Raise `ValueError` unless `holds(x)` everywhere. Skipped where `x` is not readable."""
    if readable(x) and not holds(x.detach()).all():
        raise ValueError(message)


def require_images(x: Tensor, dims: int | None = None) -> None:
    """Require a batch of floating-point images, with `dims` spatial axes if that is given."""
    if x.ndim < 3 or (dims is not None and x.ndim != dims + 2):
        layout = {2: "(B, C, H, W)", 3: "(B, C, D, H, W)"}.get(dims or 0, "(B, C, H, W) or (B, C, D, H, W)")
        raise ValueError(f"expected images of shape {layout}, got shape {tuple(x.shape)}")
    if x.numel() == 0:
        raise ValueError(f"the image is empty: its shape is {tuple(x.shape)}")
    if not (x.is_floating_point() or x.is_complex()):
        raise ValueError(f"expected a floating-point image, got {x.dtype}")


def with_batch_axes(b: Tensor, dims: int, wrong_axes: str) -> Tensor:
    """An image of `dims` axes as `(B, C, *size)`. `wrong_axes` is the error for too few or too many."""
    shape = tuple(b.shape)
    if b.numel() == 0:
        raise ValueError(f"the image is empty: its shape is {shape}")
    if not dims <= b.ndim <= dims + 2:
        raise ValueError(f"{wrong_axes} shape {shape}")
    if b.ndim > dims and shape[-1] in (3, 4) and min(shape[-dims - 1 : -1]) > 4:
        raise ValueError(f"the shape {shape} has its channels last; move them before the spatial axes")
    return b.reshape((1,) * (dims + 2 - b.ndim) + shape)


def as_real_tensor(value: Any, name: str) -> Tensor:
    """A floating-point tensor of at least single precision, from a tensor, an array, lists or a number."""
    if hasattr(value, "pixels"):
        raise ValueError(f"{name} is a Picture: restore it with qn.restore, or pass an array of its pixels")
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "buif":
            raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
        double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        array = _with_masked_as_nan(value, array)
        # Torch takes no negative strides, foreign byte order or read-only memory.
        value = torch.from_numpy(np.require(array, np.float64 if double else np.float32, ["C", "W"]))
    if value.is_complex():
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value if value.dtype == torch.float64 else value.float()


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor of at least single precision, as from `as_real_tensor`, but complex values stay complex."""
    if not isinstance(value, Tensor) and np.iscomplexobj(value):
        array = _with_masked_as_nan(value, np.asarray(value))
        dtype = np.complex64 if array.itemsize == 8 else np.complex128
        value = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    if isinstance(value, Tensor) and value.is_complex():
        return value if value.dtype == torch.complex128 else value.to(torch.complex64)
    return as_real_tensor(value, name)


def with_saturation(options: dict[str, Any], data: Any) -> dict[str, Any]:
    """The options with each "max" replaced by the largest value of the data's type. Floats have none.

    For a camera, 8 bits also state white.
    """
    is_open = options.get("noise") == "camera" and options.get("white", "auto") == "auto"
    if is_open and str(getattr(data, "dtype", None)) in ("torch.uint8", "uint8"):
        options = options | {"white": 255.0}
    if not (names := [name for name in LIMITS if options.get(name) == "max"]):
        return options
    if isinstance(data, Tensor):
        is_whole = not (data.is_floating_point() or data.is_complex() or data.dtype == torch.bool)
        return options | dict.fromkeys(names, torch.iinfo(data.dtype).max if is_whole else None)
    dtype = np.asarray(data).dtype
    return options | dict.fromkeys(names, np.iinfo(dtype).max if dtype.kind in "ui" else None)


def _with_masked_as_nan(value: Any, array: np.ndarray) -> np.ndarray:
    """What a masked array hides is missing, in a list of them too."""
    if isinstance(value, list | tuple) and any(hasattr(item, "filled") for item in value):
        value = np.ma.stack(value)
    hides = hasattr(value, "filled") and np.ma.is_masked(value)
    return np.where(value.mask, np.nan, array) if hides else array


def require_finite(x: Tensor, name: str) -> None:
    # A sum is finite only if all its terms are, and is several times cheaper to check.
    if readable(x) and not x.detach().sum().isfinite():
        require(x, torch.isfinite, f"{name} has values that are not finite (NaN or infinity)")


def keep(module: torch.nn.Module, name: str, value: Any) -> None:
    """Store a setting on a module so that a tensor follows `.to`, `state_dict` and autograd."""
    if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
        # Copied, or load_state_dict would write into the caller's tensor.
        module.register_buffer(name, value if value.requires_grad else value.clone())
    else:
        setattr(module, name, value)
