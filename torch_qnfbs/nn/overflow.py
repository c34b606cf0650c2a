"""Overflow in mixed precision is no error: `GradScaler` skips a step whose gradients are not finite."""

from typing import Any

import torch
from torch import Tensor


def caller_autocast(device: torch.device) -> torch.dtype | None:
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def without_overflow(values: dict[str, Any], device: torch.device) -> tuple[dict[str, Any], Tensor | None]:
    """The values with 1 where mixed precision may have overflowed, and a factor: NaN if it did, else 1.

    An error would stop one process of a distributed run, and leave the others waiting.
    """
    cleaned, factor, is_mixed = dict(values), None, caller_autocast(device) is not None
    for name, value in values.items():
        if not (isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())):
            continue
        if is_mixed or value.dtype in (torch.float16, torch.bfloat16):
            cleaned[name] = value.where(value.isfinite(), 1)
            one = 1 + (0 * value).sum().real.to(device, torch.float32)
            factor = one if factor is None else factor * one
    return cleaned, factor
