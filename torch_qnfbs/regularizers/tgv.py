"""Total generalised variation of second order, which keeps both edges and slopes."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.autodiff import linear
from ..core.tensor_tuples import Scalar, sample_sum
from ..operators import Gradient
from ..operators.fourier import Fourier, fast_size
from ..operators.maps import Maps
from ..operators.padding import pad
from .base import Regularizer, require_fitting_mu
from .hessian import SecondDifferences
from .lengths import Lengths
from .terms import Estimate, Setting, SmoothTerm

SECOND_ORDER = 2.0
"""The weight of the second order over that of the first, with lengths in pixels."""
WEIGHT = 1.0
"""The automatic mu, as a share of TV's: see scripts/fit_constants.py."""
STEP, SECOND_STEP = 0.7, 4.0
"""The first order's dual step over TV's, and the second order's over the first's."""


class TGV(Regularizer):
    """The least `sum |D x - w| + 2 sum |E w|` over all fields of slopes `w`.

    `E` is the symmetrised gradient. `E D` is the Hessian of "hessian", so an affine image costs nothing.
    """

    ignores_offset = True
    memory = 3.0

    def term(self, setting: Setting) -> "GeneralisedVariation":
        x, h, dims = setting.guess, setting.spacing, len(setting.spacing)
        require_fitting_mu(setting.mu, x.shape)
        gradient = Gradient("circular" if setting.circular else "neumann", spacing=h)
        second, weight, strain = SecondDifferences(setting), SECOND_ORDER * setting.pitch, []
        for row, (i, j) in enumerate((i - x.ndim, j - x.ndim) for i, j in second.pairs):
            # Each slope lies between two pixels, so it is differenced backwards along its own axis.
            if i == j:
                strain.append(Difference(row, i + dims, i, -1, -weight / h[i]))
            else:
                strain += [
                    Difference(row, a + dims, b, 1, weight / 2**0.5 / h[b]) for a, b in ((i, j), (j, i))
                ]
        inside = x.new_ones((dims, *x.shape[2:]))
        for axis in () if setting.circular else range(dims):
            inside[axis].select(axis, -1).zero_()
        rest = [(0, len(second.pairs) + 2 * dims)] + [(0, 0)] * dims
        fourier = Fourier([n if setting.circular else fast_size(n) for n in x.shape[2:]], x)
        return GeneralisedVariation(
            mu=setting.mu,
            maps=Maps(lambda x: pad(gradient(x), rest, "zeros"), lambda y: gradient.adjoint(y[:, :, :dims])),
            group=setting.group,
            gradient=gradient,
            strain=strain,
            masks=(inside, second.factors.sign()),
            fourier=fourier,
            slope_step=1 / (2 + SECOND_STEP * weight**2 * fourier.laplacian(h)),
        )

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return WEIGHT * estimate.variation_weight


class Difference(NamedTuple):
    """One term of a map between fields `(B, C, planes, *size)`: a plane's neighbour, less the plane."""

    target: int
    source: int
    axis: int
    """Counted from the end."""
    step: int
    weight: float

    def transposed(self) -> "Difference":
        return self._replace(target=self.source, source=self.target, step=-self.step)


@dataclass(frozen=True, kw_only=True)
class GeneralisedVariation(Lengths):
    """Primal-dual steps in `(x, w)`, in which the solver sees `x` alone.

    The dual block holds, along its third axis: the first order's dual variable, the second's, `w`, and a copy
    of the first. `conjugate_prox` takes the step in `w` too, for which it needs that copy. As
    `|D x - w|^2 <= 2 |D x|^2 + 2 |w|^2`, `x` and `w` each have a spectral metric of their own.
    """

    gradient: Gradient
    strain: list[Difference]
    """`E`, times the second order's weight."""
    masks: tuple[Tensor, Tensor]
    """For each order, zero where a difference would reach past the image."""
    fourier: Fourier
    slope_step: Tensor
    """The inverse of the metric of `w`, for a dual step of 1."""

    @property
    def has_exact_gap(self) -> bool:
        return False

    def blocks(self, y: Tensor) -> tuple[Tensor, ...]:
        dims = y.ndim - 3
        return y.split_with_sizes([dims, y.shape[2] - 3 * dims, dims, dims], 2)

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        ascended, second, w, first = self.blocks(v)
        force = self.fourier.forward(first - linear(self._strain_adjoint, self._strain, second))
        move = self.fourier.inverse_product(force, self.slope_step, w.shape[3:])
        ahead = torch.add(sigma * w, move, alpha=2)
        first = super().conjugate_prox(ascended.addcmul(ahead, self.masks[0], value=-1), sigma)
        second = second.add(linear(self._strain, self._strain_adjoint, ahead), alpha=SECOND_STEP)
        return torch.cat([first, super().conjugate_prox(second, sigma), w + move / sigma, first], 2)

    def measure(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """At the block's own `w`."""
        first, second, w, _ = self.blocks(y)
        p, q = self.gradient(x).addcmul(w, self.masks[0], value=-1), self._strain(w)
        value = self(p) + self(q)
        return value, value - sample_sum(p * first) - sample_sum(q * second)

    def feasible(self, y: Tensor) -> Tensor:
        return y * torch.cat([*self.masks, self.masks[0], self.masks[0]])

    def norm_bound(self, like: Tensor) -> Scalar:
        return 2**0.5 * self.gradient.norm_bound(like.shape)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return 2 * fourier.laplacian(self.gradient.spacing_for(like.ndim - 2))[None, None]

    def density(self, symbol: Tensor, fourier: Fourier) -> Scalar:
        spacing = self.gradient.spacing_for(len(fourier.grid))
        return 2 * sum(1 / h**2 for h in spacing) / len(spacing)

    def softened(self, sigma: Tensor) -> Tensor:
        return STEP * sigma

    def needs_gradient(self) -> bool:
        return False

    def as_smooth(self) -> SmoothTerm:
        raise ValueError(
            "regularizer='tgv' cannot take the smooth route, which this data term or sum needs: try 'hessian'"
        )

    def _strain(self, w: Tensor) -> Tensor:
        return _apply(self.strain, w).mul_(self.masks[1])

    def _strain_adjoint(self, q: Tensor) -> Tensor:
        return _apply([term.transposed() for term in self.strain], q * self.masks[1])


def _apply(terms: list[Difference], field: Tensor) -> Tensor:
    planes = field.unbind(2)
    sums: dict[int, Tensor] = {}
    for target, source, axis, step, weight in terms:
        change = planes[source].roll(-step, axis) - planes[source]
        sums[target] = sums[target].add(change, alpha=weight) if target in sums else weight * change
    return torch.stack([sums[target] for target in range(len(sums))], 2)
