"""Kernels that a few numbers describe: defocus, a soft lens and straight motion.

Each function returns its best kernel of at most `size` pixels a side.
"""

import math

import torch
from torch import Tensor

from ..shapes import disk_kernel, gaussian_kernel, motion_kernel
from .found import FoundBlur
from .spectrum import Spectrum
from .taps import framed

MOTION_STEPS = (0.8, 0.4, 0.2)
"""How far the end of the path is moved, in pixels."""


def find_disk(spectrum: Spectrum, size: int) -> FoundBlur:
    def gain(phase: Tensor) -> Tensor:
        # A real lens and the window both fill the zeros in a little.
        return (2 * torch.special.bessel_j1(phase) / phase).square() + 0.12 / (math.pi * phase**3 + 40)

    radius = min(spectrum.round_sizes(gain, 1.0, size / 2, 3), key=lambda r: spectrum.cost(disk_kernel(r)))
    return FoundBlur(disk_kernel(radius), "disk", {"radius": radius})


def find_gaussian(spectrum: Spectrum, size: int) -> FoundBlur:
    (sigma,) = spectrum.round_sizes(lambda phase: (-phase.square()).exp(), 0.4, size / 6, 1)
    return FoundBlur(_within(gaussian_kernel(sigma), size), "gaussian", {"sigma": sigma})


def find_motion(spectrum: Spectrum, size: int) -> FoundBlur:
    def numbers(end: tuple[float, float]) -> dict[str, float]:
        return {"length": math.hypot(*end), "angle": math.degrees(math.atan2(end[1], end[0])) % 180}

    def kernel(end: tuple[float, float]) -> Tensor:
        return _within(motion_kernel(**numbers(end)), size)

    fits = {end: spectrum.fit(kernel(end)) for end in spectrum.echoes(size, 3)}
    end = min(fits, key=lambda end: float(fits[end].cost))
    fit = fits[end]
    cost = spectrum.cost(kernel(end), fit)
    for step in MOTION_STEPS:
        for right, up in ((step, 0), (-step, 0), (0, step), (0, -step)):
            trial = end[0] + right, end[1] + up
            if (trial_cost := spectrum.cost(kernel(trial), fit)) < cost:
                end, cost = trial, trial_cost
    return FoundBlur(kernel(end), "motion", numbers(end))


def _within(kernel: Tensor, size: int) -> Tensor:
    kernel = framed(kernel, [min(n, size) for n in kernel.shape])
    return kernel / kernel.sum()


FAMILIES = {"disk": find_disk, "gaussian": find_gaussian, "motion": find_motion}
