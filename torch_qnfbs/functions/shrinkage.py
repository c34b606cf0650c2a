"""The proxes of sparsity penalties and the projections that threshold, each with its exact Jacobian."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real

import torch
from torch import Tensor, nn

from ..core.checks import as_real_tensor, keep, require
from ..core.tensor_tuples import Scalar


class ElasticNet(nn.Module):
    """The prox of `||l1 * x||_1 + sum(l2 * |x|^2) / 2`. A weight is a number or a tensor that broadcasts."""

    entrywise = True
    l1: Scalar
    l2: Scalar

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0) -> None:
        super().__init__()
        keep(self, "l1", as_weight(l1, "l1"))
        keep(self, "l2", as_weight(l2, "l2"))

    def forward(self, v: Tensor, step: Scalar) -> Tensor:
        return soft_threshold(v, step * like(self.l1, v)) / (1 + step * like(self.l2, v))

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        return soft_threshold_jacobian(v, step * like(self.l1, v), directions) / (1 + step * like(self.l2, v))


class GroupThreshold(nn.Module):
    """The prox of the group lasso's penalty, `sum_g weight_g ||x_g||_2`.

    Args:
        weight: A number, or a tensor that broadcasts against the groups.
        groups: How the last axis is divided: the size of consecutive groups, or a label from 0 upwards for
            each entry. By default it is one group, so that the rows of a matrix are the groups.
    """

    weight: Scalar
    groups: int | Tensor | None

    def __init__(self, weight: Scalar = 1.0, groups: int | Sequence[int] | Tensor | None = None) -> None:
        super().__init__()
        keep(self, "weight", as_weight(weight, "the weight"))
        groups = int(groups) if isinstance(groups, Integral) else groups
        if isinstance(groups, int) and groups < 1:
            raise ValueError(f"a group's size must be at least 1, got {groups}")
        if not (groups is None or isinstance(groups, int)):
            labels = torch.as_tensor(groups)
            if labels.ndim != 1 or labels.is_floating_point() or not len(labels) or labels.min() < 0:
                raise ValueError("groups must be a size, or a whole number from 0 upwards for each entry")
            groups, self.count = labels.long(), int(labels.max()) + 1
        keep(self, "groups", groups)

    def forward(self, v: Tensor, step: Scalar) -> Tensor:
        grouped, threshold = self._grouped(v, step)
        return _shrink(grouped, threshold, self._sum).reshape(v.shape)

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        grouped, threshold = self._grouped(v, step)
        moved = _shrink_jacobian(grouped, threshold, directions.reshape(-1, *grouped.shape), self._sum)
        return moved.reshape(directions.shape)

    def _grouped(self, v: Tensor, step: Scalar) -> tuple[Tensor, Scalar]:
        """`v` with consecutive groups on an axis of their own, and the threshold of each entry's group."""
        groups, size, weight = self.groups, v.shape[-1], like(self.weight, v)
        if groups is not None and (size % groups if isinstance(groups, int) else size != len(groups)):
            given = f"groups of {groups}" if isinstance(groups, int) else f"{len(groups)} labels"
            raise ValueError(f"a last axis of {size} entries does not fit {given}")
        if isinstance(groups, Tensor) and isinstance(weight, Tensor) and weight.shape[-1:] == (self.count,):
            weight = weight[..., groups.to(v.device)]
        threshold = step * weight
        if isinstance(groups, int):
            v = v.unflatten(-1, (-1, groups))
            threshold = threshold[..., None] if isinstance(threshold, Tensor) else threshold
        return v, threshold

    def _sum(self, t: Tensor) -> Tensor:
        """The sum over each entry's group."""
        if not isinstance(self.groups, Tensor):
            return t.sum(-1, keepdim=True)
        labels = self.groups.to(t.device)
        return t.new_zeros(*t.shape[:-1], self.count).index_add(-1, labels, t).index_select(-1, labels)


class Simplex(nn.Module):
    """The projection of each vector along `dim` onto `x >= 0, sum(x) = total`."""

    total: Scalar

    def __init__(self, total: Scalar = 1.0, *, dim: int = -1) -> None:
        super().__init__()
        keep(self, "total", as_weight(total, "the total"))
        self.dim = dim

    def forward(self, v: Tensor, step: Scalar | None = None) -> Tensor:
        if v.is_complex():
            raise ValueError("a simplex holds real values, not complex ones")
        # A shift changes nothing, and this one keeps large entries from rounding the total away.
        v = v - v.detach().amax(self.dim, keepdim=True)
        return (v - _level(v, like(self.total, v), self.dim)).relu()

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        support = x.sign()
        return support * directions - _along(support, directions, self.dim % v.ndim - v.ndim)


class L1Ball(nn.Module):
    """The projection of each vector along `dim` onto `||x||_1 <= radius`."""

    radius: Scalar

    def __init__(self, radius: Scalar = 1.0, *, dim: int = -1) -> None:
        super().__init__()
        keep(self, "radius", as_weight(radius, "the radius"))
        self.dim = dim

    def forward(self, v: Tensor, step: Scalar | None = None) -> Tensor:
        radius, size = like(self.radius, v), v.abs()
        below_top = size - size.detach().amax(self.dim, keepdim=True)
        outside = v.sgn() * (below_top - _level(below_top, radius, self.dim)).relu()
        return torch.where(size.sum(self.dim, keepdim=True) > radius, outside, v)

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        dim = self.dim % v.ndim - v.ndim
        threshold = (v - x).abs().amax(dim, keepdim=True)
        shrunk = soft_threshold_jacobian(v, threshold, directions) * (x != 0)
        return torch.where(threshold > 0, shrunk - _along(x.sgn(), directions, dim), directions)


def soft_threshold(v: Tensor, threshold: Scalar) -> Tensor:
    if v.is_complex():
        return _shrink(v, threshold, lambda t: t)
    return v - v.clamp(-threshold, threshold)  # type: ignore[arg-type]


def soft_threshold_jacobian(v: Tensor, threshold: Scalar, directions: Tensor) -> Tensor:
    if v.is_complex():
        return _shrink_jacobian(v, threshold, directions, lambda t: t)
    return (v.abs() >= threshold) * directions


def like(weight: Scalar, v: Tensor) -> Scalar:
    """A weight in the precision and on the device of `v`."""
    return weight.to(v.real) if isinstance(weight, Tensor) else weight


def as_weight(weight: object, name: str) -> Scalar:
    """A checked number or tensor, from either, an array or a list."""
    if not isinstance(weight, Tensor):
        weight = float(weight) if isinstance(weight, Real) else as_real_tensor(weight, name)
    require(torch.as_tensor(weight), lambda w: w >= 0, f"{name} must not be negative or NaN")
    return weight


def _shrink(v: Tensor, threshold: Scalar, group_sum: Callable[[Tensor], Tensor]) -> Tensor:
    return v - v * (threshold * _inverse_root(group_sum(_inner(v, v)))).clamp_max(1)


def _shrink_jacobian(
    v: Tensor, threshold: Scalar, directions: Tensor, group_sum: Callable[[Tensor], Tensor]
) -> Tensor:
    """A group that survives passes a direction's radial part whole, and shrinks the rest."""
    inverse = _inverse_root(group_sum(_inner(v, v)))
    unit, kept = v * inverse, (1 - threshold * inverse).relu()
    return torch.addcmul(kept * directions, unit * (kept.sign() - kept), group_sum(_inner(unit, directions)))


def _level(v: Tensor, total: Scalar, dim: int) -> Tensor:
    """The level above which the entries of `v` sum to `total`."""
    sums = v.sort(dim, descending=True).values.cumsum(dim)
    return ((sums - total) / torch.ones_like(v).cumsum(dim)).amax(dim, keepdim=True)


def _along(normal: Tensor, directions: Tensor, dim: int) -> Tensor:
    """The directions' parts along a vector whose entries have the modulus 0 or 1."""
    count = normal.abs().sum(dim, keepdim=True).clamp_min(1)
    return normal * (_inner(normal, directions).sum(dim, keepdim=True) / count)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real if a.is_complex() else a * b


def _inverse_root(squared: Tensor) -> Tensor:
    """The floor keeps it and its gradient finite at zero."""
    return squared.clamp_min(torch.finfo(squared.dtype).tiny ** 0.66).rsqrt()
