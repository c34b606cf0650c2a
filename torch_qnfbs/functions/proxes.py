"""Proximal maps `prox(v, step)` that are piecewise linear in each entry, which root finders can exploit."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import require
from ..points import Scalar
from .projections import Box, clip

Prox = Callable[[Tensor, Any], Tensor]
"""From a point and a step `T`, the resolvent `(I + T A)^-1` at that point."""


class PiecewiseLinearProx:
    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        raise NotImplementedError

    def kinks(self, step: Scalar) -> list[Scalar]:
        """The values of `v` at which the slope changes."""
        raise NotImplementedError

    def passes(self, v: Tensor, step: Scalar) -> Tensor:
        """True where the slope is 1, and False where it is 0."""
        raise NotImplementedError


@dataclass(frozen=True)
class BoxProx(PiecewiseLinearProx):
    low: Scalar | None
    high: Scalar | None

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        return clip(v, self.low, self.high)

    def kinks(self, step: Scalar) -> list[Scalar]:
        return [bound for bound in (self.low, self.high) if bound is not None]

    def passes(self, v: Tensor, step: Scalar) -> Tensor:
        return self(v, step) == v


@dataclass(frozen=True)
class SoftThreshold(PiecewiseLinearProx):
    """The prox of `||weight * x||_1`. The weight is a number or a tensor that broadcasts against `x`."""

    weight: Scalar = 1.0

    def __post_init__(self) -> None:
        require(torch.as_tensor(self.weight), lambda w: w >= 0, "the weight must not be negative or NaN")

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        return v - clip(v, *self.kinks(step))

    def kinks(self, step: Scalar) -> list[Scalar]:
        return [-step * self.weight, step * self.weight]

    def passes(self, v: Tensor, step: Scalar) -> Tensor:
        return v.abs() >= step * self.weight


def as_prox(function: Callable[..., Tensor] | None, name: str) -> Prox | None:
    """A prox from a callable or module of `(v, step)`, or of `v` alone if it is a projection."""
    if isinstance(function, Box):
        return BoxProx(function.low, function.high)
    if function is None or isinstance(function, PiecewiseLinearProx):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    try:
        inspect.signature(function.forward if isinstance(function, nn.Module) else function).bind(None, None)
    except (TypeError, ValueError):
        return lambda v, _: function(v)
    return function
