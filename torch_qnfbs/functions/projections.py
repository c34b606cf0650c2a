"""Projections onto simple sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.autodiff import recorded
from ..core.checks import keep, require
from ..core.tensor_tuples import Scalar, per_sample
from .algebra import Summand


class Box(Summand):
    """The projection onto `low <= x <= high`. A bound is a number, a tensor that broadcasts, or `None`."""

    low: Scalar | None
    high: Scalar | None

    def __init__(self, low: Scalar | None = None, high: Scalar | None = None) -> None:
        super().__init__()
        low, high = _from_numpy(low), _from_numpy(high)
        check_bounds(low, high)
        keep(self, "low", low)
        keep(self, "high", high)

    def forward(self, x: Tensor) -> Tensor:
        return clip(x, self.low, self.high)

    def extra_repr(self) -> str:
        return f"low={_describe(self.low)}, high={_describe(self.high)}"


class L2Ball(Summand):
    """The projection of each pixel's vector onto the ball of this radius.

    Args:
        radius: A number, one value per sample, or a map of shape `(B or 1, C or 1, *size)`.
        dim: The axes of one vector. By default the channels and directions of a `Gradient`'s output, or the
            last axis of a vector or a matrix.
    """

    radius: Scalar

    def __init__(self, radius: Scalar = 1.0, *, dim: int | Sequence[int] = (1, 2)) -> None:
        super().__init__()
        radius = _from_numpy(radius)
        if isinstance(radius, Tensor):
            require(radius, lambda r: r >= 0, "the radius must not be negative or NaN")
        elif not radius >= 0:
            raise ValueError(f"the radius must not be negative or NaN, got {radius}")
        keep(self, "radius", radius)
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)

    def forward(self, p: Tensor) -> Tensor:
        radius = self.radius
        if isinstance(radius, Tensor):
            radius = radius.to(p.real)
            if radius.ndim <= 1:
                radius = per_sample(radius, p)
            elif radius.ndim == p.ndim - 1:
                radius = radius.unsqueeze(2)
        dim = (-1,) if self.dim == (1, 2) and p.ndim < 3 else self.dim
        if p.is_complex():
            return p * (radius * _inverse_length(_inner(p, p.conj(), dim).real, radius))
        return project_ball(p, radius, dim)

    def extra_repr(self) -> str:
        return f"radius={_describe(self.radius)}, dim={self.dim}"


def clip(x: Tensor, low: Scalar | None, high: Scalar | None) -> Tensor:
    if x.is_complex() and (low is not None or high is not None):
        raise ValueError("complex values cannot be bounded, as they have no order")
    if low is not None:
        x = x.clamp_min(low.to(x)) if isinstance(low, Tensor) else x.clamp_min(low)
    if high is not None:
        x = x.clamp_max(high.to(x)) if isinstance(high, Tensor) else x.clamp_max(high)
    return x


def project_ball(p: Tensor, radius: Scalar, dim: tuple[int, ...]) -> Tensor:
    if recorded(p, radius):
        return _BallProjection.apply(p, radius if isinstance(radius, Tensor) else p.new_full((), radius), dim)
    if not torch.is_grad_enabled() and all(p.shape[axis] == 1 for axis in dim):
        return clip(p, -radius, radius)
    return p * (radius * _inverse_length(_inner(p, p, dim), radius))


class _BallProjection(torch.autograd.Function):
    """Outside the ball, a gradient's radial part goes to the radius and the rest, shrunk, to the vector."""

    @staticmethod
    def forward(ctx: Any, p: Tensor, radius: Tensor, dim: tuple[int, ...]) -> Tensor:
        ctx.save_for_backward(p, radius)
        ctx.dim = dim
        return project_ball(p, radius, dim)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        p, radius = ctx.saved_tensors
        squared = _inner(p, p, ctx.dim)
        inverse = _inverse_length(squared, radius)
        # Written as numbers, since boolean masks are several times slower.
        outside = torch.ge(squared, radius * radius, out=torch.empty_like(inverse))
        radial = _inner(gradient, p, ctx.dim) * inverse * outside
        tangential = torch.addcmul(gradient, p, radial * inverse, value=-1)
        return tangential * (radius * inverse), radial, None


def _inner(p: Tensor, q: Tensor, dim: tuple[int, ...]) -> Tensor:
    return (p * q).sum(dim, keepdim=True)


def _inverse_length(squared: Tensor, radius: Scalar) -> Tensor:
    # Lengths under the radius are replaced before the root, whose gradient is infinite at zero.
    floor = radius * radius + torch.finfo(squared.dtype).tiny
    return squared.clamp_min(floor).rsqrt()


def check_bounds(low: Scalar | None, high: Scalar | None) -> None:
    low, high = -torch.inf if low is None else low, torch.inf if high is None else high
    message = f"the bounds are crossed or NaN: low {_describe(low)} must not exceed high {_describe(high)}"
    ordered = (low <= high) & (low < torch.inf) & (high > -torch.inf)
    if isinstance(ordered, Tensor):
        require(ordered, torch.clone, message)
    elif not ordered:
        raise ValueError(message)


def _from_numpy(value: Any) -> Any:
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _describe(value: Scalar | None) -> str:
    return f"<tensor of shape {tuple(value.shape)}>" if isinstance(value, Tensor) else f"{value}"
