"""The limited-memory BFGS metric, for smooth problems."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..points import Point, per_sample, sample_sum
from .low_rank import underflow_guard
from .steps import Step, times
from .update import Memory, Model

SCALES = (1e-4, 1e3)
"""The range of the factor on the base step."""


class SecantPairs(NamedTuple):
    """The metric `M0 / scale`, plus a term of each sign for each move `s` and change `y` in the gradient.

    Those are `y y^T / <s, y>` and `-M s (M s)^T / <s, M s>`. With no prox the root equation is linear, and
    the two loops of `direction` solve it.
    """

    moves: tuple[Tensor, ...]
    """The newest first."""
    changes: tuple[Tensor, ...]
    factors: tuple[Tensor, ...]
    """`1 / <s, y>`, or zero for a pair that shows no curvature."""
    scale: Tensor

    def direction(self, step: Step, w: Tensor) -> Tensor:
        """The inverse of the metric times `w`, where `step` is that of `M0`."""
        pairs, shares = list(zip(self.moves, self.changes, self.factors, strict=True)), []
        for s, y, factor in pairs:
            shares.append(factor * sample_sum(s * w))
            w = torch.addcmul(w, per_sample(-shares[-1], y), y)
        w = times(step, w) * per_sample(self.scale, w)
        for (s, y, factor), share in zip(pairs[::-1], shares[::-1], strict=True):
            w = torch.addcmul(w, per_sample(share - factor * sample_sum(y * w), s), s)
        return w


@dataclass(frozen=True, kw_only=True)
class BFGS:
    """Match the curvature of the last `memory` moves. The base metric gets Barzilai and Borwein's scale."""

    memory: int = 3
    root = None

    def start(self, model: Model, z: Point) -> Memory:
        return Memory(allowance=(z[0].new_ones(len(z[0])),))

    def update(
        self, model: Model, memory: Memory, iteration: int, z: Point, value: Point
    ) -> tuple[SecantPairs | None, Memory]:
        if iteration == 0:
            return None, memory._replace(point=z, value=value)
        s, y = z[0] - memory.point[0], value[0] - memory.value[0]
        curvature, steepness = sample_sum(s * y), sample_sum(y * model.inverse_diagonal((y,))[0])
        # After a step that was refused there is no move, so old pairs leave one by one.
        usable = curvature > SCALES[0] ** 2 * steepness + underflow_guard(s)
        curvature, steepness = torch.where(usable, curvature, 1), torch.where(usable, steepness, 1)
        last_scale, *factors = memory.allowance
        term = SecantPairs(
            (s, *memory.moves)[: self.memory],
            (y, *memory.changes)[: self.memory],
            (usable / curvature, *factors)[: self.memory],
            torch.where(usable, (curvature / steepness).clamp(*SCALES), last_scale),
        )
        return term, Memory(z, value, term.moves, term.changes, (term.scale, *term.factors))
