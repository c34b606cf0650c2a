"""Total generalised variation of second order, which keeps both edges and slopes."""

from dataclasses import dataclass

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
        x, dims = setting.guess, len(setting.spacing)
        require_fitting_mu(setting.mu, x.shape)
        gradient = Gradient("circular" if setting.circular else "neumann", spacing=setting.spacing)
        strain, weight = _SymmetrisedGradient(setting), SECOND_ORDER * setting.pitch
        rest = [(0, len(strain.pairs) + 2 * dims)] + [(0, 0)] * dims
        fourier = Fourier([n if setting.circular else fast_size(n) for n in x.shape[2:]], x)
        return GeneralisedVariation(
            mu=setting.mu,
            maps=Maps(lambda x: pad(gradient(x), rest, "zeros"), lambda y: gradient.adjoint(y[:, :, :dims])),
            group=setting.group,
            gradient=gradient,
            strain=Maps(
                lambda w: linear(strain.forward, strain.adjoint, w),
                lambda q: linear(strain.adjoint, strain.forward, q),
            ),
            fourier=fourier,
            slope_step=1 / (2 + SECOND_STEP * weight**2 * fourier.laplacian(setting.spacing)),
        )

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        return WEIGHT * estimate.variation_weight


@dataclass(frozen=True, kw_only=True)
class GeneralisedVariation(Lengths):
    """Primal-dual steps in `(x, w)`, in which the solver sees `x` alone.

    The dual block holds, along its third axis: the first order's dual variable, the second's, `w`, and a copy
    of the first. `conjugate_prox` takes the step in `w` too, for which it needs that copy. As
    `|D x - w|^2 <= 2 |D x|^2 + 2 |w|^2`, `x` and `w` each have a spectral metric of their own.
    """

    gradient: Gradient
    strain: Maps
    """`E`, times the second order's weight."""
    fourier: Fourier
    slope_step: Tensor
    """The inverse of the metric of `w`, for a dual step of 1."""

    @property
    def has_exact_gap(self) -> bool:
        return False

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        ascended, second, w, first = self._blocks(v)
        force = self.fourier.forward(first - self.strain.adjoint(second))
        move = self.fourier.inverse_product(force, self.slope_step, w.shape[3:])
        ahead = torch.add(sigma * w, move, alpha=2)
        first = super().conjugate_prox(ascended - ahead, sigma)
        second = super().conjugate_prox(second.add(self.strain.forward(ahead), alpha=SECOND_STEP), sigma)
        return torch.cat([first, second, w + move / sigma, first], 2)

    def measure(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """At the block's own `w`."""
        first, second, w, _ = self._blocks(y)
        p, q = self.gradient(x) - w, self.strain.forward(w)
        value = self(p) + self(q)
        return value, value - sample_sum(p * first) - sample_sum(q * second)

    def feasible(self, y: Tensor) -> Tensor:
        return y

    def norm_bound(self, like: Tensor) -> Scalar:
        return 2**0.5 * self.gradient.norm_bound(like.shape)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return 2 * fourier.laplacian(self.gradient.spacing_for(like.ndim - 2))[None, None]

    def softened(self, sigma: Tensor) -> Tensor:
        return STEP * sigma

    def needs_gradient(self) -> bool:
        return False

    def as_smooth(self) -> SmoothTerm:
        raise ValueError(
            "regularizer='tgv' cannot take the smooth route, which this data term or sum needs: try 'hessian'"
        )

    def _blocks(self, y: Tensor) -> tuple[Tensor, ...]:
        dims = y.ndim - 3
        return y.split_with_sizes([dims, y.shape[2] - 3 * dims, dims, dims], 2)


class _SymmetrisedGradient:
    """Each slope lies between two pixels, so it is differenced backwards along its own axis."""

    def __init__(self, setting: Setting) -> None:
        second, h = SecondDifferences(setting), setting.spacing
        self.pairs, weight = second.pairs, SECOND_ORDER * setting.pitch
        self.shares = [h[j - 2] / h[i - 2] for i, j in self.pairs]
        scales = [weight * h[i - 2] * (1 if i == j else 0.5) for i, j in self.pairs]
        self.factors = torch.stack([scale * f for scale, f in zip(scales, second.factors, strict=True)])

    def forward(self, w: Tensor) -> Tensor:
        slopes, rows = dict(enumerate(w.unbind(2), 2)), []
        for (i, j), share in zip(self.pairs, self.shares, strict=True):
            a, b = slopes[i], slopes[j]
            rows.append(
                a - a.roll(1, i) if i == j else (a.roll(-1, j) - a).add(b.roll(-1, i) - b, alpha=share)
            )
        return torch.stack(rows, 2).mul_(self.factors)

    def adjoint(self, q: Tensor) -> Tensor:
        rows = dict(zip(self.pairs, (q * self.factors).unbind(2), strict=True))
        slopes = {i: row - row.roll(-1, i) for (i, j), row in rows.items() if i == j}
        for ((i, j), row), share in zip(rows.items(), self.shares, strict=True):
            if i != j:
                slopes[i] = slopes[i] + row.roll(1, j) - row
                slopes[j] = slopes[j].add(row.roll(1, i) - row, alpha=share)
        return torch.stack(list(slopes.values()), 2)
