"""Kernels that a few numbers describe: defocus, a soft lens and straight motion.

Each function returns its best kernel of at most `size` pixels a side. `rough` is the network's kernel, and
`fit` its fit to the spectrum.
"""

import math

import torch
from torch import Tensor

from ..shapes import disk_kernel, gaussian_kernel, motion_kernel
from .found import FoundBlur
from .spectrum import Spectrum
from .taps import covariance, framed
from .whittle import Fit

MOTION_STEPS = (0.8, 0.4, 0.2)
"""How far the end of the path is moved, in pixels."""


def find_disk(spectrum: Spectrum, rough: Tensor, fit: Fit, size: int) -> FoundBlur:
    def gain(phase: Tensor) -> Tensor:
        # A real lens and the window both fill the zeros in a little.
        return (2 * torch.special.bessel_j1(phase) / phase).square() + 0.12 / (math.pi * phase**3 + 40)

    radii = spectrum.round_sizes(gain, 1.0, size / 2, 2)
    radius = min(radii, key=lambda radius: float(spectrum.fit(disk_kernel(radius)).cost))
    return FoundBlur(disk_kernel(radius), "disk", {"radius": radius})


def find_gaussian(spectrum: Spectrum, rough: Tensor, fit: Fit, size: int) -> FoundBlur:
    (sigma,) = spectrum.round_sizes(lambda phase: (-phase.square()).exp(), 0.4, size / 6, 1)
    return FoundBlur(_within(gaussian_kernel(sigma), size), "gaussian", {"sigma": sigma})


def find_motion(spectrum: Spectrum, rough: Tensor, fit: Fit, size: int) -> FoundBlur:
    def numbers(end: tuple[float, float]) -> dict[str, float]:
        return {"length": math.hypot(*end), "angle": math.degrees(math.atan2(end[1], end[0])) % 180}

    def kernel(end: tuple[float, float]) -> Tensor:
        return _within(motion_kernel(**numbers(end)), size)

    def cost(end: tuple[float, float]) -> float:
        return spectrum.cost(kernel(end), fit)

    variances, axes = torch.linalg.eigh(covariance(rough))
    down, right = (axes[:, 1] * (12 * variances[1].clamp_min(0) + 1).sqrt()).tolist()
    least, end = min((cost(end), end) for end in [(right, -down), *spectrum.echoes(size, 3)])
    for step in MOTION_STEPS:
        for right, up in ((step, 0), (-step, 0), (0, step), (0, -step)):
            trial = end[0] + right, end[1] + up
            least, end = min((least, end), (cost(trial), trial))
    return FoundBlur(kernel(end), "motion", numbers(end))


def _within(kernel: Tensor, size: int) -> Tensor:
    kernel = framed(kernel, [min(n, size) for n in kernel.shape])
    return kernel / kernel.sum()


FAMILIES = {"disk": find_disk, "gaussian": find_gaussian, "motion": find_motion}
