"""What a device must offer to take the fused path."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from ..operators.fourier import Fourier

Launch = Callable[[], object]
"""A kernel with its buffers bound, ready to run again and again."""


class Backend(Protocol):
    """A module. Each kernel binds its arguments and returns a `Launch`; `cpu.kernels` describes them."""

    update_spectrum: Callable[..., Launch]
    update_regularizer: Callable[..., Launch]
    update_pointwise: Callable[..., Launch]
    divergence: Callable[..., Launch]
    measure_regularizer: Callable[..., Launch]
    reverse_regularizer: Callable[..., Launch]
    root_gradient: Callable[..., Launch]

    def fourier(self, grid: Sequence[int], like: Tensor) -> Fourier: ...


def chain(launches: Sequence[Launch]) -> Launch:
    def run() -> None:
        for launch in launches:
            launch()

    return run
