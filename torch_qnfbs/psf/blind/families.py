"""Kernels that a few numbers describe: defocus, a soft lens and straight motion.

Each function returns its best kernel of at most `size` pixels a side. `rough` is the network's kernel, and
`fit` its fit to the spectrum.
"""

import cmath
import math

import torch
from torch import Tensor

from ..shapes import disk_kernel, gaussian_kernel, motion_kernel
from .found import FoundBlur
from .spectrum import Spectrum
from .taps import covariance, framed, spread
from .whittle import Fit

MOTION_STEPS = (1.6, 0.8, 0.4, 0.2)
"""How far the end of the path is moved, in pixels."""
LEAST_SHARE = 0.6
"""A round kernel has at least this share of the rough one's width. Smaller ones fit only the noise."""


def find_disk(spectrum: Spectrum, rough: Tensor, fit: Fit, size: int) -> FoundBlur:
    def gain(phase: Tensor) -> Tensor:
        # A real lens and the window both fill the zeros in a little.
        return (2 * torch.special.bessel_j1(phase) / phase).square() + 0.12 / (math.pi * phase**3 + 40)

    radius = spectrum.round_size(gain, max(1, 2 * LEAST_SHARE * spread(rough, 0)), size / 2)
    return FoundBlur(disk_kernel(radius), "disk", {"radius": radius})


def find_gaussian(spectrum: Spectrum, rough: Tensor, fit: Fit, size: int) -> FoundBlur:
    least = max(0.4, LEAST_SHARE * spread(rough, 0))
    sigma = spectrum.round_size(lambda phase: (-phase.square()).exp(), least, size / 6)
    return FoundBlur(_within(gaussian_kernel(sigma), size), "gaussian", {"sigma": sigma})


def find_motion(spectrum: Spectrum, rough: Tensor, fit: Fit, size: int) -> FoundBlur:
    def numbers(end: complex) -> dict[str, float]:
        return {"length": abs(end), "angle": math.degrees(cmath.phase(end)) % 180}

    def best(ends: list[complex]) -> complex:
        return ends[spectrum.best([_within(motion_kernel(**numbers(end)), size) for end in ends], fit)]

    variances, axes = torch.linalg.eigh(covariance(rough))
    down, right = (axes[:, 1] * (12 * variances[1].clamp_min(0) + 1).sqrt()).tolist()
    end = best([complex(right, -down) * 1.06**i for i in range(-3, 4)])
    for step in MOTION_STEPS:
        end = best([end + step * way for way in (0, 1, -1, 1j, -1j)])
    return FoundBlur(_within(motion_kernel(**numbers(end)), size), "motion", numbers(end))


def _within(kernel: Tensor, size: int) -> Tensor:
    kernel = framed(kernel, [min(n, size) for n in kernel.shape])
    return kernel / kernel.sum()


FAMILIES = {"disk": find_disk, "gaussian": find_gaussian, "motion": find_motion}
