"""Transforms that give lists, tuples or dicts of bands, as wavelets do."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from ..operators import LinearMap, LinearOperator

Bands: TypeAlias = Tensor | Sequence["Bands"] | Mapping[object, "Bands"]


def as_one_tensor(transform: LinearOperator, sample: Bands, like: Tensor) -> object:
    """The transform with its bands side by side, `(B, C, N, 1, ...)`. `sample` is what it makes of `like`."""
    shapes = [band.shape for band in _leaves(sample)]
    if not shapes or any(shape[:1] != like.shape[:1] for shape in shapes):
        raise ValueError(
            f"each band of the regularizer's operator must have {len(like)} samples, but the shapes are "
            f"{[tuple(shape) for shape in shapes]}"
        )
    channels = like.shape[1] if all(shape[:2] == like.shape[:2] for shape in shapes) else 1
    sizes = [shape[1:].numel() // channels for shape in shapes]

    def forward(x: Tensor) -> Tensor:
        rows = [band.reshape(x.shape[0], channels, -1) for band in _leaves(transform(x))]
        return torch.cat(rows, 2).reshape(x.shape[0], channels, -1, *(1,) * (x.ndim - 3))

    def adjoint(p: Tensor) -> Tensor:
        bands = (row.reshape(shape) for row, shape in zip(p.split(sizes, 2), shapes, strict=True))
        return transform.adjoint(_arranged(sample, bands))  # type: ignore[arg-type]

    return LinearMap(forward, adjoint) if hasattr(transform, "adjoint") else forward


def _leaves(bands: Bands) -> list[Tensor]:
    if isinstance(bands, Tensor):
        return [bands]
    if not isinstance(bands, Mapping | list | tuple):
        raise TypeError(
            f"the regularizer's operator must give tensors, lists or dicts, not {type(bands).__name__}"
        )
    return [
        leaf for part in (bands.values() if isinstance(bands, Mapping) else bands) for leaf in _leaves(part)
    ]


def _arranged(sample: Bands, leaves: Iterator[Tensor]) -> Bands:
    """`leaves` in the structure of `sample`."""
    if isinstance(sample, Tensor):
        return next(leaves)
    if isinstance(sample, Mapping):
        return {key: _arranged(part, leaves) for key, part in sample.items()}
    parts = [_arranged(part, leaves) for part in sample]
    return getattr(sample, "_make", type(sample))(parts)  # type: ignore[no-any-return, call-arg]
