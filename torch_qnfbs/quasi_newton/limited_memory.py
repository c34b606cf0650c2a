"""The limited-memory SR1 metric and its safeguard."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, per_sample, safe_sqrt, sample_sum
from .low_rank import LowRank, underflow_guard
from .roots import NewtonSteps, RootFinder
from .update import Memory, Model

DAMPING = 1e-3
"""Relative, on each denominator. It fades out a move that the newer ones already span."""


@dataclass(frozen=True, kw_only=True)
class LimitedMemory:
    """Lengthen the primal step along the last `memory` moves, as far as the curvature seen there allows.

    The base metric has the slack `D >= h H` for the Hessian `H`. With the moves as the columns of `S` and
    `R = (D - h H) S`, the term is `-U U^T = -weight R (S^T R)^-1 R^T`. For `weight <= 1` it leaves
    `D - U U^T >= h H`, so the metric stays as valid as the base. `H S` comes from values of `B` that the
    steps need anyway, and the root needs only the primal prox.

    The safeguard holds the root under a summable allowance. The term is then a summable error in the method
    without it, which converges whatever the secants and however inexact the root.
    """

    memory: int = 3
    weight: float = 0.7
    tolerates_any_root = True

    def __post_init__(self) -> None:
        if not (isinstance(self.memory, int) and self.memory >= 0):
            raise ValueError(f"memory must be a whole number that is not negative, got {self.memory}")
        if not 0 <= self.weight < 1:
            raise ValueError(f"weight must be at least 0 and below 1, got {self.weight}")

    @property
    def root(self) -> RootFinder:
        return NewtonSteps()

    def start(self, model: Model, z: Point) -> Memory:
        zero = (torch.zeros_like(z[0]),)
        return Memory(z[:1], zero, zero * self.memory, zero * self.memory, (z[0].new_zeros(z[0].shape[0]),))

    def update(
        self, model: Model, memory: Memory, iteration: int, z: Point, value: Point
    ) -> tuple[LowRank | None, Memory]:
        if model.slack is None:
            raise ValueError(
                "LimitedMemory needs a smooth term, and steps that leave it a known slack, as the scalar "
                "metric of a prior with a prox does; otherwise use SR1, or the method's name"
            )
        if iteration == 0 or self.memory == 0:
            return None, memory._replace(point=z[:1], value=value[:1])
        moves = (z[0] - memory.point[0], *memory.moves[:-1])
        changes = (value[0] - memory.value[0], *memory.changes[:-1])
        columns: list[Tensor] = []
        sizes = []
        for move, change in zip(moves[:iteration], changes, strict=False):
            weighted = model.slack * move
            sizes.append(sample_sum(weighted * move))
            residual = weighted.sub(change, alpha=model.hessian_share)
            columns.append(_next_column(columns, move, residual, model.slack, DAMPING * sizes[-1]))
        allowance = _allowance(memory.allowance[0], safe_sqrt(sizes[0]), iteration)
        term = LowRank((self.weight**0.5 * torch.stack(columns, 1),), -1.0, allowance)
        return term, Memory(z[:1], value[:1], moves, changes, (allowance,))


def _allowance(last: Tensor, move: Tensor, iteration: int) -> Tensor:
    """At most three times any move since the tenth, and falling at least as fast as `(k + 50)^-2`."""
    if iteration <= 10:
        return 3 * move
    lowered = last * ((iteration + 49) / (iteration + 50)) ** 2
    # A move beyond the allowance means that the term is doing harm.
    return torch.minimum(3 * move, torch.where(move > last, 0.9 * lowered, lowered))


def _next_column(
    columns: list[Tensor], move: Tensor, residual: Tensor, slack: Scalar, damping: Tensor
) -> Tensor:
    """One SR1 update on top of the earlier ones."""
    for u in columns:
        residual = residual - u * per_sample(sample_sum(u * move), u)
    # For a quadratic the first is larger. The second bounds the column under rounding, and for other B.
    curvature = torch.maximum(sample_sum(residual * move), sample_sum(residual * residual / slack))
    return residual * per_sample((curvature + damping + underflow_guard(move)).rsqrt(), move)
