"""A prior for light that is counted in photons: it keeps smooth shapes, thin lines and points."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import readable
from ..operators.fourier import Fourier
from ..operators.padding import crop, fold, pad
from ..points import per_sample, sample_mean, sample_sum
from .base import Regularizer, require_fitting_mu
from .terms import Estimate, Setting, SmoothTerm

KNEE = 0.04
"""Differences of the root below this cost their square, and larger ones their length."""
GLOW = 1.0
"""Added under the root, or spots would shrink. The unit of both is set by the data's spread."""
SKY_REACH = 2.0
"""How far from a pixel its sky is sought, in widths of the PSF."""

Stencil = dict[tuple[int, ...], float]
"""The factor on each neighbour, by its offset."""


class Roughness(Regularizer):
    """`sum sqrt(knee^2 + |grad u|^2 + |hess u|^2) - knee` for `u = sqrt(x + glow)`, with `x >= 0`.

    Photon noise is equally strong everywhere in the root, so bright and dim parts are smoothed alike for
    their noise. Each channel stands alone, and only the ratios of the spacing count.
    """

    degree = 0.5
    # Light from further away arrives so blurred that nearer pixels can stand in for its source.
    margins = (6, 8, 8)

    def term(self, setting: Setting) -> "RootCurvature":
        if setting.is_complex:
            raise ValueError("this regularizer is for light, which is real, but the image is complex")
        require_fitting_mu(setting.mu, setting.guess.shape)
        spacing = tuple(h / min(setting.spacing) for h in setting.spacing)
        boundary = "circular" if setting.circular else "replicate"
        return RootCurvature(mu=setting.mu, floor=self.floor(setting), spacing=spacing, boundary=boundary)

    def floor(self, setting: Setting) -> Tensor:
        return setting.guess.new_zeros(())

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return estimate.roughness_weight


class Starlight(Roughness):
    """Roughness, and no pixel darker than the darkest sky around it, so that stars get no dark rings."""

    def floor(self, setting: Setting) -> Tensor:
        guess, dims = setting.guess.detach(), len(setting.spacing)
        # A Gaussian's full width at half maximum, from the share of white noise that it lets through.
        widths = (0.66 * setting.passed().detach().flatten() ** (-1 / dims)).clamp(2, 32).expand(len(guess))
        sizes = widths.tolist() if readable(widths) else [4.0] * len(guess)
        return torch.cat([_darkest_sky(*pair) for pair in zip(guess.split(1), sizes, strict=True)])


@dataclass(frozen=True, kw_only=True)
class RootCurvature(SmoothTerm):
    spacing: tuple[float, ...]
    boundary: str

    @cached_property
    def stencils(self) -> list[Stencil]:
        """The first and the second differences. A mixed one stands for two entries of the Hessian."""
        axes, h = range(len(self.spacing)), self.spacing

        def stencil(factor: float, *taps: tuple[dict[int, int], int]) -> Stencil:
            return {tuple(offset.get(axis, 0) for axis in axes): factor * sign for offset, sign in taps}

        first = [stencil(1 / h[i], ({i: 1}, 1), ({}, -1)) for i in axes]
        second = [stencil(1 / h[i] ** 2, ({i: 1}, 1), ({}, -2), ({i: -1}, 1)) for i in axes]
        mixed = [
            stencil(math.sqrt(2) / (h[i] * h[j]), ({i: 1, j: 1}, 1), ({i: 1}, -1), ({j: 1}, -1), ({}, 1))
            for i, j in itertools.combinations(axes, 2)
        ]
        return first + second + mixed

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        root, widths = (x.clamp_min(0) + GLOW).sqrt(), [(1, 1)] * len(self.spacing)
        padded = pad(root, widths, self.boundary)

        def moved(image: Tensor, offset: tuple[int, ...]) -> Tensor:
            return crop(image, x.shape[2:], [1 + step for step in offset])

        differences, squares = [], torch.zeros_like(root)
        for stencil in self.stencils:
            difference = torch.zeros_like(root)
            for offset, factor in stencil.items():
                difference.add_(moved(padded, offset), alpha=factor)
            differences.append(difference)
            squares = torch.addcmul(squares, difference, difference)
        length = (squares + KNEE**2).sqrt()
        stiffness = self.mu / length
        gradient = stiffness.new_zeros((*stiffness.shape[:2], *padded.shape[2:]))
        for stencil, difference in zip(self.stencils, differences, strict=True):
            force = stiffness * difference
            for offset, factor in stencil.items():
                moved(gradient, offset).add_(force, alpha=factor)
        value = sample_sum(self.mu * squares / (length + KNEE))
        return value, fold(gradient, widths, self.boundary) / (2 * root)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        """In the root. Most differences lie around the knee."""
        laplacian = fourier.laplacian(self.spacing)
        return per_sample(sample_mean(self.mu), like) * (0.5 / KNEE) * laplacian * (1 + laplacian)

    def on_kernels(self, backend: Any) -> SmoothTerm | None:
        return backend.roughness(self) if hasattr(backend, "roughness") else None

    def needs_gradient(self) -> bool:
        return False


def _darkest_sky(image: Tensor, width: float) -> Tensor:
    """The least local mean near each pixel, smoothed."""
    small, large = math.ceil(0.4 * width), round(SKY_REACH * width)
    for reach, combine in ((small, torch.mean), (large, torch.amin), (large // 2, torch.mean)):
        for axis in range(2, image.ndim):
            widths = [(reach, reach)] + [(0, 0)] * (image.ndim - 1 - axis)
            image = combine(pad(image, widths, "symmetric").unfold(axis, 2 * reach + 1, 1), -1)  # type: ignore[operator]
    return image.clamp_min(0)
