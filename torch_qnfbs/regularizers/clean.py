"""CLEAN's model of a frame of the sky: positive Gaussians of a few widths, seen through the PSF."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensor_tuples import outer
from ..operators.fourier import Fourier, Transform, fast_size
from .base import Regularizer
from .terms import Setting, Term

THRESHOLD = 5.0
"""The automatic mu. At 4, noise alone would put false stars into a frame of a usual size."""
SCALES = (0.0, 0.7, 1.5, 4.0)
"""The widths of the components, over that of the PSF's core."""
NARROWEST = 0.6
"""In pixels: the standard deviation of the narrowest Gaussian that pixels sample well."""
FWHM = math.sqrt(8 * math.log(2))
"""A Gaussian's full width at half maximum, over its standard deviation."""


class Clean(Regularizer):
    """Sharpens only what stands mu standard deviations above the noise. `imaging.clean` states the problem.

    It is a prior on the components of an image, so it has no term on the image itself.
    """

    memory = 2.0

    def term(self, setting: Setting) -> Term:
        raise ValueError("regularizer='clean' works in deblur, not in a layer or a sum; try 'starlight'")


class Sky(NamedTuple):
    """What calibration measures on one channel, in the data's units. Noise is that of a pixel of weight 1."""

    level: float
    """The darkest sky. CLEAN models all light above it."""
    pixel_noise: float
    """The standard deviation of one pixel of the sky."""
    source_noise: float
    """The white noise that would hide a star as well. It passes `pixel_noise` if that is correlated."""
    gain: float
    """The growth of `source_noise` squared with the light above `level`."""


class Core(NamedTuple):
    """The Gaussian that fits the core of a PSF best, in pixels along each axis. It is round in the plane."""

    offset: tuple[float, ...]
    """From the kernel's centre."""
    sigma: tuple[float, ...]

    @classmethod
    def of(cls, kernel: Tensor) -> "Core":
        """By adaptive moments, which the wings hardly move. `kernel` has only spatial axes."""
        if not kernel.sum() > 0:
            raise ValueError("regularizer='clean' needs a PSF, but the kernel's sum is not positive")
        light = kernel.detach().cpu().double().clamp_min(0)
        places = [torch.arange(n, dtype=light.dtype, device="cpu") - n // 2 for n in light.shape]
        window = (light >= light.max() / 2).double()
        for _ in range(20):
            seen = light * window
            profiles = [seen.movedim(axis, 0).flatten(1).sum(1) / seen.sum() for axis in range(seen.ndim)]
            means = [float(x @ p) for x, p in zip(places, profiles, strict=True)]
            variances = [float((x - m) ** 2 @ p) for x, m, p in zip(places, means, profiles, strict=True)]
            # A window that fits halves the variance. One narrower than a pixel would shrink to nothing.
            spans = [max(2 * v, 1) for v in variances]
            window = outer(
                [(-((x - m) ** 2) / (2 * s)).exp() for x, m, s in zip(places, means, spans, strict=True)]
            )
        *depth, height, width = (math.sqrt(v * s / (s - v)) for v, s in zip(variances, spans, strict=True))
        return cls(tuple(means), (*depth, *[math.sqrt(height * width)] * 2))

    def target(self, fwhm: float | None) -> Tensor:
        """The target PSF. It is as far off its centre as the core, so that sources stay where they are."""
        return _gaussian(self.target_sigma(fwhm), self.offset)

    def target_sigma(self, fwhm: float | None) -> tuple[float, ...]:
        """The target PSF's standard deviations. Along the depth it shrinks as it does in the plane."""
        ratio = 0.5 if fwhm is None else fwhm / FWHM / max(self.sigma[-1], NARROWEST)
        sigma = tuple(max(ratio * s, min(s, NARROWEST)) for s in self.sigma)
        return sigma if fwhm is None else (*sigma[:-2], fwhm / FWHM, fwhm / FWHM)


class Filters:
    """Convolutions on a periodic grid with a frame of `size` in its corner. Images are `(B, C, *grid)`."""

    def __init__(
        self, kernel: Tensor, size: Sequence[int], circular: bool = False, transform: Transform = Fourier
    ) -> None:
        self.core, self._like = Core.of(kernel), kernel
        self._units = [
            max(s, NARROWEST) * (k > 1) for s, k in zip(self.core.sigma, kernel.shape, strict=True)
        ]
        margins = [
            max(k - 1, math.ceil(3 * SCALES[-1] * s)) for k, s in zip(kernel.shape, self._units, strict=True)
        ]
        self.grid = list(size) if circular else [fast_size(n + m) for n, m in zip(size, margins, strict=True)]
        self.fourier = transform(self.grid, kernel)
        self._components: dict[float, Tensor] = {}
        self.psf = self.transfer(kernel / kernel.sum())

    def component(self, scale: float) -> Tensor:
        """The transfer function of a Gaussian of `scale` times the core's width."""
        if scale not in self._components:
            self._components[scale] = self.transfer(_gaussian([scale * unit for unit in self._units]))
        return self._components[scale]

    def convolve(self, x: Tensor, transfer: Tensor) -> Tensor:
        return self.fourier.convolve(x, transfer, self.grid)

    def local_mean(self, x: Tensor, weights: Tensor, scale: float) -> Tensor:
        """Over a Gaussian of that scale. It falls to zero far from all weight."""
        transfer = self.component(scale)
        return self.convolve(x * weights, transfer) / self.convolve(weights, transfer).clamp_min(1e-4)

    def response_variance(self, transfer: Tensor, variance: Tensor) -> Tensor:
        """What white noise of this variance leaves in its correlation with a template."""
        squares = self.fourier.forward(self.fourier.inverse(transfer, self.grid).square())
        return self.convolve(variance, squares.conj()).clamp_min(0)

    def transfer(self, kernel: Tensor) -> Tensor:
        return self.fourier.transfer(kernel.to(self._like)[None, None], [k // 2 for k in kernel.shape])


def _gaussian(sigma: Sequence[float], offset: Sequence[float] = (0, 0, 0)) -> Tensor:
    """A kernel of sum 1, on the CPU."""
    lines = []
    for s, middle in zip(sigma, offset, strict=False):
        reach = math.ceil(5 * s + abs(middle))
        places = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
        lines.append((-0.5 * ((places - middle) / max(s, 1e-3)) ** 2).softmax(0))
    return outer(lines)
