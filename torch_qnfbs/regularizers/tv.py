"""Total variation, and its infimal convolution with a quadratic."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ..core.tensor_tuples import Scalar, per_sample, sample_mean
from ..functions import TotalVariation
from ..operators import Gradient
from ..operators.fourier import Fourier
from ..operators.maps import Maps
from ..operators.padding import pad
from .base import Regularizer
from .lengths import Lengths
from .terms import Estimate, Setting, Term


class TV(Regularizer):
    """The sum over pixels of the gradient's length. With a mu for each direction, of each difference's."""

    ignores_offset = True

    def term(self, setting: Setting) -> "Variation":
        gradient = Gradient("circular" if setting.circular else "neumann", spacing=setting.spacing)
        return variation(setting.mu, gradient, setting.group)

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return estimate.variation_weight


class StatedTV(TV):
    """The value of a `TotalVariation` module, with its own border, and its spacing if it has one."""

    def __init__(self, module: TotalVariation) -> None:
        super().__init__()
        self.module = module

    def term(self, setting: Setting) -> Lengths:  # type: ignore[override]
        setting, boundary = self._own(setting), self.module.gradient.boundary
        term = variation(setting.mu, Gradient(boundary, spacing=setting.spacing), setting.group)
        # Differences that wrap around the image, and not around the metric's grid, have another symbol.
        wraps_early = boundary == "circular" and not setting.circular
        return Lengths(mu=term.mu, maps=term.maps, group=term.group) if wraps_early else term

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return estimate.variation_weight * self._own(setting).pitch / setting.pitch

    def _own(self, setting: Setting) -> Setting:
        gradient, dims = self.module.gradient, len(setting.spacing)
        spacing = gradient.spacing_for(dims) if gradient.spacing else setting.spacing
        return replace(setting, spacing=spacing, coupled=setting.coupled and 1 in self.module.dim)


class InfimalConvolution(TV):
    """Quadratic in gradients below `mu / W^2` and TV above, which keeps gentle slopes."""

    def term(self, setting: Setting) -> "Variation":
        softness = setting.softness
        if softness is None:
            softness = find_edge_weights(setting.guess, setting.edge_energy) ** -2
        return replace(super().term(setting), softness=softness)


class NoPrior(TV):
    """No regulariser, whatever mu is. It is TV of weight zero, so that its steps have fused kernels."""

    def term(self, setting: Setting) -> "Variation":
        return super().term(setting).scaled(0.0)

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return setting.guess.new_zeros(len(setting.guess))


@dataclass(frozen=True, kw_only=True)
class Variation(Lengths):
    gradient: Gradient

    def zero_dual(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand(*x.shape[:2], x.ndim - 2, *x.shape[2:])

    def feasible(self, y: Tensor) -> Tensor:
        return self.within_image(super().feasible(y))

    def within_image(self, y: Tensor) -> Tensor:
        """A copy without the differences past the image's end, which the kernels would never shed."""
        y = y.clone(memory_format=torch.contiguous_format)
        if self.gradient.boundary == "neumann":
            for axis in range(y.shape[2]):
                y.select(2, axis).select(2 + axis, -1).zero_()
        return y

    def norm_bound(self, like: Tensor) -> Scalar:
        return self.gradient.norm_bound(like.shape)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return fourier.laplacian(self.gradient.spacing_for(like.ndim - 2))

    def density(self, symbol: Tensor, fourier: Fourier) -> Scalar:
        spacing = self.gradient.spacing_for(len(fourier.grid))
        return sum(1 / h**2 for h in spacing) / len(spacing)

    def needs_gradient(self) -> bool:
        return self.softness is not None and self.softness.requires_grad


def fusable_variation(term: Term) -> Variation | None:
    """The term, if it is TV in the form that has fused kernels: with one mu for all directions."""
    is_plain = isinstance(term, Variation) and term.mu.ndim <= len(term.gradient.spacing or ()) + 2
    return cast(Variation, term) if is_plain else None


def variation(mu: Tensor, gradient: Gradient, group: int | None = None) -> Variation:
    return Variation(mu=mu, maps=Maps(gradient, gradient.adjoint), gradient=gradient, group=group)


def find_edge_weights(x: Tensor, typical: Tensor | None = None) -> Tensor:
    """Weights `W` for the infimal convolution: `W^2` falls from 1 in flat regions to 1/6 on edges.

    An edge is where `edge_energy` is well above `typical`, which is by default its mean.
    """
    energy = edge_energy(x)
    typical = per_sample(sample_mean(energy) if typical is None else typical, energy) + 1e-12
    return (1 / 6 + 5 / 6 * torch.exp(-energy / typical)).sqrt()


def edge_energy(x: Tensor) -> Tensor:
    """The squared gradient of a slightly smoothed image, summed over its channels."""
    for axis in range(2, x.ndim):
        n = x.shape[axis]
        wide = pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1 - axis), "replicate")
        x = 0.5 * x + 0.25 * (wide.narrow(axis, 0, n) + wide.narrow(axis, 2, n))
    return Gradient()(x).square().sum((1, 2)).unsqueeze(1)
