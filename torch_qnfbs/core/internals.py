"""Every use of torch's private API. Those of an eager call have a fallback for a torch that lacks them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def transformed(*tensors: Tensor) -> bool:
    """Whether this call, or failing that one of these tensors, is under `torch.func` or in forward mode."""
    try:
        return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    except AttributeError:
        return any(not _has_storage(x) or forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def has_values(x: Tensor) -> bool:
    """Whether `x` holds its own numbers and no tracer is watching: it is not fake, meta or transformed."""
    if x.is_meta or transformed(x):
        return False
    try:
        modes = torch._C._TorchDispatchModeKey
        if any(torch._C._get_dispatch_mode(mode) is not None for mode in (modes.FAKE, modes.PROXY)):
            return False
    except AttributeError:
        # A fake mode shows in what it makes.
        if not _has_storage(torch.empty(1, device="cpu")):
            return False
    return _has_storage(x)


def is_batched(gradient: Tensor) -> bool:
    """Whether a backward pass was handed several gradients at once."""
    return transformed() or not _has_storage(gradient)


def without_dispatch_modes() -> contextlib.AbstractContextManager[Any]:
    try:
        from torch.utils._python_dispatch import _disable_current_modes
    except ImportError:
        return contextlib.nullcontext()
    return _disable_current_modes()


@contextlib.contextmanager
def with_lazy_views() -> Iterator[None]:
    """A context for a custom operator's body. Under a dispatch mode, torch would ignore `conj` there."""
    with contextlib.ExitStack() as stack:
        for name in ("Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView"):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch.DispatchKey, name), False))
        yield


def _has_storage(x: Tensor) -> bool:
    try:
        return x.untyped_storage().device.type != "meta"
    except RuntimeError:
        return False
