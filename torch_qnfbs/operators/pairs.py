"""Complex images as real ones, in which each channel becomes two: its real part, then its imaginary part."""

from collections.abc import Callable

import torch
from torch import Tensor


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_complex()`, which the compiler cannot trace."""
    return torch.promote_types(dtype, torch.complex64)


def to_pairs(x: Tensor) -> Tensor:
    return torch.stack([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], 2).flatten(1, 2)


def from_pairs(x: Tensor) -> Tensor:
    return torch.complex(*x.unflatten(1, (-1, 2)).unbind(2))


def on_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A real linear function of a real or a complex tensor."""
    return torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)
