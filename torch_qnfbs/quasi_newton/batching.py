"""A caller's tensors, steps and callables, in the form with a batch axis that the solvers work on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import as_real_tensor, readable, require
from ..functions.proxes import PiecewiseLinearProx, Prox, as_prox
from ..points import Scalar, per_sample
from .steps import OperatorStep, Step


@dataclass(frozen=True)
class Batching:
    batched: bool
    """Whether the caller's first axis runs over separate problems. If not, they get an axis of length 1."""

    def lift(self, x: Tensor) -> Tensor:
        return x if self.batched else x.unsqueeze(0)

    def drop(self, x: Tensor) -> Tensor:
        return x if self.batched else x.squeeze(0)

    def tensor(self, value: Any, name: str) -> Tensor:
        x = as_real_tensor(value, name)
        if x.numel() == 0 or (self.batched and x.ndim == 0):
            raise ValueError(f"{name} is empty or has no batch axis: its shape is {tuple(x.shape)}")
        require(x, torch.isfinite, f"{name} has values that are not finite (NaN or infinity)")
        return self.lift(x)

    def function(self, function: Callable[[Tensor], Tensor], name: str) -> Callable[[Tensor], Tensor]:
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        return function if self.batched else lambda x: self.lift(function(self.drop(x)))

    def prox(self, function: Callable[..., Tensor] | None, given_step: Any, name: str) -> Prox | None:
        prox = as_prox(function, name)
        operator = isinstance(given_step, OperatorStep)
        if prox is None or (isinstance(prox, PiecewiseLinearProx) and not operator):
            return prox
        if isinstance(prox, PiecewiseLinearProx):
            raise ValueError(f"{name} acts on each entry alone, so its step must be a number or a diagonal")
        return lambda v, step: self.lift(prox(self.drop(v), given_step if operator else step))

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
        return float(value) if value.is_cpu and readable(value) and not value.requires_grad else value

    def step(self, value: Any, name: str, like: Tensor) -> Step:
        if isinstance(value, OperatorStep):
            return OperatorStep(self.function(value.apply, name), self.function(value.inverse, name))
        if isinstance(value, int | float):
            return self.constant(value, name, like)
        step, shape = _positive(value, name, like), self.drop(like).shape
        if self.batched and step.ndim == 1:
            step = per_sample(step, like)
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


def _positive(value: Any, name: str, like: Tensor) -> Tensor:
    tensor = as_real_tensor(value, name).to(like)
    require(tensor, lambda t: t.isfinite() & (t > 0), f"{name} must be positive and finite")
    return tensor
