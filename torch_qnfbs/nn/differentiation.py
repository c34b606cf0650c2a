"""Three ways to differentiate a fixed number of steps. All give the same image."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core.checks import captured, concrete
from ..core.internals import transformed
from ..formulations.choice import has_fused_prior
from ..fused.recorded import RecordedStepper
from ..solvers.step import State
from .implicit import implicit
from .schedule import Ending, Schedule

BRANCHES = 5


def unrolled(schedule: Schedule) -> Ending:
    """Autograd records every step."""
    stepper = schedule.record()
    schedule.advance(stepper, range(schedule.iterations))
    return Ending(stepper.form, schedule.result(stepper), stepper.state.z)


def checkpointed(schedule: Schedule) -> Ending:
    """Keeps a few states, and repeats the steps between two of them when it needs them.

    A long stretch is split in the same way again, so memory grows as the logarithm of the iterations.
    """
    if not torch.compiler.is_compiling() and transformed(schedule.start):
        return unrolled(schedule)  # torch.func takes no checkpoints.
    first = schedule.record()
    last = first.fork(_in_stretches(schedule, first, first.state, range(schedule.iterations)))
    if len(schedule.problems) > 1:
        last.form = schedule.formulate(-1)
    return Ending(last.form, schedule.result(last), last.state.z)


WAYS: dict[str, Callable[[Schedule], Ending]] = {
    "unrolled": unrolled,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


def _in_stretches(schedule: Schedule, first: RecordedStepper, state: State, span: range) -> State:
    # A caller's network may draw random numbers, as dropout does.
    x, length = schedule.start, BRANCHES
    draws = not has_fused_prior(schedule.problems[0], schedule.method) and concrete(x) and not captured(x)
    while length * BRANCHES < len(span):
        length *= BRANCHES
    for start in range(span.start, span.stop, length):
        if first.method.inertia is None:
            state = state._replace(previous=state.z, estimate=state.z)  # The next step needs neither.
        # As separate arguments, or an outer checkpoint could not release them.
        tensors: list[Tensor] = []
        outline = _replaced(state, partial(_taken_out, tensors), Tensor)
        stretch = partial(_stretch, schedule, first, range(start, min(start + length, span.stop)), outline)
        state = checkpoint(stretch, *tensors, use_reentrant=False, preserve_rng_state=draws)
    return state


def _stretch(
    schedule: Schedule, first: RecordedStepper, span: range, outline: State, *tensors: Tensor
) -> State:
    remaining: Iterator[Tensor] = iter(tensors)
    state = _replaced(outline, lambda _: next(remaining), str)
    if len(span) > BRANCHES:
        return _in_stretches(schedule, first, state, span)
    stepper = first.fork(state)
    schedule.advance(stepper, span)
    return stepper.state


_HOLE = "a tensor"


def _taken_out(tensors: list[Tensor], tensor: Tensor) -> str:
    tensors.append(tensor)
    return _HOLE


def _replaced(value: Any, function: Callable[[Any], Any], kind: type) -> Any:
    """Nested tuples, with `function` applied to each leaf of this kind."""
    if not isinstance(value, tuple):
        return function(value) if isinstance(value, kind) else value
    items = [_replaced(item, function, kind) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
