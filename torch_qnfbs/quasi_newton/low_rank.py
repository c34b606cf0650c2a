"""The term `s U U^T` that a quasi-Newton method adds to a base metric."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar


class LowRank(NamedTuple):
    """Products here are multiplications and sums, since TF32 and autocast round matrix products."""

    columns: Point
    """`U`. Each block has the shape `(B, rank, ...)`."""
    sign: Scalar
    """`s`: 1 or -1, for all samples, for each, or for each column of each."""
    limit: Tensor | None = None
    """A bound for each sample on the length of the root that a step may use."""

    @property
    def rank(self) -> int:
        return self.columns[0].shape[1]

    def coordinates(self, v: Point) -> Tensor:
        """`U^T v`, of shape `(B, rank)`."""
        pairs = zip(self.columns, v, strict=False)
        sums = [(u * block.unsqueeze(1)).reshape(*u.shape[:2], -1).sum(2) for u, block in pairs]
        return sum(sums[1:], sums[0])

    def shift(self, xi: Tensor) -> Point:
        """`s U xi`."""
        xi = self.signed(xi)
        return tuple((u * xi.reshape(*xi.shape, *(1,) * (u.ndim - 2))).sum(1) for u in self.columns)

    def signed(self, x: Tensor) -> Tensor:
        """`x` times `s` along its last axis."""
        if isinstance(self.sign, Tensor):
            return x * self.sign.reshape(len(self.sign), *(1,) * (x.ndim - 2), -1)
        return x * self.sign

    def limited(self, xi: Tensor) -> Tensor:
        if self.limit is None:
            return xi
        squared = torch.maximum(xi.square().sum(1), self.limit.square()) + underflow_guard(xi)
        return xi * (self.limit * squared.rsqrt()).unsqueeze(1)


def underflow_guard(like: Tensor) -> float:
    """Added under a root or to a denominator, this keeps the value and its gradient finite at zero."""
    return torch.finfo(like.dtype).tiny ** 0.48
