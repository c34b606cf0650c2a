"""An operator's form as a convolution, and where that puts an image on a periodic grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .fourier import Transform, fast_size
from .maps import Maps
from .padding import fold, kernel_widths, pad
from .pairs import on_parts


class Sampling(NamedTuple):
    """The data is `factor` times every `stride`-th pixel of the convolution."""

    stride: tuple[int, ...] | None = None
    factor: Tensor | None = None


@dataclass(frozen=True)
class Convolution:
    kernel: Tensor
    """`(1 or B, 1 or C, *taps)`."""
    boundary: str
    sampling: Sampling | None = None

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[2:])

    @property
    def centre(self) -> list[int]:
        """The tap that goes to the origin, for the data to start in the grid's corner as the image does."""
        return [k - 1 if self.boundary == "valid" else k // 2 for k in self.taps]

    def frame(self, size: Sequence[int]) -> list[int]:
        """The size of the result, before any sampling."""
        return [n - (k - 1) * (self.boundary == "valid") for n, k in zip(size, self.taps, strict=True)]

    def grid(self, size: Sequence[int]) -> list[int]:
        """A grid on which the convolution of such an image is circular."""
        if self.boundary == "circular":
            return list(size)
        return [fast_size(n + k - 1) for n, k in zip(self.frame(size), self.taps, strict=True)]

    def maps(self, like: Tensor, transform: Transform, *, sum_channels: bool = False) -> Maps:
        """The convolution and its adjoint, with the transfer function made once.

        With `sum_channels`, the kernel's channels are a bank of filters on images of one channel.
        """
        padded = self.boundary not in ("circular", "valid")
        widths, frame = kernel_widths(self.taps) if padded else [], self.frame(like.shape[2:])
        size = [n + (k - 1) * padded for n, k in zip(like.shape[2:], self.taps, strict=True)]
        fourier = transform(self.grid(like.shape[2:]), like.real)
        transfer = fourier.transfer(self.kernel, [k - 1 for k in self.taps] if padded else self.centre)
        conjugate = transfer.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            return fourier.inverse(fourier.forward(pad(x, widths, self.boundary)) * transfer, frame)

        def adjoint(y: Tensor) -> Tensor:
            spectrum = fourier.forward(y) * conjugate
            spectrum = spectrum.sum(1, keepdim=True) if sum_channels else spectrum
            return fold(fourier.inverse(spectrum, size), widths, self.boundary)

        return Maps(lambda x: on_parts(forward, x), lambda y: on_parts(adjoint, y))
