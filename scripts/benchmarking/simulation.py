"""A stand-in for a GPU, which runs the CUDA path on the CPU's tensors and counts what it would launch.

Numba's kernels play Triton's, and a graph is a list of operations on the very tensors that were captured. So
branches, operations, reads and results are those of a GPU. Times, rounding and CUDA's own rules are not.
"""

import contextlib
import math
import types
import weakref
from collections.abc import Callable, Iterator
from functools import partial, partialmethod
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torch_qnfbs.fused import cpu, cuda, self_check, steppers

FREE = ("empty", "_unsafe_view", "scalar_tensor", "lift_fresh")
"""Besides views, the operations that launch nothing."""


class SimulatedGPU(TorchDispatchMode):
    """Inside `with gpu.installed()`, it counts `operations`, and the `reads` that would wait for a GPU."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.reads = self.replays = 0
        self.capture: list[Callable[[], object]] | None = None
        self.backend = types.ModuleType("simulated")
        for name in cuda.__all__:
            is_kernel = name not in ("fourier", "FusedFilterBank")
            setattr(
                self.backend,
                name,
                partial(self._bind, getattr(cpu, name)) if is_kernel else getattr(cuda, name),
            )
        self.stream, self._binding = object(), False

    @contextlib.contextmanager
    def installed(self) -> Iterator["SimulatedGPU"]:
        def reading(method: Any) -> Any:
            def read(*args: Any, **options: Any) -> Any:
                if not self._binding:
                    self._read()
                return method(*args, **options)

            return read

        plans = types.SimpleNamespace(max_size=4096)
        with (
            mock.patch.multiple(Tensor, is_cuda=True, is_cpu=False, create=True),
            mock.patch.multiple(
                Tensor, tolist=reading(Tensor.tolist), numpy=reading(Tensor.numpy), create=True
            ),
            mock.patch.multiple(
                torch.cuda,
                CUDAGraph=partial(Graph, self),
                Stream=object,
                stream=contextlib.nullcontext,
                device=contextlib.nullcontext,
                current_stream=lambda *_: self.stream,
                is_current_stream_capturing=lambda: self.capture is not None,
            ),
            mock.patch.object(torch.backends.cuda, "cufft_plan_cache", {torch.device("cpu"): plans}),
            mock.patch.object(self_check, "backend_for", lambda _: self.backend),
            mock.patch.object(cuda.FusedFilterBank, "_energy", partialmethod(_energy, self)),
            self,
        ):
            yield self

    def count(self, call: Callable[[], object]) -> tuple[int, int, int]:
        """The operations and the reads of a repeated call, and the operations of a first with its shapes."""
        call()  # for the first-use checks
        self.stream, counts = object(), []  # Nothing has been kept for a new stream.
        for _ in range(4):
            self.operations = self.reads = 0
            call()
            counts.append(self.operations)
        return self.operations, self.reads, counts[0]

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        run = partial(func, *args, **(kwargs or {}))
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags):
            self._read()
            return run()
        if func.is_view or any(word in func.__name__ for word in FREE):
            return run()
        self.operations += 1
        if self.capture is None:
            return run()
        if func._schema.is_mutable:
            self.capture.append(run)
            return (kwargs or {}).get("out", args[0])
        result = run()
        self.capture.append(lambda: [*map(Tensor.copy_, tree_leaves(result), tree_leaves(run()))])
        return result

    def _bind(self, kernel: Any, *args: Any) -> Callable[[], object]:
        with _disable_current_modes(), mock.patch.object(self, "_binding", True):
            run = kernel(*args)

        def launch() -> None:
            self.operations += 1
            if self.capture is None:
                run()
            else:
                self.capture.append(run)

        return launch

    def _read(self) -> None:
        if self.capture is not None:
            raise RuntimeError("a read during a capture")
        self.reads += 1


def _energy(fused: Any, gpu: SimulatedGPU, padded: Tensor, variance: Tensor) -> Any:
    """The network plays the learned prior's two kernels."""
    gpu.operations += 2
    with _disable_current_modes():
        return (fused.bank.colour if padded.shape[1] == 3 else fused.bank.grey)(padded, variance)


class Traffic(TorchDispatchMode):
    """Counts the bytes that are `moved` if each operation reads its arguments and writes its results once.

    It also finds the `peak` of the bytes in new tensors. With `on_kernels`, meta tensors take Triton's path.
    """

    def __init__(self) -> None:
        super().__init__()
        self.moved = self.peak = 0
        self._held: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()

    @contextlib.contextmanager
    def on_kernels(self) -> Iterator[None]:
        def bind(source: Any, device: object, programs: int, arguments: Any) -> Callable[[], object]:
            return lambda: self._count(arguments)

        with (
            mock.patch.multiple(steppers, available_backend=lambda _: cuda, agrees=lambda *_: True),
            mock.patch.object(cuda.launch, "bind_packed", bind),
        ):
            yield

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            for tensor in _tensors(result):
                self._held[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
            self.peak = max(self.peak, sum(self._held.values()))
            if not any(word in func.__name__ for word in FREE):
                self._count((result, () if "_like" in func.__name__ or "new_" in func.__name__ else args))
        return result

    def _count(self, values: Any) -> None:
        for x in _tensors(values):
            self.moved += x.itemsize * math.prod(
                n for n, step in zip(x.shape, x.stride(), strict=True) if step
            )


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class Graph:
    """As on a GPU, what is captured has no effect until it is replayed."""

    def __init__(self, gpu: SimulatedGPU) -> None:
        self.gpu = gpu
        self.work: list[Callable[[], object]] = []

    def capture_begin(self, pool: object = None, capture_error_mode: str = "global") -> None:
        self.gpu.capture = self.work

    def capture_end(self) -> None:
        self.gpu.capture = None

    def pool(self) -> tuple[int, int]:
        return 0, 1

    def replay(self) -> None:
        self.gpu.operations, self.gpu.replays = self.gpu.operations + 1, self.gpu.replays + 1
        with _disable_current_modes():
            for run in self.work:
                run()
