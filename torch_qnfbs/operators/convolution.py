"""An operator's form as a convolution, and where that puts an image on a periodic grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .fourier import Transform, fast_size
from .maps import Maps
from .padding import Widths, fold, kernel_widths, pad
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
    margins: tuple[int, ...] | None = None
    """With "valid": the image reaches at most this far past the data on each axis, and is zero beyond."""

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[2:])

    @property
    def overhang(self) -> Widths:
        """How far the image reaches past each end of the data."""
        limits = (self.margins or self.taps) if self.boundary == "valid" else [0] * len(self.taps)
        return [(min(a, m), min(b, m)) for (a, b), m in zip(kernel_widths(self.taps), limits, strict=True)]

    @property
    def centre(self) -> list[int]:
        """The tap that goes to the origin, for the data to start in the grid's corner as the image does."""
        return [k // 2 + before for k, (before, _) in zip(self.taps, self.overhang, strict=True)]

    def frame(self, size: Sequence[int]) -> list[int]:
        """The size of the result, before any sampling."""
        return [n - sum(ends) for n, ends in zip(size, self.overhang, strict=True)]

    def grid(self, size: Sequence[int]) -> list[int]:
        """A grid on which the convolution of such an image is circular."""
        if self.boundary == "circular":
            return list(size)
        axes = zip(self.frame(size), self.taps, self.margins or self.taps, strict=True)
        return [fast_size(n + min(k - 1, k // 2 + margin)) for n, k, margin in axes]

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
            return fourier.convolve(pad(x, widths, self.boundary), transfer, frame)

        def adjoint(y: Tensor) -> Tensor:
            if sum_channels:
                x = fourier.inverse((fourier.forward(y) * conjugate).sum(1, keepdim=True), size)
            else:
                x = fourier.convolve(y, conjugate, size)
            return fold(x, widths, self.boundary)

        return Maps(lambda x: on_parts(forward, x), lambda y: on_parts(adjoint, y))
