"""Torch's FFT, which is cuFFT on a GPU, between fixed buffers."""

import math

import torch
from torch import Tensor

from ...operators.fourier import Fourier
from ...operators.padding import crop
from ..backend import Launch, chain


class BufferedFourier(Fourier):
    """Torch cannot transform into a given buffer, so one pass over each result remains."""

    def bind_forward(self, x: Tensor, spectrum: Tensor) -> Launch:
        if x.shape[2:] == self.grid:
            return super().bind_forward(x, spectrum)
        # The zeros past the image are written once.
        padded = x.new_zeros((*x.shape[:2], *self.grid))
        corner = crop(padded, x.shape[2:])
        return chain([lambda: corner.copy_(x), super().bind_forward(padded, spectrum)])

    def bind_inverse(self, spectrum: Tensor, x: Tensor) -> Launch:
        axes, scale = list(range(2, x.ndim)), 1 / math.prod(self.grid)

        def transform() -> None:
            # One pass crops, normalises and copies.
            image = torch.fft.irfftn(spectrum, self.grid, axes, norm="forward")
            torch.mul(crop(image, x.shape[2:]), scale, out=x)

        return transform
