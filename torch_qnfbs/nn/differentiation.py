"""Three ways to differentiate a fixed number of steps. All give the same image."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..formulations.formulation import Formulation
from ..solvers.step import State
from .implicit import implicit
from .schedule import Recording, Schedule, record

BRANCHES = 5


def unrolled(schedule: Schedule) -> tuple[Formulation, State]:
    """Autograd records every step."""
    recording = record(schedule)
    return recording.form, recording.finish()


def checkpointed(schedule: Schedule) -> tuple[Formulation, State]:
    """Keeps a few states, and repeats the steps between two of them when it needs them.

    A long stretch is split in the same way again, so memory grows as the logarithm of the iterations.
    """
    recording = record(schedule)
    return recording.form, _in_stretches(recording, recording.start(), range(schedule.iterations))


WAYS: dict[str, Callable[[Schedule], tuple[Formulation, State]]] = {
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
        tensors: list[Tensor] = []
        outline = _replaced(state, partial(_taken_out, tensors), Tensor)
        stretch = partial(_stretch, recording, range(first, min(first + length, span.stop)), outline)
        state = checkpoint(stretch, *tensors, use_reentrant=False, preserve_rng_state=False)
    return state


def _stretch(recording: Recording, span: range, outline: State, *tensors: Tensor) -> State:
    remaining: Iterator[Tensor] = iter(tensors)
    state = _replaced(outline, lambda _: next(remaining), str)
    return _in_stretches(recording, state, span) if len(span) > BRANCHES else recording.advance(state, span)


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
