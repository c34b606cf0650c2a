"""The interface of a proximal map `prox(v, step)`, and the maps that are piecewise linear in each entry."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard

from torch import Tensor, nn

from ..core.tensor_tuples import Scalar
from .projections import Box, clip
from .shrinkage import as_weight, like, soft_threshold, soft_threshold_jacobian

Prox = Callable[[Tensor, Any], Tensor]
"""From a point and a step `T`, the resolvent `(I + T A)^-1` at that point."""


class DifferentiableProx(Protocol):
    """A prox that knows its Jacobian, which spares the root finders their finite differences."""

    def __call__(self, v: Tensor, step: Scalar) -> Tensor: ...

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        """The derivative of `x = prox(v, step)` along each of the `(count, *v.shape)` directions."""


def has_jacobian(prox: object) -> TypeGuard[DifferentiableProx]:
    return hasattr(prox, "jacobian")


def acts_on_entries(prox: object) -> bool:
    """Whether it treats each entry alone, and so takes a step for each. It says so by `entrywise = True`."""
    return prox is None or getattr(prox, "entrywise", False)


class PiecewiseLinearProx:
    entrywise = True

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        raise NotImplementedError

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        return self.passes(v, step) * directions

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
    """The prox of `||weight * x||_1`. A complex entry keeps its phase.

    Args:
        weight: A number, or a tensor that broadcasts against `x`.
        nonnegative: Whether to add the constraint `x >= 0`.
    """

    weight: Scalar = 1.0
    nonnegative: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", as_weight(self.weight, "the weight"))

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        threshold = step * like(self.weight, v)
        return clip(v - threshold, 0, None) if self.nonnegative else soft_threshold(v, threshold)

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        if v.is_complex():
            return soft_threshold_jacobian(v, step * like(self.weight, v), directions)
        if isinstance(self.weight, Tensor) or self.weight == 0:
            return super().jacobian(v, x, step, directions)
        return x.sign().abs_() * directions  # A mask of numbers is faster than one of booleans.

    def kinks(self, step: Scalar) -> list[Scalar]:
        return [step * self.weight] if self.nonnegative else [-step * self.weight, step * self.weight]

    def passes(self, v: Tensor, step: Scalar) -> Tensor:
        return (v if self.nonnegative else v.abs()) >= step * like(self.weight, v)


def as_prox(function: Callable[..., Tensor] | None, name: str) -> Prox | None:
    """A prox from a callable or module of `(v, step)`, or of `v` alone if it is a projection."""
    if isinstance(function, Box):
        return BoxProx(function.low, function.high)
    if function is None or isinstance(function, PiecewiseLinearProx):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    return function if takes_step(function) else lambda v, _: function(v)


def takes_step(function: Callable[..., Tensor]) -> bool:
    try:
        inspect.signature(function.forward if isinstance(function, nn.Module) else function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True
