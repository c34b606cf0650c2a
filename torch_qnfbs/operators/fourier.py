"""FFTs over the spatial axes of a batch."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.autodiff import linear
from ..core.devices import constant
from ..core.tensor_tuples import sample_sum
from .padding import crop
from .pairs import complex_dtype, from_pairs, to_pairs


def fast_size(size: int) -> int:
    """The first length from `size` on that has no prime factor above 5."""
    best = 1
    while best < size:
        best *= 2
    for fives in (1, 5, 25, 125):
        for threes in (1, 3, 9, 27, 81):
            length = 2 * fives * threes
            while length < size:
                length *= 2
            best = min(best, length)
    return best


def taper(length: int, like: Tensor) -> Tensor:
    """A window for spectra: 1 in the middle half, and falling to 0 at the ends."""
    place = (torch.arange(length, dtype=like.dtype, device=like.device) + 0.5) / length
    return (2 * math.pi * torch.minimum(place, 1 - place).clamp_max(0.25)).sin().square()


def rfft(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The half spectrum of `x`, with zeros appended up to `grid`."""
    axes, size = list(range(-len(grid), 0)), x.shape[-len(grid) :]

    def adjoint(spectrum: Tensor) -> Tensor:
        # The inverse counts every column twice that stands for its mirror image too.
        weights = spectrum.new_ones(spectrum.shape[-1])
        weights[1 : (grid[-1] + 1) // 2].fill_(0.5)
        return crop(torch.fft.irfftn(spectrum * weights, list(grid), axes, norm="forward"), size)

    return linear(lambda x: torch.fft.rfftn(x, list(grid), axes), adjoint, x)


def irfft(spectrum: Tensor, grid: Sequence[int]) -> Tensor:
    return torch.fft.irfftn(spectrum, list(grid), list(range(-len(grid), 0)))


def transfer_function(kernel: Tensor, grid: Sequence[int], centre: Sequence[int]) -> Tensor:
    """The multiplier of circular convolution on `grid`, with the kernel's pixel `centre` at the origin.

    The axes are transformed one by one, while the others are still as short as the kernel.
    """
    for axis in range(-1, -len(grid) - 1, -1):
        size, shape = grid[axis], list(kernel.shape)
        wrapped = _wrapped(kernel, shape[axis], centre[axis], size)
        shape[axis] = size
        kernel = kernel.new_zeros(shape).index_add(axis, wrapped, kernel)
        kernel = torch.fft.rfft(kernel) if axis == -1 else torch.fft.fft(kernel, dim=axis)
    return kernel.contiguous()


@constant
def _wrapped(like: Tensor, taps: int, centre: int, size: int) -> Tensor:
    return (torch.arange(taps, device=like.device) - centre) % size


class Fourier:
    """The real FFT on one grid, for images like `like`. Callers assume nothing of the frequencies' order."""

    def __init__(self, grid: Sequence[int], like: Tensor) -> None:
        self.grid, self.dtype, self.device = tuple(grid), like.dtype, like.device

    def forward(self, x: Tensor) -> Tensor:
        """The spectrum of `x`, with zeros appended up to the grid."""
        return rfft(x, self.grid)

    def inverse(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        """The corner of this size of the spectrum's image."""
        return crop(irfft(spectrum, self.grid), size)

    def inverse_product(self, spectrum: Tensor, multiplier: Tensor, size: Sequence[int]) -> Tensor:
        """The inverse of their product, which a transform that works in place need not copy."""
        return self.inverse(spectrum * multiplier, size)

    def convolve(self, x: Tensor, multiplier: Tensor, size: Sequence[int]) -> Tensor:
        """The corner of this size of `x`, with its spectrum multiplied."""
        return self.inverse_product(self.forward(x), multiplier, size)

    def bind_forward(self, x: Tensor, spectrum: Tensor) -> Callable[[], object]:
        """A call that transforms one buffer into the other."""
        return lambda: spectrum.copy_(self.forward(x))

    def bind_inverse(self, spectrum: Tensor, x: Tensor) -> Callable[[], object]:
        """A call that runs the inverse transform, which may overwrite `spectrum`."""
        return lambda: x.copy_(self.inverse(spectrum, x.shape[2:]))

    def transfer(self, kernel: Tensor, centre: Sequence[int]) -> Tensor:
        return transfer_function(kernel, self.grid, centre)

    def plain(self) -> "Fourier":
        """The transform on the same grid that has the order and the scale of torch's FFT."""
        return self

    def arrange(self, multiplier: Tensor) -> Tensor:
        """A multiplier `(B, C, *frequencies)` in the order of torch's FFT, put into this transform's."""
        return multiplier

    def laplacian(self, spacing: Sequence[float]) -> Tensor:
        """The multiplier of `D* D`, for circular differences `D`."""
        pairs = zip(self.frequencies(), self.grid, spacing, strict=True)
        terms = [(2 / h * torch.sin(math.pi / n * k.to(self.dtype))).square() for k, n, h in pairs]
        return sum(terms[1:], terms[0])

    def weights(self) -> Tensor:
        """Parseval's weight of each frequency: twice as much if it stands for its mirror image too."""
        twice = 2 * self.frequencies()[-1] % self.grid[-1] != 0
        return (1 + twice).to(self.dtype) / math.prod(self.grid)

    def mean(self, multiplier: Tensor) -> Tensor:
        """Over all frequencies and channels, for each sample."""
        return weighted_mean(multiplier, self.weights())

    def frequencies(self) -> list[Tensor]:
        """For each axis of the grid, the index of the frequency at each place of a spectrum."""
        return _indices([*self.grid[:-1], self.grid[-1] // 2 + 1], self.device)


class PairFourier(Fourier):
    """The FFT of complex images, given as pairs of channels. Its multipliers need not be symmetric."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(from_pairs(x), self.grid, list(range(2, x.ndim)))

    def inverse(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        return to_pairs(crop(torch.fft.ifftn(spectrum, dim=list(range(2, spectrum.ndim))), size))

    def transfer(self, kernel: Tensor, centre: Sequence[int]) -> Tensor:
        image = irfft(super().transfer(kernel, centre), self.grid)
        return torch.fft.fftn(image, dim=list(range(2, image.ndim)))

    def weights(self) -> Tensor:
        return torch.full(self.grid[-1:], 1 / math.prod(self.grid), dtype=self.dtype, device=self.device)

    def frequencies(self) -> list[Tensor]:
        return _indices(self.grid, self.device)


class Isometric(Fourier):
    """Another transform, scaled so that spectra have the inner products of their images."""

    def __init__(self, fourier: Fourier) -> None:
        self.fourier, self.grid = fourier, fourier.grid
        self.dtype, self.device = fourier.dtype, fourier.device
        # Complex, since a product of a real and a complex tensor converts the real one each time.
        self.scale = fourier.weights().sqrt().to(complex_dtype(self.dtype))
        self.unscale = self.scale.reciprocal()

    def forward(self, x: Tensor) -> Tensor:
        return self.fourier.forward(x) * self.scale

    def inverse(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        return self.fourier.inverse_product(spectrum, self.unscale, size)

    def transfer(self, kernel: Tensor, centre: Sequence[int]) -> Tensor:
        return self.fourier.transfer(kernel, centre)

    def plain(self) -> Fourier:
        return self.fourier.plain()

    def arrange(self, multiplier: Tensor) -> Tensor:
        return self.fourier.arrange(multiplier)

    def laplacian(self, spacing: Sequence[float]) -> Tensor:
        return self.fourier.laplacian(spacing)

    def weights(self) -> Tensor:
        return torch.ones_like(self.scale.real)

    def mean(self, multiplier: Tensor) -> Tensor:
        return self.fourier.mean(multiplier)


Transform = Callable[[Sequence[int], Tensor], Fourier]
"""Makes a real FFT for a grid and for images like the given one."""


def weighted_mean(multiplier: Tensor, weights: Tensor) -> Tensor:
    multiplier, weights = torch.broadcast_tensors(multiplier, weights)
    return sample_sum(multiplier * weights) / sample_sum(weights)


def _indices(lengths: Sequence[int], device: torch.device) -> list[Tensor]:
    return [
        torch.arange(n, device=device).reshape(-1, *(1,) * (len(lengths) - 1 - axis))
        for axis, n in enumerate(lengths)
    ]
