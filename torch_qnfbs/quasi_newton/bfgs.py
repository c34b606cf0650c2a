"""The limited-memory BFGS metric, and the forward-backward step in it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import constant, product
from ..core.tensor_tuples import Point, per_sample, sample_sum
from ..functions.proxes import Prox
from .batching import jacobian_products
from .low_rank import underflow_guard
from .numbers import Number, add_multiple, none, numbers
from .steps import Step, times
from .update import Memory, Model

SCALES = (1e-4, 1e3)
"""The range of the factor on a base step that is about the inverse Hessian."""
NEWTON_STEPS, ROOT_TOL = 4, 0.02
"""A careful root search ends after so many steps, or at this share of its first residual."""


class SecantPairs(NamedTuple):
    """The metric `M0 / scale`, plus a term of each sign for each move `s` and change `y` in the gradient.

    Those are `y y^T / <s, y>` and `-M s (M s)^T / <s, M s>`. With no prox the root equation is linear, and
    the two loops of `direction` solve it in place of `resolve`, in less memory.
    """

    moves: tuple[Tensor, ...]
    """The newest first."""
    changes: tuple[Tensor, ...]
    factors: tuple[Number, ...]
    """`1 / <s, y>`, or zero for a pair that shows no curvature."""
    scale: Number

    def with_pair(self, s: Tensor, y: Tensor, factor: Number, scale: Number, memory: int) -> "SecantPairs":
        moves, changes, factors = (s, *self.moves), (y, *self.changes), (factor, *self.factors)
        return SecantPairs(moves[:memory], changes[:memory], factors[:memory], scale)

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

    def resolve(
        self, prox: Prox | None, z: Tensor, w: Tensor, step: Number, *, used: Number, careful: Number
    ) -> tuple[Tensor, Tensor]:
        """For rows and `M0 = I`: the step `x = prox(v, step)` in the metric times `scale / step`, and `v`.

        In compact form the metric is `(I - W N^-1 W^T) / scale`, so `v = z - step w + W a` at the root of
        `W^T (x - z) - N a`. That is one equation for the terms of both signs. One semi-smooth Newton step
        from zero finds it, unless entries cross a kink of the prox, so only `careful` samples take more.
        Those that are not `used` take a plain step.
        """
        v = add_multiple(z, -step, w)
        x = v if prox is None else prox(v, step)
        if not self.moves or none(used):
            return x, v
        columns = self._columns(used)
        rows = columns.transpose(0, 1)
        basis = rows.mT
        gram = product(rows, basis, torch.bmm)
        core = torch.addcmul(*_core_pattern(z, len(self.moves)), gram)
        first = residual = product((x - z).unsqueeze(1), basis, torch.bmm)
        root: Number = 0.0
        for remaining in reversed(range(NEWTON_STEPS)):
            if prox is not None:
                gram = product(jacobian_products(prox, v, x, step, columns).transpose(0, 1), basis, torch.bmm)
            change = torch.linalg.solve_ex(core - gram, residual, left=False)[0].nan_to_num_(0.0, 0.0, 0.0)
            v = v + product(change, rows, torch.bmm).squeeze(1)
            x = v if prox is None else prox(v, step)
            if prox is None or none(careful) or not remaining:
                break
            root = root + change
            residual = product((x - z).unsqueeze(1), basis, torch.bmm) - product(root, core, torch.bmm)
            left, at_first = (numbers(r.abs().amax(2), kind=step) for r in (residual, first))
            careful = careful & (left > ROOT_TOL * at_first)
            if none(careful):
                break
            residual = residual * careful.unsqueeze(2) if isinstance(careful, Tensor) else residual
        return x, v

    def _columns(self, used: Number) -> Tensor:
        """`W = [S, Y]` as `(2 pairs, B, n)`, scaled to have no unit and `<s, y> = 1`."""
        columns, root = torch.stack(self.moves + self.changes), self.scale**0.5
        if isinstance(root, Tensor):
            weights = torch.stack(self.factors).sqrt() * used
            return columns.mul_(torch.cat([weights / root, weights * root]))
        listed = [factor**0.5 * unit for unit in (1 / root, root) for factor in self.factors]
        return columns.mul_(columns.new_tensor(listed).view(-1, 1, 1))


@constant
def _core_pattern(like: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    """The diagonal and the mask that make `N = [[S^T S, L], [L^T, -I]]` from `W^T W`.

    `L` pairs each move with the older changes. The tiny part of the diagonal is for pairs that are zero.
    """
    ones = like.new_ones(pairs, pairs)
    mask = torch.cat([torch.cat([ones, ones.triu(1)], 1), torch.cat([ones.tril(-1), 0 * ones], 1)])
    return torch.cat([underflow_guard(like) * ones[0], -ones[0]]).diag(), mask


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
        scale = torch.where(usable, (curvature / steepness).clamp(*SCALES), last_scale)
        term = SecantPairs(memory.moves, memory.changes, tuple(factors), last_scale)
        term = term.with_pair(s, y, usable / curvature, scale, self.memory)
        return term, Memory(z, value, term.moves, term.changes, (term.scale, *term.factors))
