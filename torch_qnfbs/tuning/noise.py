"""Tell the noise of a blurred image from its signal.

The power spectrum is modelled as `blur * scene + noise`, where the blur's part is known and the other two are
smooth functions of the frequency's length. The noise shows wherever the blur lets little through. It may fall
with frequency, as it does after demosaicing, resampling or JPEG, and it takes in the kernel's own error.
Without blur it shows best in the image's quietest places instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.fourier import Fourier
from ..points import sample_sum
from .outliers import without_outliers
from .patches import FLAT_WEIGHT, Patches, cell_means

LEAST_POWER = 1e-10
"""No data counts as cleaner than this, relative to its variance."""
SCORING_STEPS = 6
USUAL_SLOPE = -1.3
OUTLIER = 4.0
"""A frequency counts with at most this multiple of the model's power: stripes and frames are not noise."""
QUIET = (0.02, 0.15)
"""The range of quantiles that stands for the quietest cells."""


class Spectrum(NamedTuple):
    """Powers per pixel, `(B, frequencies)`. White noise has its variance at every frequency."""

    blur: Tensor
    scene: Tensor
    noise: Tensor


class NoiseMeter:
    """Two measures of the noise in some patches. Each looks at them through a tapered window."""

    def __init__(self, patches: Patches) -> None:
        values, visible, self.contrast = without_outliers(patches.values)
        self.patches = replace(patches, values=values)
        self.dims, self.fourier = len(patches.side), Fourier(patches.side, values)
        self.window = _window(patches.side, values)
        window = self.window if visible is None else self.window * visible
        self.exposure = patches.weights * cell_means(window.square(), self.dims)
        """How much of each cell is seen."""
        axes, tapered = tuple(range(-self.dims, 0)), values * window
        tapered.addcmul_(tapered.sum(axes, True) / window.sum(axes, True).clamp_min(1e-20), window, value=-1)
        self.transform = self.fourier.forward(tapered)
        self.fineness = self._fineness([1.0] * self.dims)
        self.probe = self.fineness / self.fineness.square().mean().sqrt().clamp_min(1e-20)
        """The filter that gives the finest detail. It keeps the level of white noise."""

    def split_spectrum(self, kernel: Tensor, spacing: Sequence[float]) -> Spectrum:
        """Fit the model. `kernel` has batch and channel axes."""
        pixels = sample_sum(self.exposure) * (self.window.numel() / self.exposure[0, 0, 0].numel())
        power = (self.transform * self.transform.conj()).real.sum((1, 2)).flatten(1)
        power = power / pixels[:, None].clamp_min(1e-20) + LEAST_POWER
        blur = _blur_power(kernel, self.window).expand(power.shape)
        return _fit(power, blur, self.fineness, self._fineness(spacing))

    def quiet_variance(self, brightness: Tensor | float) -> Tensor:
        """The variance that the finest detail shows in the quietest cells, per unit of their `brightness`."""
        detail = self.fourier.inverse(
            self.transform * self.probe.view(self.transform.shape[3:]), self.patches.side
        )
        counted = (self.patches.weights > FLAT_WEIGHT).to(detail.dtype).clamp_min(FLAT_WEIGHT)
        energy = (cell_means(detail.square(), self.dims) * counted).sum(2).flatten(1)
        exposure = (self.exposure * brightness).sum(2).flatten(1) + 1e-20
        variance, order = (energy / exposure).sort(dim=1, stable=True)
        rank = exposure.gather(1, order).cumsum(1)
        rank = (rank / rank[:, -1:]).clamp(*QUIET)
        share = rank.diff(prepend=torch.full_like(rank[:, :1], QUIET[0])) / (QUIET[1] - QUIET[0])
        return (share * (variance + LEAST_POWER).log()).sum(1).exp()

    def _fineness(self, spacing: Sequence[float]) -> Tensor:
        """The gradient's squared gain at each frequency, scaled to its mean on square pixels in 2-D."""
        laplacian = self.fourier.laplacian(spacing).flatten()
        return 4 * laplacian / laplacian.mean().clamp_min(1e-30)


def _window(side: tuple[int, ...], like: Tensor) -> Tensor:
    """Flat in the middle half of each axis, and falling to zero as a cosine."""
    places = [(torch.arange(n, device=like.device, dtype=like.dtype) + 0.5) / n for n in side]
    tapers = [(2 * math.pi * torch.minimum(t, 1 - t).clamp_max(0.25)).sin().square() for t in places]
    return reduce(lambda window, taper: window[..., None] * taper, tapers)


def _blur_power(kernel: Tensor, window: Tensor) -> Tensor:
    """The blur's squared gain as it is seen through the window, which fills in its narrow zeros."""
    # In double precision, or rounding would stand in for the smallest gains.
    taps, taper = kernel.double(), window.double()
    fourier = Fourier(window.shape, taper)
    gains = fourier.transfer(taps, [0] * window.ndim), fourier.forward(taper / taper.norm())
    of_kernel, of_window = (fourier.inverse(gain * gain.conj(), window.shape) for gain in gains)
    return fourier.forward(of_kernel.mean(1) * of_window).real.flatten(1).clamp_min(1e-14).to(window.dtype)


def _fit(power: Tensor, blur: Tensor, fineness: Tensor, scene_fineness: Tensor) -> Spectrum:
    """Fisher scoring on Whittle's likelihood, for five numbers.

    They are the scene's level, slope and fall-off, and the noise's level and fall-off, all in logarithms.
    """
    # Most frequencies are high, so the low ones get more weight; but the lowest say nothing of the noise.
    weights = _unit_sum((scene_fineness + 0.1) ** -0.8 * (fineness > 0.01))
    level, slope, fall = torch.ones_like(fineness), (scene_fineness + 0.003).log(), (4 / (fineness + 2)).log()
    shapes = torch.stack([level, slope, fall, level, fall])

    passed = blur.mean(1).clamp_max(1)
    zero = torch.zeros_like(passed)
    usual = torch.stack([zero, zero + USUAL_SLOPE, zero, zero, zero], 1)
    # The less the kernel blurs, the more a falling noise looks like scene, and the firmer it is held white.
    firmness = torch.stack([zero, zero + 0.003, zero + 0.02, zero, 0.01 * passed / (1.05 - passed)], 1)
    damping = torch.diag_embed(firmness + 1e-4)

    scene = (_unit_sum(weights * blur * blur) * power / blur * (-USUAL_SLOPE * slope).exp()).sum(1)
    noise = (_unit_sum(weights * fineness / (blur + 0.01)) * power.log()).sum(1) + 0.3
    numbers = usual + torch.stack([(scene + LEAST_POWER).log(), zero, zero, noise, zero], 1)

    def model(numbers: Tensor) -> Spectrum:
        return Spectrum(blur, (numbers[:, :3] @ shapes[:3]).exp(), (numbers[:, 3:] @ shapes[3:]).exp())

    for _ in range(SCORING_STEPS):
        _, scene, noise = model(numbers)
        total = blur * scene + noise
        share = (noise / total)[:, None]
        slopes = torch.cat([shapes[:3] * (1 - share), shapes[3:] * share], 1)
        weighted = slopes * weights
        misfit = (power / total).clamp_max(OUTLIER) - 1
        force = (weighted @ misfit[..., None])[..., 0] - firmness * (numbers - usual)
        step = torch.linalg.solve_ex(weighted @ slopes.mT + damping, force).result
        numbers = numbers + step / (step.abs().amax(1, keepdim=True) / 1.5).clamp_min(1)
        numbers[:, 4].clamp_(min=0)
    return model(numbers)


def _unit_sum(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp_min(1e-30)
