"""The CPU's own FFT with a backward pass, for training."""

from collections.abc import Sequence
from functools import cached_property, partial

from torch import Tensor

from ..core.autodiff import linear, recorded
from ..core.internals import is_batched
from ..operators.fourier import Fourier
from .cpu.fft import PanelFourier


def recorded_fourier(grid: Sequence[int], like: Tensor) -> Fourier:
    return (RecordedFourier if PanelFourier.suits(grid) else Fourier)(grid, like)


class RecordedFourier(PanelFourier):
    """Each direction is the other's adjoint, up to a weight on each frequency."""

    def forward(self, x: Tensor) -> Tensor:
        size = x.shape[2:]
        return linear(super().forward, lambda g: self.inverse(_single(g) * self._weights[1], size), x)

    def inverse(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        transform = partial(super().inverse, size=size)
        return linear(transform, lambda g: self.forward(_single(g)).mul_(self._weights[0]), spectrum)

    def inverse_product(self, spectrum: Tensor, multiplier: Tensor, size: Sequence[int]) -> Tensor:
        return self._inverse_in_place(spectrum * multiplier, size)

    def convolve(self, x: Tensor, multiplier: Tensor, size: Sequence[int]) -> Tensor:
        spectrum = self.forward(x)
        fits = all(m <= n for m, n in zip(multiplier.shape[::-1], spectrum.shape[::-1], strict=False))
        if fits and not recorded(x, multiplier):
            return self._inverse_in_place(spectrum.mul_(multiplier), size)
        return self.inverse_product(spectrum, multiplier, size)

    def _inverse_in_place(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        if recorded(spectrum):
            return self.inverse(spectrum, size)
        x = spectrum.new_empty((*spectrum.shape[:2], *size), dtype=self.dtype)
        self.bind_inverse(spectrum.contiguous(), x)()
        return x

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        weights = self.weights().to(self.dtype.to_complex())
        return weights, 1 / weights


def _single(g: Tensor) -> Tensor:
    if is_batched(g):
        raise RuntimeError("the fused backward takes one gradient at a time: use torch.func, or fused=False")
    return g
