"""Per-sample arithmetic on points of a product space.

A point is a tuple of tensors, its blocks, each with a leading batch axis. Missing trailing blocks are zero,
so a vector with no dual part costs nothing there.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

Point = tuple[Tensor, ...]
Scalar = float | Tensor
"""One number for all samples, or a tensor with one for each."""


def per_sample(value: Tensor, like: Tensor) -> Tensor:
    """View one value per sample so that it broadcasts against `like`."""
    return value.reshape(-1, *(1,) * (like.ndim - 1))


def sample_sum(x: Tensor) -> Tensor:
    return x.reshape(x.shape[0], -1).sum(1)


def dot(a: Point, b: Point) -> Tensor:
    # A product and a sum, since TF32 and autocast round matrix products.
    sums = [sample_sum(p * q) for p, q in zip(a, b, strict=False)]
    return sum(sums[1:], sums[0])


def scale(factor: Scalar, a: Point) -> Point:
    return tuple((per_sample(factor, p) if isinstance(factor, Tensor) else factor) * p for p in a)


def add(a: Point, b: Point) -> Point:
    return tuple(p + q for p, q in zip(a, b, strict=False)) + a[len(b) :] + b[len(a) :]


def subtract(a: Point, b: Point) -> Point:
    return tuple(p - q for p, q in zip(a, b, strict=False)) + a[len(b) :] + tuple(-q for q in b[len(a) :])


def lerp(a: Point, b: Point, weight: Scalar) -> Point:
    """The point `a + weight (b - a)`."""
    return tuple(
        torch.lerp(p, q, per_sample(weight, p)) if isinstance(weight, Tensor) else torch.lerp(p, q, weight)
        for p, q in zip(a, b, strict=True)
    )


def select(condition: Tensor, a: Point, b: Point) -> Point:
    """The samples of `a` where `condition` holds, and those of `b` elsewhere."""
    return tuple(torch.where(per_sample(condition, p), p, q) for p, q in zip(a, b, strict=True))


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with value and gradient zero at and below zero."""
    vanishes = x <= 0
    return torch.where(vanishes, 0, torch.where(vanishes, 1, x).sqrt())


def sample_mean(x: Tensor) -> Tensor:
    return x.reshape(x.shape[0], -1).mean(1)


def sample_variance(x: Tensor) -> Tensor:
    """The variance of each image in a batch, about each channel's own mean."""
    return sample_mean((x - x.mean(tuple(range(2, x.ndim)), keepdim=True)).square())


def outer(lines: Sequence[Tensor]) -> Tensor:
    """The outer product, with one axis for each line."""
    return reduce(lambda product, line: product[..., None] * line, lines)
