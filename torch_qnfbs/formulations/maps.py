"""Options that may be a number, one number per sample, or a map."""

from typing import Any

from torch import Tensor

from ..checks import as_real_tensor
from ..operators.padding import pad


def tensor_like(value: Any, name: str, like: Tensor) -> Tensor:
    if isinstance(value, int | float):
        return like.new_full((), value)
    return as_real_tensor(value, name).to(like)


def weight_map(value: Any, name: str, x: Tensor, b: Tensor, cropped: bool, coupled: bool) -> Tensor:
    weight = image_map(tensor_like(value, name, x), name, x, b, cropped)
    if coupled and weight.shape[1] != 1:
        raise ValueError(f"{name} differs between channels, which needs couple_channels=False")
    return weight


def image_map(value: Tensor, name: str, x: Tensor, b: Tensor, cropped: bool) -> Tensor:
    """A number, one per sample or a map, made to broadcast against `x`. A map on `b`'s frame is extended."""
    dims = x.ndim - 2
    if value.ndim >= dims and (cropped or b.ndim == x.ndim) and value.shape[-dims:] == b.shape[2:]:
        margins = [n - m for n, m in zip(x.shape[2:], b.shape[2:], strict=True)]
        if cropped or (name != "x0" and min(margins) >= 0):
            value = pad(value, [(m // 2, m - m // 2) for m in margins], "replicate")
    return broadcastable(value, name, x)


def broadcastable(value: Tensor, name: str, like: Tensor) -> Tensor:
    shape = (
        (value.numel(), *(1,) * (like.ndim - 1))
        if value.ndim <= 1
        else (1,) * (like.ndim - value.ndim) + tuple(value.shape)
    )
    if len(shape) != like.ndim or any(n != 1 and n != m for n, m in zip(shape, like.shape, strict=False)):
        raise ValueError(f"the shape of {name}, {tuple(value.shape)}, does not match {tuple(like.shape)}")
    return value.reshape(shape)
