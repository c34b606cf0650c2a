"""Three ways to differentiate a fixed number of steps. All give the same image."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..imaging.formulation import Tuning
from ..imaging.spectral import Spectral
from ..operators.fourier import irfft
from ..points import Point, add
from ..solvers.step import Method, init, step
from .schedule import Recording, Schedule


def unrolled(schedule: Schedule) -> Tensor:
    """Autograd records every step."""
    recording = Recording(schedule)
    return recording.form.image(recording.advance(recording.start(), range(schedule.iterations)).estimate)


def checkpointed(schedule: Schedule) -> Tensor:
    """Keeps about `sqrt(iterations)` states, and repeats the steps between two of them when it needs them."""
    recording = Recording(schedule)
    state, count = recording.start(), schedule.iterations
    length = math.ceil(math.sqrt(count))
    for first in range(0, count, length):
        advance = partial(recording.advance, span=range(first, min(first + length, count)))
        state = checkpoint(advance, state, use_reentrant=False, preserve_rng_state=False)
    return recording.form.image(state.estimate)


def implicit(schedule: Schedule) -> Tensor:
    """Takes the last point for a fixed point `z = T(z)`, and differentiates that equation."""
    with torch.no_grad():
        z = tuple(block.detach() for block in schedule.infer().point())
    # A fixed point depends on neither the start nor the steps, so their gradients are zero.
    mu, *steps = schedule.tunings[0]
    idle = [value for value in (schedule.start, *steps) if isinstance(value, Tensor)]
    recording = Recording(replace(schedule, tunings=[Tuning(mu, *(factor.detach() for factor in idle[1:]))]))
    if isinstance(recording.form, Spectral):
        fourier = recording.form.fourier
        z = torch.view_as_real(fourier.forward(irfft(torch.view_as_complex(z[0]), fourier.grid))), *z[1:]
    # The scalar metric's steps are too long for a relaxation.
    method = recording.form.method("auto") if isinstance(recording.form, Spectral) else Method()

    def fixed_point_map(*z: Tensor) -> Point:
        return step(recording.splitting, method, init(recording.splitting, method, z)).z

    tensors = *z, *fixed_point_map(*z), *idle
    return recording.form.image(_FixedPoint.apply(fixed_point_map, schedule.iterations, len(z), *tensors))


WAYS: dict[str, Callable[[Schedule], Tensor]] = {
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
