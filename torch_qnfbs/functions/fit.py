"""A data term bound to its data, in the problem's units: what it costs that a prediction `z` differs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.graphs import replayed
from ..core.options import Model
from ..core.tensor_tuples import Scalar, per_sample, sample_sum
from ..operators.maps import Maps

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Gives the value and the gradient."""


class Measurement(NamedTuple):
    """What a data term is told, in the caller's units."""

    data: Tensor
    """Zero where it is missing."""
    mask: Tensor | None
    """1 where a pixel was measured and 0 elsewhere, or `None` if all were."""
    weights: Tensor | None
    """Each pixel's factor, typically 1. It is zero where the mask is."""
    background: Tensor | None
    model: Model

    @property
    def clipped(self) -> Tensor | None:
        """Where a value only means "at least this", or `None` if none does."""
        if self.model.clipped_at is None:
            return None
        clipped = self.data >= self.model.clipped_at
        return None if readable(clipped) and not clipped.any() else clipped

    def spread(self, values: Tensor) -> Tensor:
        """Each sample's standard deviation, but at least a thousandth of its mean. It broadcasts.

        A calibrated unit takes its place, so that a part of a picture has the unit of the whole.
        """
        if self.model.unit is not None:
            return per_sample(self.model.unit, values)
        return _spread(values, self.mask if self.weights is None else self.weights)


@replayed
def _spread(values: Tensor, weights: Tensor | None) -> Tensor:
    flat = values.reshape(values.shape[0], -1)
    # The result does not depend on `peak`, which only keeps the squares in range.
    peak = torch.maximum(flat.detach().amax(1), -flat.detach().amin(1))
    flat = flat / torch.where(peak > 0, peak, 1)[:, None]

    def average(terms: Tensor) -> Tensor:
        if weights is None:
            return terms.mean(1)
        return (terms * weights.reshape(flat.shape)).sum(1) / sample_sum(weights)

    mean = average(flat)
    variance = average((flat - mean[:, None]).square()) + (1e-3 * mean).square()
    return per_sample(torch.where(peak > 0, peak * torch.where(peak > 0, variance, 1).sqrt(), 1), values)


class Formula(NamedTuple):
    """The branch of `fused.formulas.conjugate_prox` that stands in for a fit's, and its second argument."""

    kind: str
    second: Scalar = 0.0


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A weighted sum over pixels. Subclasses define the methods that start with `pixel`."""

    data: Tensor
    mask: Tensor | None
    weights: Tensor | None
    unit: Tensor
    """What 1 in `data` stands for, in the caller's units."""
    slope_unit: Tensor
    """The gradient's unit."""
    clipped: Tensor | None = None
    """Where the data only means "at least this", so that a larger prediction costs nothing."""

    @property
    def quadratic(self) -> bool:
        """Whether this is half the weighted sum of `(z - data)^2`."""
        return False

    @property
    def has_prox(self) -> bool:
        return True

    @property
    def curvature_bound(self) -> Scalar | None:
        """A bound on the second derivative at a pixel of weight 1, if there is one."""
        return None

    def curvature(self) -> Scalar:
        """The second derivative at a typical pixel, for each sample."""
        return 1.0

    def signal(self) -> Tensor:
        """What the operator should predict, and zero where nothing was measured."""
        return self.data

    def needs_gradient(self) -> bool:
        """Whether it has a parameter of its own that may need one."""
        return False

    def formula(self) -> Formula | None:
        return None

    def pixel_values(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def pixel_gradients(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def pixel_conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        raise NotImplementedError

    def pixel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        """By default at the subgradient that one more dual step reaches, where the conjugate is known."""
        slope = self.pixel_conjugate_prox(y + z, 1.0)
        near = y + z - slope
        return self.pixel_values(z) - self.pixel_values(near) - slope * (z - near)

    def __call__(self, z: Tensor) -> Tensor:
        return sample_sum(self.weighted(self.pixel_values(self.capped(z))))

    def gradient(self, z: Tensor) -> Tensor:
        return self.weighted(self.pixel_gradients(self.capped(z)))

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient, for terms that can share work between the two."""
        return self(z), self.gradient(z)

    def through(self, maps: Maps) -> Objective:
        """The term as a function of the image, for the smooth route. `maps` are the operator's."""

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            value, slope = self.evaluate(maps.forward(x))
            return value, maps.adjoint(slope)

        return evaluate

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        """The prox of `sigma` times the convex conjugate."""
        slope = self.pixel_conjugate_prox(self._unweighted(v), self._unweighted(sigma))
        return self.weighted(
            slope if self.clipped is None else slope.where(~self.clipped, slope.clamp_max(0))
        )

    def measure(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the Fenchel-Young gap, which is zero where `y` is the gradient at `z`."""
        capped, y = self.capped(z), self._unweighted(y)
        gaps = self.pixel_gaps(capped, y)
        return self(z), sample_sum(self.weighted(gaps if self.clipped is None else gaps + y * (capped - z)))

    def capped(self, z: Tensor) -> Tensor:
        """The prediction, but no more than the signal where that is clipped."""
        return z if self.clipped is None else z.where(~self.clipped, z.minimum(self.signal()))

    def without_clipped(self) -> "Fit":
        """The term with its clipped pixels missing, for calibration: they hold no noise."""
        if self.clipped is None:
            return self
        mask = torch.ones_like(self.data) if self.mask is None else self.mask
        kept = mask * ~self.clipped
        kept = kept.where(per_sample(sample_sum(self.weighted(kept)) > 0, kept), mask)
        weights = None if self.weights is None else self.weights * kept
        return replace(self, data=self.data * kept, mask=kept, weights=weights, clipped=None)

    def lipschitz(self) -> Scalar:
        """The gradient's Lipschitz constant, for each sample."""
        assert self.curvature_bound is not None
        return (
            self.curvature_bound
            if self.weights is None
            else self.curvature_bound * self.weights.flatten(1).amax(1)
        )

    def weighted(self, values: Tensor) -> Tensor:
        factor = self.mask if self.weights is None else self.weights
        return values if factor is None else values * factor

    def _unweighted(self, value: Any) -> Any:
        return value if self.weights is None else value / torch.where(self.weights > 1e-12, self.weights, 1)
