"""A prior for light that is counted in photons: it keeps smooth shapes, thin lines and points."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.tensor_tuples import per_sample, sample_mean, sample_sum
from ..operators.fourier import Fourier
from ..operators.padding import crop, fold, pad
from .base import Regularizer, require_fitting_mu
from .root_potential import potential
from .terms import Estimate, Setting, SmoothTerm

KNEE = 0.2
"""Differences of the root below this cost their square."""
GLOW = 0.2
"""Added under the root, or spots would shrink. The unit of both is set by the data's spread."""
ISOTROPY = 0.01
"""The share of the differences that counts for every direction."""
SLOPE = 0.6
"""The factor on the gradient, beside the Hessian. More would flatten the tops of blobs."""
FIRMNESS = 0.25
"""The weight of the plain squares, without which blobs would draw together into points."""
STIFFNESS = 1.0
"""The typical curvature in the root, over mu."""
SKY_REACH = 2.0
"""How far from a pixel its sky is sought, in widths of the PSF."""

Stencil = dict[tuple[int, ...], float]
"""The factor on each neighbour, by its offset."""


class Roughness(Regularizer):
    """`sum det(J)^(1/8) + firmness trace(J)` for `x >= 0`, where `J` tells how the image varies.

    With the gradient `g` and the Hessian `H` of `sqrt(x + glow)`, `J = g g^T + H^2`, plus a little of the
    identity. Its determinant is small where the image varies in one or two directions only, so membranes and
    filaments are smoothed along their length and hardly across. Photon noise is equally strong everywhere in
    the root, so bright and dim parts are smoothed alike for their noise. Each channel stands alone, and only
    the ratios of the spacing count.
    """

    degree = 3 / 8
    # Light from further away arrives so blurred that nearer pixels can stand in for its source.
    margins: tuple[int, int, int] = (6, 8, 8)

    def term(self, setting: Setting) -> "RootCurvature":
        if setting.is_complex:
            raise ValueError("this regularizer is for light, which is real, but the image is complex")
        if len(setting.spacing) > 3:
            raise ValueError(f"this regularizer takes up to 3 spatial axes, not {len(setting.spacing)}")
        require_fitting_mu(setting.mu, setting.guess.shape)
        spacing = tuple(h / min(setting.spacing) for h in setting.spacing)
        boundary = "circular" if setting.circular else "replicate"
        return RootCurvature(
            mu=setting.mu,
            floor=self.floor(setting),
            firmness=per_sample(FIRMNESS * (1 - self.points(setting)) ** 2, setting.guess),
            spacing=spacing,
            boundary=boundary,
        )

    def floor(self, setting: Setting) -> Tensor:
        return setting.guess.new_zeros(())

    def points(self, setting: Setting) -> Tensor:
        """From 0 to 1, for each sample: how freely its light may draw together into points."""
        return setting.guess.new_zeros(len(setting.guess)) if setting.points is None else setting.points

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return estimate.roughness_weight


class Starlight(Roughness):
    """Roughness that lets stars become points. No pixel is darker than the darkest sky around it, so that
    they get no dark rings."""

    def points(self, setting: Setting) -> Tensor:
        return setting.guess.new_ones(len(setting.guess))

    def floor(self, setting: Setting) -> Tensor:
        guess, dims = setting.guess.detach(), len(setting.spacing)
        # A Gaussian's full width at half maximum, from the share of white noise that it lets through.
        widths = (
            (0.66 * setting.noise_gain().detach().flatten() ** (-1 / dims)).clamp(2, 32).expand(len(guess))
        )
        sizes = widths.tolist() if readable(widths) else [4.0] * len(guess)
        return torch.cat([_darkest_sky(*pair) for pair in zip(guess.split(1), sizes, strict=True)])


@dataclass(frozen=True, kw_only=True)
class RootCurvature(SmoothTerm):
    firmness: Tensor
    spacing: tuple[float, ...]
    boundary: str

    @cached_property
    def stencils(self) -> list[Stencil]:
        """The differences that `potential` takes. An image is a volume whose planes are all the same."""
        h, axes = self.spacing, range(-len(self.spacing), 0)

        def stencil(factor: float, *taps: tuple[dict[int, int], int]) -> Stencil:
            return {tuple(offset.get(axis, 0) for axis in axes): factor * sign for offset, sign in taps}

        found: dict[tuple[int, ...], Stencil] = {}
        found |= {(i,): stencil(SLOPE / (2 * h[i]), ({i: 1}, 1), ({i: -1}, -1)) for i in axes}
        found |= {(i, i): stencil(1 / h[i] ** 2, ({i: 1}, 1), ({}, -2), ({i: -1}, 1)) for i in axes}
        for i, j in itertools.combinations(axes, 2):
            corners = [({i: a, j: b}, a * b) for a in (1, -1) for b in (1, -1)]
            found[i, j] = stencil(0.25 / (h[i] * h[j]), *corners)
        z, y, x = -3, -2, -1
        return [
            found.get(key, {}) for key in ((z,), (y,), (x,), (z, z), (y, y), (x, x), (z, y), (z, x), (y, x))
        ]

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        root, widths = (x.clamp_min(0) + GLOW).sqrt(), [(1, 1)] * len(self.spacing)
        padded = pad(root, widths, self.boundary)

        def moved(image: Tensor, offset: tuple[int, ...]) -> Tensor:
            return crop(image, x.shape[2:], [1 + step for step in offset])

        def difference(stencil: Stencil) -> Tensor:
            total = torch.zeros_like(root) if stencil else root.new_zeros(())
            for offset, factor in stencil.items():
                total.add_(moved(padded, offset), alpha=factor)
            return total

        value, forces = potential(
            tuple(map(difference, self.stencils)), self.mu, KNEE, ISOTROPY, self.firmness
        )
        gradient = value.new_zeros((*value.shape[:2], *padded.shape[2:]))
        for stencil, force in zip(self.stencils, forces, strict=True):
            for offset, factor in stencil.items():
                moved(gradient, offset).add_(force, alpha=factor)
        return sample_sum(value), fold(gradient, widths, self.boundary) / root

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        laplacian = fourier.laplacian(self.spacing)
        return per_sample(sample_mean(self.mu), like) * STIFFNESS * laplacian * (1 + laplacian)

    @property
    def points(self) -> Tensor:
        """From 0 to 1, for each sample: how much of the firmness is gone."""
        return 1 - self.firmness.flatten() / FIRMNESS

    def change_scale(self, variance: Tensor, steps: int) -> Tensor:
        """Point sources converge in plateaus, so the tolerance is up to 20 times tighter."""
        return 2.5 * 0.05**self.points * variance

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
