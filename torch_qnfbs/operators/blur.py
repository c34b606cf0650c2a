"""Convolution with a kernel."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import (
    as_real_tensor,
    keep,
    readable,
    require,
    require_choice,
    require_images,
    without_reading,
)
from ..core.options import BOUNDARIES
from .base import StructuredOperator
from .convolution import Convolution
from .fourier import Fourier, Transform, fast_size, irfft, rfft, transfer_function
from .maps import Maps
from .padding import crop, fold, kernel_widths, pad
from .pairs import on_parts

MOST_DIRECT_TAPS = 16


class Blur(StructuredOperator):
    """True convolution, centred at `size // 2` as in `scipy.ndimage.convolve`.

    Args:
        kernel: `(h, w)` or `(d, h, w)`, alone or after the axes `(1 or B, 1 or C)`. It is used as given.
            Pass an `nn.Parameter` to learn it.
        boundary: How the image goes on past its edges: "circular", "symmetric" (the edge pixel is repeated),
            "reflect" (it is not), "replicate" or "zeros". With "valid" it does not, and the output is smaller
            by the kernel's size less one.
        algorithm: "direct", "fft", or "auto" for the cheaper one.
    """

    kernel: Tensor

    def __init__(self, kernel: Any, boundary: str = "symmetric", *, algorithm: str = "auto") -> None:
        super().__init__()
        require_choice("boundary", boundary, BOUNDARIES)
        require_choice("algorithm", algorithm, ("auto", "direct", "fft"))
        if not isinstance(kernel, nn.Parameter):
            kernel = as_real_tensor(kernel, "the kernel")
        check_kernel(kernel)
        keep(self, "kernel", kernel)
        self.boundary, self.algorithm = boundary, algorithm

    @classmethod
    def unchecked(cls, kernel: Tensor, boundary: str) -> "Blur":
        """A blur whose kernel has passed the checks already. They would wait for the device again."""
        with without_reading():
            return cls(kernel, boundary)

    @property
    def kernel_size(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[2:] if self.kernel.ndim > 3 else self.kernel.shape)

    @property
    def spatial_dims(self) -> int:  # type: ignore[override]
        return len(self.kernel_size)

    def kernel_for(self, x: Tensor) -> Tensor:
        """The kernel with batch and channel axes, on the device of `x` and in at least its precision."""
        require_images(x, len(self.kernel_size))
        kernel = self.kernel if self.kernel.ndim > 3 else self.kernel[None, None]
        for axis, name in enumerate(("samples", "channels")):
            if kernel.shape[axis] != 1 and kernel.shape[axis] != x.shape[axis]:
                raise ValueError(
                    f"the kernel's shape {tuple(kernel.shape)} has {kernel.shape[axis]} {name}, "
                    f"but the image's shape {tuple(x.shape)} has {x.shape[axis]}"
                )
        return kernel.to(x.device, torch.promote_types(x.real.dtype, torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.kernel_for(x)
        return on_parts(lambda x: self._convolve(x.to(kernel.dtype), kernel).to(x.dtype), x)

    def adjoint(self, y: Tensor) -> Tensor:
        kernel = self.kernel_for(y)
        return on_parts(lambda y: self._correlate(y.to(kernel.dtype), kernel).to(y.dtype), y)

    def as_convolution(self, y: Tensor) -> Convolution | None:
        return Convolution(self.kernel_for(y), self.boundary)

    def with_boundary(self, boundary: str) -> "Blur":
        return self if boundary == self.boundary else Blur(self.kernel, boundary, algorithm=self.algorithm)

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        # A few taps are quicker without an FFT, and more of them if that is torch's.
        if math.prod(self.kernel_size) <= 4 or (transform is Fourier and self._direct()):
            return Maps(self, self.adjoint)
        return Convolution(self.kernel_for(like), self.boundary).maps(like, transform)

    def norm_bound(self, shape: Sequence[int]) -> Tensor:
        """An upper bound on the norm: a scalar tensor, or one value per sample if their kernels differ."""
        bound = self._norm_bound(self.kernel.new_empty(()).expand(tuple(shape)))
        return bound.squeeze(0)

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self._norm_bound(x).expand(x.shape[0])

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, boundary={self.boundary!r}"

    def _convolve(self, x: Tensor, kernel: Tensor) -> Tensor:
        if self._wraps_by_fft():
            return irfft(rfft(x, x.shape[2:]) * self._transfer(kernel, x), x.shape[2:])
        if self.boundary != "valid":
            x = pad(x, kernel_widths(self.kernel_size), self.boundary)
        size = [n - k + 1 for n, k in zip(x.shape[2:], self.kernel_size, strict=True)]
        if min(size) < 1:
            raise ValueError(
                f"a 'valid' blur needs an image at least as large as the kernel {self.kernel_size}, "
                f"got {tuple(x.shape[2:])}"
            )
        if self._direct():
            return _sum_of_shifts(x, kernel.flip(tuple(range(2, x.ndim))), size)
        return crop(_cyclic_product(x, kernel, x.shape[2:]), size, [k - 1 for k in self.kernel_size])

    def _correlate(self, y: Tensor, kernel: Tensor) -> Tensor:
        if self._wraps_by_fft():
            return irfft(rfft(y, y.shape[2:]) * self._transfer(kernel, y).conj(), y.shape[2:])
        size = [n + k - 1 for n, k in zip(y.shape[2:], self.kernel_size, strict=True)]
        if self._direct():
            x = _sum_of_shifts(pad(y, [(k - 1, k - 1) for k in self.kernel_size], "zeros"), kernel, size)
        else:
            x = crop(_cyclic_product(y, kernel.flip(tuple(range(2, y.ndim))), size), size)
        return x if self.boundary == "valid" else fold(x, kernel_widths(self.kernel_size), self.boundary)

    def _norm_bound(self, x: Tensor) -> Tensor:
        kernel = self.kernel_for(x)
        if self.boundary == "circular":
            bound = self._transfer(kernel, x).abs()
        elif self.boundary in ("valid", "zeros"):
            bound = kernel.abs().flatten(2).sum(2)
        else:
            # Copied border pixels raise the norm. For any positive v, max(|L|* |L| v / v) bounds its square
            # (Collatz and Wielandt), and a few power iterations make that tight.
            v = kernel.new_ones((*kernel.shape[:2], *x.shape[2:]))
            for _ in range(4):
                ratio = self._correlate(self._convolve(v, kernel.abs()), kernel.abs()) / v
                largest = ratio.flatten(1).amax(1)
                v = v * (ratio / largest.reshape(-1, *(1,) * (v.ndim - 1))).clamp_min(0.5)
            bound = largest.sqrt()[:, None]
        return bound.flatten(1).amax(1) * (1 + 64 * torch.finfo(kernel.dtype).eps)

    def _direct(self) -> bool:
        if self.algorithm == "auto":
            return math.prod(self.kernel_size) <= MOST_DIRECT_TAPS
        return self.algorithm == "direct"

    def _wraps_by_fft(self) -> bool:
        return self.boundary == "circular" and not self._direct()

    def _transfer(self, kernel: Tensor, x: Tensor) -> Tensor:
        return transfer_function(kernel, x.shape[2:], [k // 2 for k in self.kernel_size])


def check_kernel(kernel: Tensor) -> None:
    if not 2 <= kernel.ndim <= 5:
        raise ValueError(
            "the kernel must have shape (h, w) or (d, h, w), alone or after the axes (B, C); "
            f"got shape {tuple(kernel.shape)}"
        )
    if kernel.numel() == 0:
        raise ValueError(f"the kernel is empty: its shape is {tuple(kernel.shape)}")
    taps = 2 if kernel.ndim > 3 else 0
    # One read passes a good kernel: the logarithms of its peaks are finite.
    if not readable(kernel) or math.isfinite(kernel.detach().flatten(taps).abs().amax(-1).log().sum()):
        return
    require(kernel, torch.isfinite, "the kernel has values that are not finite (NaN or infinity)")
    require(kernel, lambda k: (k != 0).flatten(taps).any(-1), "the kernel is zero everywhere")


def _sum_of_shifts(x: Tensor, kernel: Tensor, size: Sequence[int]) -> Tensor:
    # Not conv2d, which TF32 and autocast round too coarsely for an exact adjoint.
    total = x.new_zeros(())
    for tap in itertools.product(*(range(k) for k in kernel.shape[2:])):
        total = torch.addcmul(total, crop(x, size, tap), crop(kernel, [1] * len(tap), tap))
    return total


def _cyclic_product(x: Tensor, kernel: Tensor, least_size: Sequence[int]) -> Tensor:
    grid = [fast_size(n) for n in least_size]
    return irfft(rfft(x, grid) * transfer_function(kernel, grid, [0] * len(grid)), grid)
