"""Tell the noise of a blurred image from its signal.

The power spectrum is modelled as `blur * scene + noise`, where the blur's part is known and the other two are
smooth functions of the frequency's length. The noise shows wherever the blur lets little through. It may fall
with frequency, as it does after demosaicing, resampling or JPEG, and it takes in the kernel's own error.
Without blur it shows best in the image's quietest places instead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import constant, precise
from ..core.graphs import replayed
from ..core.tensor_tuples import outer, sample_sum
from ..operators.fourier import Fourier, irfft, rfft, taper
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
        self.dims, self.fourier = len(patches.side), Fourier(patches.side, patches.values)
        self.window, self._correlation = _window(patches.values, patches.side)
        values, self.contrast, self.exposure, tapered = _taper(patches.values, patches.weights, self.window)
        self.patches, self.transform = replace(patches, values=values), self.fourier.forward(tapered)
        self.fineness, self.probe = _fineness(values, patches.side, (1.0,) * self.dims)

    def split_spectrum(self, kernel: Tensor, spacing: Sequence[float]) -> Spectrum:
        """Fit the model. `kernel` has batch and channel axes."""
        power = (self.transform * self.transform.conj()).real.sum((1, 2)).flatten(1)
        of_scene = _fineness(power, self.patches.side, tuple(spacing))[0]
        cell = self.window.numel() / self.exposure[0, 0, 0].numel()
        return _fit(power, self.exposure, cell, self._blur_power(kernel), self.fineness, of_scene)

    def quiet_variance(self, brightness: Tensor | float) -> Tensor:
        """The variance that the finest detail shows in the quietest cells, per unit of their `brightness`."""
        detail = self.fourier.inverse(
            self.transform * self.probe.view(self.transform.shape[3:]), self.patches.side
        )
        return _quiet_variance(detail, self.patches.weights, self.exposure, brightness)

    def _blur_power(self, kernel: Tensor) -> Tensor:
        """The blur's squared gain as it is seen through the window, which fills in its narrow zeros."""
        # In double precision, or rounding would stand in for the smallest gains.
        side, fourier = self.patches.side, self.fourier
        gain = fourier.transfer(precise(kernel), [0] * self.dims)
        correlation = fourier.inverse(gain * gain.conj(), side).mean(1) * self._correlation
        return fourier.forward(correlation).real.flatten(1).clamp_min(1e-14).to(self.window)


class _Tapered(NamedTuple):
    values: Tensor
    """Without outliers."""
    contrast: Tensor
    exposure: Tensor
    """How much of each cell is seen."""
    tapered: Tensor


@replayed
def _taper(values: Tensor, weights: Tensor, window: Tensor) -> _Tapered:
    axes, (values, visible, contrast) = tuple(range(-window.ndim, 0)), without_outliers(values)
    window = window if visible is None else window * visible
    tapered = values * window
    tapered.addcmul_(tapered.sum(axes, True) / window.sum(axes, True).clamp_min(1e-20), window, value=-1)
    return _Tapered(values, contrast, weights * cell_means(window.square(), len(axes)), tapered)


@replayed
def _quiet_variance(detail: Tensor, weights: Tensor, exposure: Tensor, brightness: Tensor | float) -> Tensor:
    counted = (weights > FLAT_WEIGHT).to(detail.dtype).clamp_min(FLAT_WEIGHT)
    energy = (cell_means(detail.square(), detail.ndim - 3) * counted).sum(2).flatten(1)
    exposure = (exposure * brightness).sum(2).flatten(1) + 1e-20
    variance, order = (energy / exposure).sort(dim=1, stable=True)
    rank = exposure.gather(1, order).cumsum(1)
    rank = (rank / rank[:, -1:]).clamp(*QUIET)
    share = rank.diff(prepend=torch.full_like(rank[:, :1], QUIET[0])) / (QUIET[1] - QUIET[0])
    return (share * (variance + LEAST_POWER).log()).sum(1).exp()


@constant
def _fineness(like: Tensor, side: tuple[int, ...], spacing: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """The gradient's squared gain at each frequency, scaled to its mean on square pixels in 2-D.

    Also the same as a filter that keeps the level of white noise, which gives the finest detail.
    """
    laplacian = Fourier(side, like).laplacian(spacing).flatten()
    fineness = 4 * laplacian / laplacian.mean().clamp_min(1e-30)
    return fineness, fineness / fineness.square().mean().sqrt().clamp_min(1e-20)


@constant
def _window(like: Tensor, side: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Flat in the middle half of each axis, and falling to zero as a cosine. Also its autocorrelation."""
    window = outer([taper(n, like) for n in side])
    gain = rfft(precise(window) / precise(window).norm(), side)
    return window, irfft(gain * gain.conj(), side)


@replayed
def _fit(
    power: Tensor, exposure: Tensor, cell: float, blur: Tensor, fineness: Tensor, scene_fineness: Tensor
) -> Spectrum:
    """Fisher scoring on Whittle's likelihood, for five numbers. `cell` is the pixels in a cell.

    They are the scene's level, slope and fall-off, and the noise's level and fall-off, all in logarithms.
    There is no matrix product, which TF32 would round and deterministic mode may refuse.
    """
    power = power / (sample_sum(exposure) * cell)[:, None].clamp_min(1e-20) + LEAST_POWER
    blur = blur.expand(power.shape)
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
        terms = numbers[..., None] * shapes
        return Spectrum(blur, terms[:, :3].sum(1).exp_(), terms[:, 3:].sum(1).exp_())

    of_noise = torch.cat([-shapes[:3], shapes[3:]])
    of_scene = torch.cat([shapes[:3], torch.zeros_like(shapes[3:])])
    for _ in range(SCORING_STEPS):
        _, scene, noise = model(numbers)
        total = torch.addcmul(noise, blur, scene)
        slopes = torch.addcmul(of_scene, of_noise, (noise / total)[:, None])
        weighted = slopes * weights
        misfit = (power / total).clamp_max_(OUTLIER).sub_(1)
        force = (weighted * misfit[:, None]).sum(2).addcmul_(firmness, usual - numbers)
        step = _solve((weighted[:, None] * slopes[:, :, None]).sum(3).add_(damping), force)
        numbers = numbers.addcdiv(step, (step.abs().amax(1, keepdim=True) / 1.5).clamp_min_(1))
        numbers[:, 4].clamp_(min=0)
    return model(numbers)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Small positive definite systems. Off the CPU by elimination, as a library's solver may wait."""
    if matrix.is_cpu:
        return torch.linalg.solve_ex(matrix, right).result
    rows = torch.cat([matrix, right[..., None]], 2)
    for i in range(right.shape[1]):
        pivot = rows[:, i] / rows[:, i, i, None]
        rows = torch.addcmul(rows, rows[:, :, i, None], pivot[:, None], value=-1)
        rows[:, i] = pivot
    return rows[..., -1]


def _unit_sum(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp_min(1e-30)
