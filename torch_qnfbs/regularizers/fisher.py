"""Good's roughness, the Fisher information of the image: a convex prior for light that is counted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..core.tensor_tuples import sample_sum
from ..operators import Gradient
from ..operators.padding import pad
from .base import Regularizer, require_fitting_mu
from .terms import Estimate, Setting, SmoothTerm

POWER = 0.75
"""The power of the detail. Wiener's rule has 1, which sharpens bright spots too far."""
WIDTHS, REACH = (0.8, 2.5), 5
"""In pixels: the range of the detail filter's standard deviation, and its radius."""
LEAST_LIGHT = 8.0
"""In amplitudes of the detail: a lower limit on the smoothed data, which noise can take to zero."""


class Fisher(Regularizer):
    """`2 sum w |grad sqrt(x)|^2` for `x >= 0`, with `w = mu / (mu + detail)`. It is convex in `x`.

    `detail` is a fixed map, from the local power of the data at the scale of the PSF's core. As in Wiener's
    filter, the weight so falls where the signal stands above the noise. One weight for all would either blur
    a bead or sharpen the noise far from it. Each channel stands alone, and only the ratios of the spacing
    count.
    """

    degree = 1 - POWER
    # Light from further away arrives so blurred that nearer pixels can stand in for its source.
    margins: tuple[int, int, int] = (6, 8, 8)
    memory = 0.5

    def term(self, setting: Setting) -> "RootGradient":
        if setting.is_complex:
            raise ValueError("this regularizer is for light, which is real, but the image is complex")
        require_fitting_mu(setting.mu, setting.guess.shape)
        floor = setting.guess.new_zeros(()) if setting.floor is None else setting.floor
        light, detail = light_and_detail(setting.guess - floor, setting.kernel, setting.circular)
        return RootGradient(
            mu=setting.mu,
            floor=floor,
            light=light,
            detail=detail,
            spacing=tuple(h / min(setting.spacing) for h in setting.spacing),
            circular=setting.circular,
        )

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return estimate.held_out_weight


@dataclass(frozen=True, kw_only=True)
class RootGradient(SmoothTerm):
    """The term as a function of the image's root, in which it is a weighted sum of squared differences."""

    light: Tensor
    """A smooth, positive first image."""
    detail: Tensor
    spacing: tuple[float, ...]
    circular: bool
    backend: Any = None

    def weights(self) -> Tensor:
        return self.mu / (self.mu + self.detail)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` is the root here. Its sign is not part of the image, so it does not count."""
        if self.backend is not None:
            weights, factors = self._kernel_constants
            gradient, rows = torch.empty_like(weights), x.new_empty(weights.shape[:4], dtype=torch.float64)
            roots = x.contiguous().view(weights.shape)
            self.backend.root_gradient(roots, weights, gradient, rows, factors, self.circular)()
            return sample_sum(rows).to(x.dtype), gradient.view(x.shape)
        differences = Gradient("circular" if self.circular else "neumann", spacing=self.spacing)
        slopes = differences(x.abs())
        forces = self._edge_weights * slopes
        return sample_sum(forces * slopes) / 2, differences.adjoint(forces) * x.sign()

    def on_kernels(self, backend: Any) -> SmoothTerm | None:
        return replace(self, backend=backend) if len(self.spacing) > 1 else None

    def for_trial(self, image: Tensor) -> Self:
        return replace(super().for_trial(image), detail=image.square())

    def change_scale(self, variance: Tensor, steps: int) -> Tensor:
        """The change counts by the step, and more over few steps: haze is removed in fits and starts.

        A single plane is cheap, so it goes on until its brightest points have settled too.
        """
        return variance * steps**2 / (4 * max(6 / steps, 1) ** 2 if len(self.spacing) > 2 else 6e5)

    def needs_gradient(self) -> bool:
        return False

    @cached_property
    def _kernel_constants(self) -> tuple[Tensor, Tensor]:
        """The weights as volumes, and each axis's factor."""
        weights = self.weights().contiguous()
        factors = torch.stack([weights.new_full((), 2 / h**2) for h in (1, *self.spacing)[-3:]])
        return weights if weights.ndim == 5 else weights.unsqueeze(2), factors

    @cached_property
    def _edge_weights(self) -> Tensor:
        """Four times the mean weight of each difference's two pixels."""
        weights = 2 * self.weights()
        return torch.stack([weights + weights.roll(-1, axis) for axis in range(2, weights.ndim)], 2)


def light_and_detail(image: Tensor, kernel: Tensor | None, circular: bool = False) -> tuple[Tensor, Tensor]:
    """The smoothed image, and `(amplitude^2 / that) ** POWER` for the local amplitude of `(1 - G)^2 G image`.

    `G` is a Gaussian as wide as the PSF's core. The band leaves out smooth slopes, and most of the noise.
    """
    taps = [_gaussian(kernel, axis, image) for axis in range(2, image.ndim)]

    def smooth(x: Tensor) -> Tensor:
        for axis, line in enumerate(taps, 2):
            length = x.shape[axis]
            widths = [(REACH, REACH)] + [(0, 0)] * (x.ndim - 1 - axis)
            padded = pad(x, widths, "circular" if circular else "symmetric")
            x = padded.narrow(axis, 0, length) * line[0]
            for shift in range(1, len(line)):
                x = x.addcmul(padded.narrow(axis, shift, length), line[shift])
        return x

    once = smooth(image)
    twice = smooth(once)
    thrice = smooth(twice)
    amplitude = smooth(smooth((once - 2 * twice + thrice).abs()))
    light = thrice.maximum(LEAST_LIGHT * amplitude) + 1e-12
    return light, (amplitude.square() / light + 1e-20) ** POWER


def core_width(kernel: Tensor, axis: int) -> Tensor:
    """The standard deviation of each kernel's core along an axis. Squares hardly count a widefield cone."""
    profile = kernel.movedim(axis, 2).flatten(3).square().amax(3)
    return profile.sum(2) / profile.amax(2) / math.sqrt(math.pi)


def _gaussian(kernel: Tensor | None, axis: int, like: Tensor) -> Tensor:
    """`(taps, 1 or B, 1 or C, 1, ...)`: the Gaussian that is as wide as the kernel's core on this axis."""
    width = like.new_zeros((1, 1)) if kernel is None else core_width(kernel, axis)
    offsets = torch.arange(-REACH, REACH + 1, dtype=like.dtype, device=like.device)[:, None, None]
    taps = (-0.5 * (offsets / width.clamp(*WIDTHS)).square()).softmax(0)
    return taps.reshape(*taps.shape, *(1,) * (like.ndim - 2))
