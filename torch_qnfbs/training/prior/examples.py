"""Random deblurring problems, made from a few sharp pictures."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...operators.fourier import Fourier
from ...psf.shapes import disk_kernel, gaussian_kernel, motion_kernel

# Reduced pictures are sharper and cleaner than the originals. Enlarged ones are as soft as most photographs.
ZOOMS = (0.55, 2.3)
# A kernel is seldom known exactly. This share of them have taps that are off by up to this relative error.
INEXACT, MOST_ERROR = 0.6, 0.3


class Batch(NamedTuple):
    sharp: Tensor
    blurred: Tensor
    transfer: Tensor
    """The spectrum of each circular blur, as the solver is told it."""
    noise_level: Tensor
    """`(B, 1, 1, 1)`"""
    spread: Tensor
    """The standard deviation of each patch's whole picture, with the noise."""
    passed: Tensor
    """The sum of each kernel's squares."""


class Examples:
    """Patches of `(C, H, W)` pictures with white at 1, blurred circularly so that every pixel counts."""

    def __init__(
        self, pictures: Sequence[Tensor], side: int, noise_range: Sequence[float], seed: int
    ) -> None:
        self.pictures, self.side, self.log_noise = pictures, side, np.log(noise_range)
        self.spreads = torch.stack([picture.std() for picture in pictures])
        self.random, self.fourier = np.random.default_rng(seed), Fourier((side, side), pictures[0])

    def batch(self, count: int, colours: Tensor) -> Batch:
        """The rows of `colours` mix the channels."""
        chosen = self.random.integers(len(self.pictures), size=count)
        patches = torch.stack([self._patch(self.pictures[index]) for index in chosen])
        sharp = self._periodic(torch.einsum("pc,bchw->bphw", colours, patches))
        kernels = [random_kernel(self.random) for _ in range(count)]
        true = self._transfer([self._inexact(kernel) for kernel in kernels])
        # One level from each equal part of the range, for a steadier gradient.
        shares = (np.arange(count) + self.random.random(count)) / count
        level = torch.from_numpy(np.exp(np.interp(shares, (0, 1), self.log_noise))).float().view(-1, 1, 1, 1)
        noise = torch.from_numpy(self.random.standard_normal(sharp.shape, np.float32))
        blurred = self.fourier.inverse(true * self.fourier.forward(sharp), self.fourier.grid)
        spread = self.spreads[chosen].hypot(level.flatten())
        passed = torch.stack([kernel.square().sum() for kernel in kernels])
        return Batch(sharp, blurred + level * noise, self._transfer(kernels), level, spread, passed)

    def _transfer(self, kernels: Sequence[Tensor]) -> Tensor:
        return torch.stack([self.fourier.transfer(k, [n // 2 for n in k.shape]) for k in kernels])[:, None]

    def _inexact(self, kernel: Tensor) -> Tensor:
        error = self.random.uniform(0, MOST_ERROR) * (self.random.random() < INEXACT)
        kernel = kernel * torch.from_numpy(self.random.lognormal(0, error, kernel.shape)).float()
        return kernel / kernel.sum()

    def _patch(self, picture: Tensor) -> Tensor:
        span = min(round(self.side / math.exp(self.random.uniform(*np.log(ZOOMS)))), *picture.shape[1:])
        top, left = (self.random.integers(n - span + 1) for n in picture.shape[1:])
        window = picture[None, :, top : top + span, left : left + span]
        patch = functional.interpolate(window, (self.side, self.side), mode="bicubic", antialias=True)[0]
        patch = patch.flip([axis for axis in (1, 2) if self.random.random() < 0.5])
        if len(patch) == 3 and self.random.random() < 0.3:  # Hues that the pictures lack.
            patch = patch[self.random.permutation(3)]
        return patch.mT if self.random.random() < 0.5 else patch

    def _periodic(self, x: Tensor) -> Tensor:
        """Take away the smooth image that makes the jumps between opposite borders (Moisan, 2011)."""
        jumps = torch.zeros_like(x)
        for axis in (2, 3):
            jump = x.select(axis, -1) - x.select(axis, 0)
            jumps.select(axis, 0).add_(jump)
            jumps.select(axis, -1).sub_(jump)
        laplacian = self.fourier.laplacian((1, 1))
        smooth = self.fourier.forward(jumps) / laplacian.where(laplacian > 0, math.inf)
        return x + self.fourier.inverse(smooth, self.fourier.grid)


def random_kernel(random: np.random.Generator) -> Tensor:
    """Mostly shake. Else defocus, steady motion, a Gaussian, or no blur."""
    kind, size = random.random(), 2 if random.random() < 0.25 else 1
    if kind < 0.46:
        return shake_kernel(size * random.uniform(5, 27), random)
    if kind < 0.7:
        return disk_kernel(size * random.uniform(1, 6.5))
    if kind < 0.79:
        return motion_kernel(size * random.uniform(3, 21), random.uniform(0, 180))
    return gaussian_kernel(size * random.uniform(0.4, 2.2)) if kind < 0.93 else torch.ones(1, 1)


def shake_kernel(extent: float, random: np.random.Generator) -> Tensor:
    """The trace of a hand whose velocity drifts, about `extent` pixels across."""
    velocity = random.standard_normal((200, 2)).cumsum(0)
    path = (velocity - random.random() * velocity.mean(0)).cumsum(0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    reach = math.ceil(np.abs(path).max()) + 1
    distances = path[:, :, None] - np.arange(-reach, reach + 1)
    spots = np.exp(-0.5 * (distances / random.uniform(0.35, 0.7)) ** 2)
    kernel = spots[:, 0].T @ spots[:, 1]
    return torch.from_numpy(kernel / kernel.sum()).float()
