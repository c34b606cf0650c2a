"""CUDA graphs. Small operations take longer to launch than to run, and a graph launches many as one.

A graph here holds only our own operations, and all that outlives it lies in buffers made beforehand. The
first of each kind is compared with the operations themselves. Where a graph may not be safe, they just run.
"""

import contextlib
import functools
import gc
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .checks import captured, concrete, readable, without_reading
from .devices import switched_off
from .internals import without_dispatch_modes
from .tensor_tuples import Point

F = TypeVar("F", bound=Callable[..., Any])
Launch = Callable[[], object]

LARGEST = 1 << 20
"""The numbers in a tensor from which launches hardly count, and a graph would only hold on to memory."""
FIRST_REPLAY = 3
"""A capture costs more than a launch, so it waits for this call. By then cuFFT has made its plans."""
KEPT = 8
"""How many shapes of its arguments a function keeps a graph for."""

_passed: set[Hashable] = set()
_failed: set[torch.device] = set()
_pools: dict[Any, tuple[Any, Any]] = {}
"""For each of the callers' streams, one to capture on and its newest graph. Graphs that run on one stream
share that one's memory for their temporaries. With memory of their own, each call would reserve more."""


class Repeated:
    """A launch that goes on as a graph if it is called often. `state` is what it hands to its next call."""

    def __init__(self, launch: Launch, state: Point, kind: Hashable) -> None:
        # The launch owns the buffers, so it is kept beside its graph.
        self._launch = self._repeat = launch
        self._state, self._kind, self._calls = state, kind, 0

    def __call__(self) -> None:
        self._calls += 1
        if self._calls == FIRST_REPLAY and may_replay(self._state[:1]):
            self._repeat = _run_as_graph(self._launch, self._state, self._kind)
        else:
            self._repeat()


def replayed(function: F) -> F:
    """Keep a graph of a pure function from call to call. It returns a tensor or a tuple of them.

    Its arguments are hashable values, and tensors of its result's dtype. It may not use FFTs or matrix
    products, whose plans and workspaces can be freed while the graph lives.
    """

    @functools.lru_cache(KEPT)
    def entry(*key: Hashable) -> _Entry:
        return _Entry(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        first = (tensors := _tensors(args))[0]
        if not (may_replay(tensors) and readable(first)) or any(t.dtype != first.dtype for t in tensors):
            return function(*args)
        if torch.is_grad_enabled() and any(t.requires_grad for t in tensors):
            return function(*args)
        setting = torch.cuda.current_stream(first.device), first.dtype, torch.is_inference_mode_enabled()
        with without_reading():
            return entry(*setting, *(arg.shape if isinstance(arg, Tensor) else arg for arg in args))(args)

    return call  # type: ignore[return-value]


class _Entry:
    """A function's graph for one form of its arguments. They lie in one buffer, the results in another."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.calls = function, 0
        self.launch: Launch | None = None

    def __call__(self, args: tuple[Any, ...]) -> Any:
        if self.calls + 1 < FIRST_REPLAY:
            result = self.function(*args)
            self.calls += 1
            self.kind, self.shapes = type(result), [part.shape for part in _tensors(result)]
            return result
        if self.launch is None:
            self.launch = self._capture(args)
        else:
            _pack(args, self.inputs)
            self.launch()
        parts = _unpack(self.outputs.clone(), self.shapes)
        return next(parts) if self.kind is Tensor else getattr(self.kind, "_make", tuple)(parts)

    def _capture(self, args: tuple[Any, ...]) -> Launch:
        self.inputs = _pack(args)
        self.outputs = outputs = self.inputs.new_zeros(sum(shape.numel() for shape in self.shapes))
        function, views = self.function, _unpack(self.inputs, [t.shape for t in _tensors(args)])
        fixed = [next(views) if isinstance(arg, Tensor) else arg for arg in args]
        return _run_as_graph(lambda: _pack(function(*fixed), outputs), (outputs,), function)


def _tensors(values: Any) -> Point:
    return (values,) if isinstance(values, Tensor) else tuple(v for v in values if isinstance(v, Tensor))


def _pack(values: Any, out: Tensor | None = None) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in _tensors(values)], out=out)


def _unpack(flat: Tensor, shapes: list[torch.Size]) -> Iterator[Tensor]:
    return map(Tensor.view, flat.split([shape.numel() for shape in shapes]), shapes)


def may_replay(tensors: Point) -> bool:
    """Whether a graph of work on these is safe, and worth its cost."""
    first = tensors[0]
    if not (first.is_cuda and concrete(first)) or captured(first) or first.device in _failed:
        return False
    return (
        all(tensor.device == first.device and tensor.numel() <= LARGEST for tensor in tensors)
        and not (switched_off("QNFBS_GRAPHS") or switched_off("QNFBS_FUSED"))
        # During a capture, other threads may neither synchronize nor draw random numbers.
        and (threading.active_count() == 1 or os.environ.get("QNFBS_GRAPHS") == "1")
        # Only one capture may be under way, and the deterministic forms of some operations read the device.
        and threading.get_ident() == threading.main_thread().ident
        and not torch.are_deterministic_algorithms_enabled()
        # A step's FFTs need their plans to stay.
        and torch.backends.cuda.cufft_plan_cache[first.device].max_size >= 16
    )


def _run_as_graph(launch: Launch, state: Point, kind: Hashable) -> Launch:
    """Do the launch's work once, and return the best way to do it again."""
    device = state[0].device
    try:
        replay = _capture(launch, device)
    except torch.OutOfMemoryError:
        replay = launch
    except Exception as error:
        _give_up(device, f"{type(error).__name__}: {error}")
        replay = launch
    if replay is launch or (device, kind) in _passed:
        replay()
    elif _agrees(replay, launch, state):
        _passed.add((device, kind))
    else:
        _give_up(device, "a graph's result differs from that of its operations")
        return launch
    return replay


def _capture(launch: Launch, device: torch.device) -> Launch:
    """Capture the launch. `torch.cuda.graph` would wait for the device and empty the allocator's cache."""
    with torch.cuda.device(device):
        caller, graph = torch.cuda.current_stream(), torch.cuda.CUDAGraph()
        side, newest = _pools.get(caller) or (torch.cuda.Stream(), None)
        with torch.cuda.stream(side), _without_collecting():
            # This makes tensors for the random generator, which later graphs write to in any mode.
            with torch.inference_mode(False):
                graph.capture_begin(pool=newest and newest.pool(), capture_error_mode="thread_local")
            try:
                launch()
            finally:
                graph.capture_end()
    _pools[caller] = side, graph

    def replay() -> None:
        with torch.cuda.device(device):
            graph.replay()

    return replay


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Freeing an old graph during a capture breaks the caller's random numbers on torch 2.11."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _agrees(replay: Launch, launch: Launch, state: Point) -> bool:
    """Whether the two give the same from this state. It is left as the launch leaves it."""
    before = [block.clone() for block in state]
    replay()
    actual = [block.clone() for block in state]
    for block, old in zip(state, before, strict=True):
        block.copy_(old)
    launch()
    with without_dispatch_modes():
        # Sums by atomic additions may differ in their last bits.
        return all(
            torch.allclose(a, b, 1e-4, 1e-5 * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)
            for a, b in zip(actual, state, strict=True)
        )


def _give_up(device: torch.device, cause: str) -> None:
    _failed.add(device)
    warnings.warn(
        f"CUDA graphs do not work on {device}, so operations are launched one by one. "
        f"Set QNFBS_GRAPHS=0 to skip them. The cause: {cause}",
        RuntimeWarning,
        stacklevel=2,
    )
