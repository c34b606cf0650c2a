"""Three ways to differentiate a fixed number of steps. All give the same image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..imaging.formulation import Formulation, Tuning
from ..points import Point, add
from ..solvers.splitting import Splitting
from ..solvers.step import Method, State, init, step


@dataclass(frozen=True)
class Schedule:
    """`iterations` steps of a method, with one tuning for all of them or one for each."""

    form: Formulation
    method: str
    tunings: Sequence[Tuning]
    iterations: int
    fused: bool

    def begin(self, start: Point) -> tuple[Splitting, State]:
        splitting = self.form.splitting(self.tunings[0])
        return splitting, init(splitting, self.form.method(self.method), start)

    def advance(self, splitting: Splitting, state: State, span: range) -> State:
        """Take the steps of this span. `splitting` belongs to the first tuning."""
        method = self.form.method(self.method)
        for k in span:
            if k > 0 and len(self.tunings) > 1:
                splitting = self.form.splitting(self.tunings[k])
            state = step(splitting, method, state)
        return state


def unrolled(schedule: Schedule, start: Point) -> Point:
    """Autograd records every step."""
    return schedule.advance(*schedule.begin(start), range(schedule.iterations)).estimate


def checkpointed(schedule: Schedule, start: Point) -> Point:
    """Keeps about `sqrt(iterations)` states, and repeats the steps between two of them when it needs them."""
    splitting, state = schedule.begin(start)
    count = schedule.iterations
    length = math.ceil(math.sqrt(count))
    for first in range(0, count, length):
        span = range(first, min(first + length, count))
        advance = partial(schedule.advance, splitting, span=span)
        state = checkpoint(advance, state, use_reentrant=False, preserve_rng_state=False)
    return state.estimate


def implicit(schedule: Schedule, start: Point) -> Point:
    """Takes the last point for a fixed point `z = T(z)`, and differentiates that equation."""
    with torch.no_grad():
        z = tuple(block.detach() for block in unrolled(schedule, start))
    mu, *steps = schedule.tunings[0]
    splitting = schedule.form.splitting(Tuning(mu, *(_detached(factor) for factor in steps)))

    def fixed_point_map(*z: Tensor) -> Point:
        return step(splitting, Method(), init(splitting, Method(), z)).z

    # A fixed point depends on neither the start nor the steps, so their gradients are zero.
    idle = [t for t in (start[0], *steps) if isinstance(t, Tensor)]
    return _FixedPoint.apply(fixed_point_map, schedule.iterations, len(z), *z, *fixed_point_map(*z), *idle)


WAYS: dict[str, Callable[[Schedule, Point], Point]] = {
    "unrolled": unrolled,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


class _FixedPoint(torch.autograd.Function):
    """Returns `z`. For a gradient `g`, it passes the solution of `v = g + T'(z)* v` on to `T(z)`."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Point], terms: int, blocks: int, *tensors: Tensor) -> Point:
        ctx.function, ctx.terms, ctx.blocks = function, terms, blocks
        ctx.save_for_backward(*tensors[:blocks], *tensors[2 * blocks :])
        return tuple(block.clone() for block in tensors[:blocks])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *g: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        z, idle = saved[: ctx.blocks], saved[ctx.blocks :]
        with torch.enable_grad():
            z = tuple(block.detach().requires_grad_() for block in z)
            image = ctx.function(*z)
        v = g
        for _ in range(ctx.terms - 1):
            v = add(g, torch.autograd.grad(image, z, v, retain_graph=True))
        return *(None,) * (3 + ctx.blocks), *v, *(torch.zeros_like(t) for t in idle)


def _detached(factor: Any) -> Any:
    return factor.detach() if isinstance(factor, Tensor) else factor
