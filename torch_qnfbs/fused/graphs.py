"""CUDA graphs. Small operations take longer to launch than to run, and a graph launches many as one.

A graph here holds only our own operations, and all that outlives it lies in buffers made beforehand. The
first of each kind is compared with the operations themselves. Where a graph may not be safe, they just run.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..checks import captured, concrete
from ..internals import without_dispatch_modes
from ..points import Point
from .backend import Launch
from .trust import switched_off

F = TypeVar("F", bound=Callable[..., Any])

LARGEST = 1 << 22
"""The numbers in a tensor from which launches no longer count, and a graph would only hold on to memory."""
FIRST_REPLAY = 3
"""Capturing costs more than a launch, so it waits for this call. The first has made cuFFT's plans."""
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
        if self._calls == FIRST_REPLAY and _may_replay(self._state):
            self._repeat = _run_as_graph(self._launch, self._state, self._kind)
        else:
            self._repeat()


def replayed(function: F) -> F:
    """Keep a graph of a pure function from call to call. It returns a tensor or a named tuple of them.

    Its arguments are tensors and hashable values. It may not read the device, or use FFTs or matrix products:
    their plans and workspaces can be freed while the graph lives.
    """

    @functools.lru_cache(KEPT)
    def entry(*key: Hashable) -> _Entry:
        return _Entry(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        tensors = tuple(arg for arg in args if isinstance(arg, Tensor))
        if not _may_replay(tensors) or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
            return function(*args)
        forms = ((arg.shape, arg.dtype) if isinstance(arg, Tensor) else arg for arg in args)
        return entry(torch.cuda.current_stream(tensors[0].device), torch.is_inference_mode_enabled(), *forms)(
            args
        )

    return call  # type: ignore[return-value]


class _Entry:
    """A function's graph for one form of its arguments."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.calls = function, 0

    def __call__(self, args: tuple[Any, ...]) -> Any:
        self.calls += 1
        if self.calls < FIRST_REPLAY:
            result = self.function(*args)
            self.kind, self.outputs = type(result), tuple(map(torch.zeros_like, _parts(result)))
            return result
        if self.calls == FIRST_REPLAY:
            self._capture(args)
        else:
            for buffer, arg in zip(self.inputs, args, strict=True):
                if isinstance(arg, Tensor):
                    buffer.copy_(arg.detach())
            self.launch()
        copies = [output.clone() for output in self.outputs]
        return copies[0] if self.kind is Tensor else self.kind(*copies)

    def _capture(self, args: tuple[Any, ...]) -> None:
        self.calls -= 1  # until it has succeeded, as memory may run out
        function, outputs = self.function, self.outputs
        self.inputs = inputs = [arg.detach().clone() if isinstance(arg, Tensor) else arg for arg in args]

        def launch() -> None:
            for output, part in zip(outputs, _parts(function(*inputs)), strict=True):
                output.copy_(part)

        self.launch = _run_as_graph(launch, outputs, function)
        self.calls += 1


def _parts(result: Any) -> Point:
    return (result,) if isinstance(result, Tensor) else tuple(result)


def _may_replay(tensors: Point) -> bool:
    first = tensors[0]
    if not (first.is_cuda and concrete(first)) or captured(first) or first.device in _failed:
        return False
    return (
        all(tensor.device == first.device and tensor.numel() <= LARGEST for tensor in tensors)
        and not (switched_off("QNFBS_FUSED") or switched_off("QNFBS_GRAPHS"))
        # Only one capture may be under way, and the deterministic forms of some operations read the device.
        and threading.current_thread() is threading.main_thread()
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
    """Not by `torch.cuda.graph`, which waits for the device and empties the allocator's cache."""
    with torch.cuda.device(device):
        caller, graph = torch.cuda.current_stream(), torch.cuda.CUDAGraph()
        side, newest = _pools.get(caller) or (torch.cuda.Stream(), None)
        with torch.cuda.stream(side):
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
