"""Arithmetic on one number for each row of a `(B, n)` tensor.

A number is a `(B, 1)` tensor, which a device never has to hand over. For a single row on the CPU it is a
float, as dozens of operations on one-element tensors would take longer than a small problem's gradient.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.devices import product

Number = Any
"""A float or a bool, or a tensor of them. It may meet only operators and the functions here."""


def numbers(values: Tensor, kind: Number = None) -> Number:
    """From one value for each row. `kind`, another such number, saves finding out which kind to give."""
    if kind is None:
        kind = 0.0 if values.numel() == 1 and values.is_cpu and readable(values) else values
    return values.view(-1, 1) if isinstance(kind, Tensor) else values.item()


def as_column(number: Number, like: Tensor) -> Tensor:
    return number if isinstance(number, Tensor) else like.new_full((len(like), 1), number)


def inner_products(*vectors: Tensor, kind: Number) -> Sequence[Sequence[Number]]:
    """The Gram matrix, in numbers of the same kind as `kind`."""
    rows = torch.stack(vectors, 1)
    gram = product(rows, rows.mT, torch.bmm)
    if isinstance(kind, Tensor):
        return [row.unbind() for row in gram.permute(1, 2, 0).unsqueeze(3)]
    return gram.tolist()[0]


def add_multiple(a: Tensor, factor: Number, b: Tensor) -> Tensor:
    return torch.addcmul(a, factor, b) if isinstance(factor, Tensor) else torch.add(a, b, alpha=factor)


def where(condition: Number, a: Number, b: Number) -> Number:
    return torch.where(condition, a, b) if isinstance(condition, Tensor) else a if condition else b


def larger(a: Number, b: Number) -> Number:
    """NaN in `a` gives `b`."""
    return where(a > b, a, b)


def smaller(a: Number, b: Number) -> Number:
    """NaN in `a` gives `b`."""
    return where(a < b, a, b)


def none(condition: Number) -> bool:
    """Whether it holds for no sample, if that can be seen without waiting for a device."""
    if not isinstance(condition, Tensor):
        return not condition
    return condition.is_cpu and readable(condition) and not condition.any()
