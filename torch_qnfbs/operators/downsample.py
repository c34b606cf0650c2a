"""A blur followed by subsampling, as in super-resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.checks import require_images
from ..core.options import BOUNDARIES, require_choice
from ..core.tensor_tuples import outer
from .base import StructuredOperator
from .blur import Blur
from .convolution import Convolution, Sampling
from .fourier import Fourier, Transform
from .maps import Maps
from .padding import spread_out

MAX_REACH, MAX_VALUES = 2048, 2**26  # the limits of every kernel that is built from a size


class Downsample(StructuredOperator):
    """Blur, then keep every `factor`-th pixel from the first. The image's size must be a multiple of it.

    Args:
        factor: A whole number, or one for each spatial axis.
        kernel: As for `Blur`. By default the bicubic one, with which this is an antialiased bicubic resize.
        boundary: As for `Blur`, but not "valid".
    """

    def __init__(
        self, factor: int | Sequence[int], kernel: Any = None, *, boundary: str = "symmetric"
    ) -> None:
        super().__init__()
        require_choice("boundary", boundary, [name for name in BOUNDARIES if name != "valid"])
        factors = tuple(factor) if isinstance(factor, Sequence) else (factor,)
        if len(factors) not in (1, 2, 3) or not all(n >= 1 and n % 1 == 0 for n in factors):
            raise ValueError(f"factor must be a whole number from 1 on, or one for each axis, not {factor}")
        factors = tuple(int(n) for n in factors)
        if kernel is None:
            kernel = _bicubic(factors * 2 if len(factors) == 1 else factors)
        self.blur = Blur(kernel, boundary)
        self.spatial_dims = dims = self.blur.spatial_dims
        self.factor = factors * dims if len(factors) == 1 else factors
        if len(self.factor) != dims:
            raise ValueError(f"factor has {len(factors)} values, but the kernel has {dims} axes")

    def forward(self, x: Tensor) -> Tensor:
        return self._keep(self.blur(x))

    def adjoint(self, y: Tensor) -> Tensor:
        require_images(y, len(self.factor))
        return self.blur.adjoint(spread_out(y, self.factor))

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        blur = self.blur.prepare_maps(like, transform)
        return Maps(lambda x: self._keep(blur.forward(x)), lambda y: blur.adjoint(spread_out(y, self.factor)))

    def as_convolution(self, y: Tensor) -> Convolution | None:
        form = self.blur.as_convolution(y)
        return form and replace(form, sampling=Sampling(stride=self.factor))

    def norm_bound(self, shape: Sequence[int]) -> Tensor:
        return self.blur.norm_bound(shape)

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _keep(self, x: Tensor) -> Tensor:
        if any(n % step for n, step in zip(x.shape[2:], self.factor, strict=True)):
            raise ValueError(
                f"the image's size {tuple(x.shape[2:])} is no multiple of the factor {self.factor}"
            )
        return x[tuple(slice(None, None, step) for step in (1, 1, *self.factor))]


def _bicubic(factors: Sequence[int]) -> Tensor:
    """Keys's cubic, stretched by the factor, and centred on the block that a kept pixel starts."""
    reaches = [(5 * factor - 2) // 2 if factor > 1 else 0 for factor in factors]
    if max(reaches) > MAX_REACH or math.prod(2 * reach + 1 for reach in reaches) > MAX_VALUES:
        raise ValueError(
            f"the factor {' x '.join(map(str, factors))} is too large: its bicubic kernel would pass the "
            f"limit of {2 * MAX_REACH + 1} a side and {MAX_VALUES:,} values"
        )
    lines = []
    for factor, reach in zip(factors, reaches, strict=True):
        t = ((torch.arange(-reach, reach + 1, dtype=torch.float64) + (factor - 1) / 2) / factor).abs()
        line = torch.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2).clamp_max(0).square())
        lines.append(line / line.sum())
    return outer(lines).float()
