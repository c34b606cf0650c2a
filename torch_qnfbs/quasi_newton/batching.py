"""A caller's variables, steps and callables, in the solvers' form: one real tensor with a batch axis."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_real_tensor, as_tensor, readable, require
from ..core.tensor_tuples import Scalar, per_sample
from ..functions.projections import Box, L2Ball
from ..functions.proxes import PiecewiseLinearProx, Prox, acts_on_entries, as_prox, has_jacobian
from .steps import OperatorStep, Step

Variable = Any
"""A caller's tensor, real or complex, or a tuple of them."""


@dataclass(frozen=True)
class Batching:
    """The conversion for a real tensor, which keeps its shape."""

    batched: bool
    """Whether the caller's first axis runs over separate problems. If not, they get an axis of length 1."""

    @property
    def keeps_shape(self) -> bool:
        """Whether what broadcasts against the caller's variable does so against the solvers' too."""
        return True

    def lift(self, x: Variable) -> Tensor:
        return x if self.batched else x.unsqueeze(0)

    def drop(self, x: Tensor) -> Variable:
        return x if self.batched else x.squeeze(0)

    def drop_each(self, xs: Tensor) -> Variable:
        """`drop` behind a leading axis."""
        return xs if self.batched else xs.squeeze(1)

    def tensor(self, value: Any, name: str) -> Tensor:
        return self.lift(_checked(as_real_tensor(value, name), name, self.batched))

    def function(
        self, function: Callable[[Variable], Variable], name: str, output: "Batching | None" = None
    ) -> Callable[[Tensor], Tensor]:
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        return lambda x: (output or self).lift(function(self.drop(x)))

    def prox(self, function: Any, given_step: Any, name: str) -> Prox | None:
        prox = as_prox(function, name)
        operator = given_step if isinstance(given_step, OperatorStep) else None
        if isinstance(prox, PiecewiseLinearProx) and operator:
            raise ValueError(f"{name} acts on each entry alone, so its step must be a number or a diagonal")
        if prox is None or (isinstance(prox, PiecewiseLinearProx) and self.keeps_shape):
            return prox
        return (_ProxWithJacobian if has_jacobian(prox) and not operator else _Prox)(prox, self, operator)

    def prox_step(self, step: Scalar, v: Tensor) -> Scalar:
        """The step that the caller's prox gets: for a single problem, a number where that is free."""
        if self.batched or not isinstance(step, Tensor) or step.ndim < v.ndim:
            return step
        return self.one_for_all(step.squeeze())

    def constant(self, value: Any, name: str, like: Tensor) -> Scalar:
        """A positive number, or in a batch perhaps one for each sample."""
        if isinstance(value, int | float):
            if not 0 < value < float("inf"):
                raise ValueError(f"{name} must be positive and finite, not {value}")
            return float(value)
        tensor = _positive(value, name, like).flatten()
        if tensor.numel() not in (1, len(like)):
            raise ValueError(f"{name} must be a number or one for each sample, not {tensor.numel()} values")
        return tensor if self.batched else self.one_for_all(tensor[0])

    def one_for_all(self, value: Tensor) -> Scalar:
        """A number, unless a gradient is to pass through it or reading it would wait for a device."""
        return float(value) if value.is_cpu and not value.requires_grad and readable(value) else value

    def step(self, value: Any, name: str, like: Tensor) -> Step:
        if isinstance(value, OperatorStep):
            return OperatorStep(self.function(value.apply, name), self.function(value.inverse, name))
        if isinstance(value, int | float):
            return self.constant(value, name, like)
        step, shape = _positive(value, name, like), like.shape[not self.batched :]
        if self.batched and step.ndim == 1:
            step = per_sample(step, like)
        elif step.ndim and not self.keeps_shape:
            raise ValueError(f"{name} cannot be a diagonal for a complex variable or a tuple")
        sizes = zip(reversed(step.shape), reversed(shape), strict=False)
        if step.ndim > len(shape) or any(n not in (1, m) for n, m in sizes):
            raise ValueError(f"the shape of {name}, {tuple(step.shape)}, does not match {tuple(shape)}")
        return step

    def largest(self, step: Scalar, like: Tensor) -> Scalar:
        """The largest entry of a step, as a constant."""
        if not isinstance(step, Tensor):
            return step
        largest = step.expand_as(like).reshape(len(like), -1).amax(1)
        return largest if self.batched else self.one_for_all(largest[0])


@dataclass(frozen=True)
class Flat(Batching):
    """The conversion of a real or complex tensor to one row for each sample."""

    shape: torch.Size
    dtype: torch.dtype

    @property
    def keeps_shape(self) -> bool:
        return len(self.shape) == 1 + self.batched and not self.dtype.is_complex

    @property
    def width(self) -> int:
        return math.prod(self.shape[self.batched :]) * (1 + self.dtype.is_complex)

    def lift(self, x: Variable) -> Tensor:
        if not (isinstance(x, Tensor) and x.shape == self.shape and x.is_complex() == self.dtype.is_complex):
            found = f"{tuple(x.shape)} {x.dtype}" if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(
                f"a callable must keep the shape and dtype of its point, but {tuple(self.shape)} "
                f"{self.dtype} became {found}"
            )
        x = x if x.dtype == self.dtype else x.to(self.dtype)
        x = torch.view_as_real(x.resolve_conj()) if self.dtype.is_complex else x
        return x.reshape(self.shape[0] if self.batched else 1, -1)

    def drop(self, x: Tensor) -> Variable:
        return self._unflatten(x, self.shape)

    def drop_each(self, xs: Tensor) -> Variable:
        return self._unflatten(xs, (len(xs), *self.shape))

    def tensor(self, value: Any, name: str) -> Tensor:
        x = _checked(as_tensor(value, name), name, self.batched)
        if x.shape != self.shape or x.is_complex() > self.dtype.is_complex:
            raise ValueError(f"{name} must have the shape {tuple(self.shape)} and fit {self.dtype}")
        return self.lift(x.to(self.dtype))

    def prox_step(self, step: Scalar, v: Tensor) -> Scalar:
        if _is_diagonal(step):
            return step.reshape(self.shape)
        if self.batched and isinstance(step, Tensor):
            return step.reshape(-1, *(1,) * (len(self.shape) - 1))
        return super().prox_step(step, v)

    def _unflatten(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        if self.dtype.is_complex:
            x = torch.complex(*x.reshape(*shape, 2).unbind(-1))
        return x.reshape(shape) if x.dtype == self.dtype else x.reshape(shape).to(self.dtype)


@dataclass(frozen=True)
class Joined(Batching):
    """The conversion of a tuple of tensors to one row for each sample."""

    parts: tuple[Flat, ...]

    @property
    def keeps_shape(self) -> bool:
        return False

    def lift(self, x: Variable) -> Tensor:
        return torch.cat([part.lift(block) for part, block in zip(self.parts, self._each(x), strict=True)], 1)

    def drop(self, x: Tensor) -> Variable:
        return tuple(part.drop(block) for part, block in zip(self.parts, self.split(x), strict=True))

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split_with_sizes([part.width for part in self.parts], -1)

    def tensor(self, value: Any, name: str) -> Tensor:
        rows = [part.tensor(block, name) for part, block in zip(self.parts, self._each(value), strict=True)]
        if len({(len(row), row.device) for row in rows}) > 1:
            raise ValueError(f"the tensors of {name} must share their device and any batch size")
        return torch.cat(rows, 1)

    def prox(self, function: Any, given_step: Any, name: str) -> Prox | None:
        """A tuple holds a prox for each tensor. One of ours acts on each, and any other gets the tuple."""
        if has_jacobian(function) or isinstance(function, Box | L2Ball):
            function = (function,) * len(self.parts)
        if not isinstance(function, tuple | list):
            return super().prox(function, given_step, name)
        if isinstance(given_step, OperatorStep) or len(function) != len(self.parts):
            raise ValueError(
                f"{name} needs one prox for each of the {len(self.parts)} tensors, and a plain step"
            )
        return _BlockProx(self, [p.prox(f, None, name) for p, f in zip(self.parts, function, strict=True)])

    def prox_step(self, step: Scalar, v: Tensor) -> Scalar:
        return step.flatten() if self.batched and isinstance(step, Tensor) else super().prox_step(step, v)

    def _each(self, x: Variable) -> Variable:
        if not (isinstance(x, tuple | list) and len(x) == len(self.parts)):
            raise ValueError(f"expected a tuple of {len(self.parts)} tensors, like the starting point")
        return x


def batching_for(value: Any, name: str, batched: bool, flat: bool = False) -> Batching:
    """The conversion for variables like `value`. `flat` asks for rows even if it is one real tensor."""
    if isinstance(value, tuple) and value and all(isinstance(v, Tensor | np.ndarray) for v in value):
        return Joined(
            batched, tuple(Flat(batched, x.shape, x.dtype) for x in (as_tensor(v, name) for v in value))
        )
    x = as_tensor(value, name)
    return Flat(batched, x.shape, x.dtype) if flat or x.is_complex() else Batching(batched)


class _Prox:
    def __init__(self, prox: Any, batching: Batching, operator_step: OperatorStep | None) -> None:
        self.prox, self.batching, self.operator_step = prox, batching, operator_step
        self.entrywise = (
            acts_on_entries(prox) and isinstance(batching, Flat) and not batching.dtype.is_complex
        )

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        batching = self.batching
        v = v if has_jacobian(self.prox) else v.clone()  # A caller's prox may work in place.
        return batching.lift(self.prox(batching.drop(v), self.operator_step or batching.prox_step(step, v)))


class _ProxWithJacobian(_Prox):
    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        b = self.batching
        moved = self.prox.jacobian(b.drop(v), b.drop(x), b.prox_step(step, v), b.drop_each(directions))
        return (torch.view_as_real(moved) if moved.is_complex() else moved).reshape(directions.shape)


class _BlockProx:
    def __init__(self, joined: Joined, proxes: list[Prox | None]) -> None:
        self.split, self.proxes, self.entrywise = joined.split, proxes, all(map(acts_on_entries, proxes))

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        return torch.cat([u if prox is None else prox(u, t) for prox, t, u in self._blocks(step, v)], 1)

    def jacobian(self, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
        blocks = self._blocks(step, v, x, directions)
        return torch.cat([jacobian_products(prox, u, y, t, d) for prox, t, u, y, d in blocks], 2)

    def _blocks(self, step: Scalar, *tensors: Tensor) -> Iterator[tuple[Any, ...]]:
        steps = self.split(step) if _is_diagonal(step) else [step] * len(self.proxes)
        return zip(self.proxes, steps, *map(self.split, tensors), strict=True)


def jacobian_products(prox: Prox | None, v: Tensor, x: Tensor, step: Scalar, directions: Tensor) -> Tensor:
    """For rows `x = prox(v, step)`: the exact derivatives along `directions`, or else finite differences."""
    if prox is None:
        return directions
    if has_jacobian(prox):
        return prox.jacobian(v, x, step, directions)
    precision = torch.finfo(v.dtype)
    reach = precision.eps**0.5 * v.norm(dim=1, keepdim=True) + precision.tiny**0.5
    widths = reach / directions.norm(dim=2, keepdim=True).clamp_min(precision.eps)
    return (torch.stack([prox(probe, step) for probe in torch.addcmul(v, widths, directions)]) - x) / widths


def _is_diagonal(step: Scalar) -> TypeGuard[Tensor]:
    """Whether a step for rows differs along them."""
    return isinstance(step, Tensor) and step.ndim == 2 and step.shape[1] > 1


def _checked(x: Tensor, name: str, batched: bool) -> Tensor:
    if x.numel() == 0 or (batched and x.ndim == 0):
        raise ValueError(f"{name} is empty or has no batch axis: its shape is {tuple(x.shape)}")
    require(x, torch.isfinite, f"{name} has values that are not finite (NaN or infinity)")
    return x


def _positive(value: Any, name: str, like: Tensor) -> Tensor:
    tensor = as_real_tensor(value, name).to(like)
    require(tensor, lambda t: t.isfinite() & (t > 0), f"{name} must be positive and finite")
    return tensor
