"""Tiles of a picture on an FFT grid, with the pixels that nobody measured left open."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...operators.fourier import Fourier, fast_size
from .holes import filled

NOISE_CELL = 16


class Canvas:
    """`tiles` is `(count, h, w)` with NaN where data is missing. They are scaled to a spread of 1.

    A margin after each tile keeps its opposite edges apart. It counts as missing too.
    """

    def __init__(self, tiles: Tensor, margin: int) -> None:
        means = tiles.nanmean((1, 2), keepdim=True).nan_to_num()
        spread = float((tiles - means).square().nanmean().nan_to_num().sqrt())
        tiles = (tiles - means.mean()) / max(spread, 1e-6)
        self.noise = _noise_level(tiles)
        _, height, width = tiles.shape
        self.size = height, width
        self.grid = fast_size(height + margin), fast_size(width + margin)
        padded = pad(tiles, (0, self.grid[1] - width, 0, self.grid[0] - height), value=math.nan)
        self.known = padded.isfinite().float()
        self.start = bridged(filled(tiles), self.grid)
        """The tiles, with a smooth guess at what is missing."""

        fourier = Fourier(self.grid, tiles)
        self.laplacian = fourier.laplacian((1.0, 1.0)).clamp_min(1e-6)
        self.weights = fourier.weights()
        self.frequencies = (
            torch.fft.fftfreq(self.grid[0], dtype=tiles.dtype, device=tiles.device)[:, None],
            torch.fft.rfftfreq(self.grid[1], dtype=tiles.dtype, device=tiles.device),
        )

    def image(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, self.grid)

    def completed(self, prediction: Tensor) -> Tensor:
        """The data, with `prediction` where it is missing."""
        return torch.lerp(prediction, self.start, self.known)

    def transfer(self, kernel: Tensor) -> Tensor:
        return transfer(kernel.to(self.start.device), self.grid)


def transfer(kernel: Tensor, grid: tuple[int, int]) -> Tensor:
    """The multiplier of circular convolution with a centred kernel."""
    height, width = kernel.shape[-2:]
    padded = pad(kernel, (0, grid[1] - width, 0, grid[0] - height))
    return torch.fft.rfft2(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))


def power(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def gradient(x: Tensor) -> Tensor:
    """Circular differences down and across, on a new first axis."""
    return torch.stack([x.roll(-1, -2), x.roll(-1, -1)]).sub_(x)


def gradient_adjoint(z: Tensor) -> Tensor:
    return z[0].roll(1, -2).add_(z[1].roll(1, -1)).sub_(z[0]).sub_(z[1])


def squared_length(z: Tensor) -> Tensor:
    return torch.addcmul(z[0].square(), z[1], z[1])


def bridged(x: Tensor, grid: tuple[int, int]) -> Tensor:
    """`x` extended to `grid` by ramps that lead from each edge round to the opposite one."""
    for axis, length in zip((-2, -1), grid, strict=True):
        gap = length - x.shape[axis]
        ramp = torch.arange(1, gap + 1, dtype=x.dtype, device=x.device) / (gap + 1)
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, -1, 1)
        x = torch.cat([x, torch.lerp(last, first, ramp[:, None] if axis == -2 else ramp)], axis)
    return x


def _noise_level(tiles: Tensor) -> float:
    """The noise's deviation, from the finest diagonal detail of the quieter cells. Blur leaves none there."""
    detail = tiles.diff(n=2, dim=1).diff(n=2, dim=2)[:, None] / 6
    seen = avg_pool2d(detail.isfinite().float(), NOISE_CELL, ceil_mode=True)
    energy = avg_pool2d(detail.nan_to_num().square(), NOISE_CELL, ceil_mode=True)
    return 1.05 * float((energy / seen).nanquantile(0.3).nan_to_num().sqrt())
