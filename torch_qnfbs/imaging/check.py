"""Whether to trust a result: restore two halves of the noise, and look at the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..calibration.bad_pixels import find_bad_pixels
from ..calibration.noise_draw import draw_noise
from ..calibration.windows import busiest_windows, take
from ..core.checks import as_real_tensor
from ..core.lazy import LazyArray
from ..formulations.flux import dimming
from ..operators import Blur
from ..operators.fourier import taper

SIDES = {2: (512, 512), 3: (32, 180, 180)}
LEAST_SIDE = 16
RINGS = 32
AGREEMENT = 0.5
"""The Fourier ring correlation from which two pictures agree."""
LIKE_NOISE = (0.7, 1.25)
"""The residuals that pass. A fit takes up some of the noise."""
HAZE = 9
"""Changes of the residual over more pixels than this are left out, as light from past the frame adds them."""


@dataclass(frozen=True)
class Check:
    """What `check_restoration` finds. Periods are in pixels, within a plane."""

    period: float | None
    """The shortest period down to which the two halves' results agree, or `None` if they agree in nothing."""
    input_period: float | None
    """The shortest period on which the halves themselves agree."""
    residual: float | None
    """Its size over that of the noise, or `None` if the picture shows no noise."""
    is_like_noise: bool

    def __str__(self) -> str:
        after, before = (
            "in nothing" if period is None else f"down to a period of {period:.1f} pixels"
            for period in (self.period, self.input_period)
        )
        agreement = f"two halves of the noise agree {after} (before restoring: {before})"
        if self.residual is None:
            return f"{agreement}; there is no noise to compare the residual with"
        fault = (
            "so the PSF may be wrong or the result too smooth" if self.residual > 1 else "so noise was fitted"
        )
        verdict = "like noise" if self.is_like_noise else fault
        return f"{agreement}; the residual is {self.residual:.2f} times the noise, {verdict}"


@torch.no_grad()
def check_restoration(
    b: Tensor | np.ndarray | LazyArray,
    kernel: Tensor | np.ndarray,
    restore: Callable[[Tensor], Tensor | np.ndarray],
    target: Tensor | np.ndarray | None = None,
    *,
    bad_pixels: bool = False,
    clipped_at: float | None = None,
    recorded_flux: bool = False,
) -> Check:
    """Check the busiest window of one channel, `(H, W)` or `(D, H, W)`, in which NaN is missing.

    With a second draw `e` of the noise, `b + e` and `b - e` are like two exposures of half the length. What
    differs between their results is noise. What agrees may still be wrong, if the PSF is.

    Args:
        restore: Restores such a window under the picture's own calibration. It is called three times.
        target: The PSF that the result is meant to keep, if that is not a point.
        bad_pixels, clipped_at: As the model has them. Such pixels say nothing of the fit.
        recorded_flux: Whether the result lacks the light that missed the frame, as in the microscopy preset.
    """
    kernel, size = as_real_tensor(kernel, "the kernel"), tuple(b.shape)
    if len(size) not in SIDES or kernel.ndim != len(size) or min(size[-2:]) < LEAST_SIDE:
        raise ValueError(
            f"the check needs one channel of at least {LEAST_SIDE} pixels a side, and a kernel with as many "
            f"axes; got the shapes {size} and {tuple(kernel.shape)}"
        )
    windows = busiest_windows(partial(take, b), size, SIDES[len(size)], 1)
    if not windows:
        return Check(None, None, None, is_like_noise=True)
    data = as_real_tensor(take(b, windows[0].region), "the image")
    kernel = kernel.to(data)
    if bad_pixels:
        data = data.masked_fill(find_bad_pixels(data[None, None], kernel[None, None])[0][0, 0], math.nan)
    measured = data.isfinite() & (data < (math.inf if clipped_at is None else clipped_at))
    noise, variance, _ = (part[0] for part in draw_noise(data.where(measured, math.nan)[None], kernel[None]))
    halves = data + noise, data - noise
    x, *results = (as_real_tensor(restore(one), "the result").to(data) for one in (data, *halves))
    after, before = (_agreement(*(one.where(measured, x) for one in pair)) for pair in (results, halves))
    if not variance.any():
        return Check(after, before, None, is_like_noise=True)

    def blurred(image: Tensor, psf: Tensor | np.ndarray) -> Tensor:
        return Blur(as_real_tensor(psf, "the kernel").to(image), "replicate")(image[None, None])[0, 0]

    prediction = blurred(x, kernel)
    if target is not None:
        data = blurred(data.where(measured, x.nanmedian()), target)
        # Nothing is known of what the target spreads from a gap.
        measured = blurred((~measured).to(x), target) < 1e-3
        noise = blurred(noise, target) - blurred(noise, kernel)
    weights = measured / (variance + 0.1 * variance.mean())
    data, prediction, noise = (_fine(one, measured, weights) for one in (data, prediction, noise))
    factor = dimming(data, prediction, kernel, x.shape) if recorded_flux else 1
    residual = float((data - factor * prediction).norm() / (noise.norm() + 1e-30))
    return Check(after, before, residual, LIKE_NOISE[0] <= residual <= LIKE_NOISE[1])


def ring_correlation(first: Tensor, second: Tensor, frequencies: Tensor) -> Tensor:
    """The correlation of two images, or of all planes of two stacks, between each two of these frequencies.

    The frequencies are in cycles per pixel, and rise.
    """
    window = torch.outer(*(taper(n, first) for n in first.shape[-2:])).double()
    a, b = (torch.fft.fft2((one - one.mean((-2, -1), keepdim=True)) * window) for one in (first, second))
    down, across = (torch.fft.fftfreq(n).to(window) for n in first.shape[-2:])
    rings = torch.bucketize(torch.hypot(down[:, None], across), frequencies.to(window)).flatten()
    both, *each = (
        rings.bincount((p * q.conj()).real.reshape(-1, len(rings)).sum(0), len(frequencies) + 1)[1:-1]
        for p, q in ((a, b), (a, a), (b, b))
    )
    return both / (each[0] * each[1]).sqrt()


def _agreement(first: Tensor, second: Tensor) -> float | None:
    count = min(RINGS, min(first.shape[-2:]) // 4)
    frequencies = torch.linspace(0, 0.5, count + 1)
    agreeing = int((ring_correlation(first, second, frequencies) >= AGREEMENT).cumprod(0).sum())
    return 2 * count / agreeing if agreeing else None


def _fine(image: Tensor, measured: Tensor, weights: Tensor) -> Tensor:
    """What differs from the local mean, times the weights' root, away from the borders."""
    image = (image - image.where(measured, math.nan).nanmedian()).where(measured, 0)
    planes, weights = (one.reshape(-1, 1, *one.shape[-2:]) for one in (image, weights))
    ends, rim = len(planes) // 8, HAZE // 2
    fine = planes - functional.avg_pool2d(planes, HAZE, 1, rim)
    return (weights.sqrt() * fine)[ends : len(planes) - ends, :, rim:-rim, rim:-rim]
