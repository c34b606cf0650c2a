"""Three ways to differentiate a fixed number of steps. All give the same image."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten
from torch.utils.checkpoint import checkpoint

from ..devices import full_precision
from ..formulations.formulation import Tuning
from ..formulations.spectral import Spectral
from ..points import Point, add
from ..solvers.methods import Method
from ..solvers.step import State, init, step
from .schedule import Recording, Schedule, record

BRANCHES = 5


def unrolled(schedule: Schedule) -> Tensor:
    """Autograd records every step."""
    return record(schedule).image()


def checkpointed(schedule: Schedule) -> Tensor:
    """Keeps a few states, and repeats the steps between two of them when it needs them.

    A long stretch is split in the same way again, so memory grows as the logarithm of the iterations.
    """
    recording = record(schedule)
    return recording.form.image(
        _in_stretches(recording, recording.start(), range(schedule.iterations)).estimate
    )


def implicit(schedule: Schedule) -> Tensor:
    """Takes the last point for a fixed point `z = T(z)`, and differentiates that equation."""
    # A fixed point depends on neither the start nor the steps, so their gradients are zero.
    mu, *steps = schedule.tunings[0]
    idle = [value for value in (schedule.start, *steps) if isinstance(value, Tensor)]
    recording = record(replace(schedule, tunings=[Tuning(mu, *(factor.detach() for factor in idle[1:]))]))
    splitting, form, method = recording.splitting, recording.form, Method()
    with torch.no_grad():
        stepper = schedule.infer()
        z = tuple(block.detach() for block in stepper.estimate)
        if isinstance(form, Spectral):
            # The stepper may keep its spectrum in another layout than the recording does.
            assert isinstance(stepper.form, Spectral)
            x = stepper.form.fourier.inverse(torch.view_as_complex(z[0]), form.fourier.grid)
            z, method = (torch.view_as_real(form.fourier.forward(x)), *z[1:]), form.method("auto")
        del stepper  # Its buffers would add to the peak.

    def fixed_point_map(*z: Tensor) -> Point:
        return step(splitting, method, init(splitting, method, z)).z

    tensors = *z, *fixed_point_map(*z), *idle
    return form.image(_FixedPoint.apply(fixed_point_map, schedule.iterations, len(z), *tensors))


WAYS: dict[str, Callable[[Schedule], Tensor]] = {
    "unrolled": unrolled,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


def _in_stretches(recording: Recording, state: State, span: range) -> State:
    length = BRANCHES
    while length * BRANCHES < len(span):
        length *= BRANCHES
    for first in range(span.start, span.stop, length):
        if recording.method.inertia is None:
            state = state._replace(previous=state.z, estimate=state.z)  # The next step needs neither.
        # As separate arguments, or an outer checkpoint could not release them.
        leaves, layout = tree_flatten(state)
        stretch = partial(_stretch, recording, range(first, min(first + length, span.stop)), layout)
        state = checkpoint(stretch, *leaves, use_reentrant=False, preserve_rng_state=False)
    return state


def _stretch(recording: Recording, span: range, layout: TreeSpec, *leaves: Any) -> State:
    state = tree_unflatten(leaves, layout)
    return _in_stretches(recording, state, span) if len(span) > BRANCHES else recording.advance(state, span)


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
        with full_precision(z[0].device):
            pull_back, v = _pull_back(ctx.function, z), g
            for _ in range(ctx.terms - 1):
                v = add(g, pull_back(v))
        return *(None,) * (3 + ctx.blocks), *v, *(torch.zeros_like(t) for t in idle)


def _pull_back(function: Callable[..., Point], z: Point) -> Callable[[Point], Point]:
    """The transposed Jacobian. The compiler takes only `torch.func`, and fused kernels only autograd."""
    if torch.compiler.is_compiling():
        return torch.func.vjp(function, *z)[1]
    with torch.enable_grad():
        z = tuple(block.detach().requires_grad_() for block in z)
        return partial(torch.autograd.grad, function(*z), z, retain_graph=True)
