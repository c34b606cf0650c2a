"""A problem whose regulariser has no weight yet. Calibration reads it, and any mu completes it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.checks import require
from ..core.options import Bounds, Model
from ..core.tensor_tuples import Scalar, per_sample, sample_mean
from ..functions.anchor import Anchor
from ..functions.camera import Photograph
from ..functions.fit import Fit
from ..operators import Gradient
from ..operators.pairs import to_pairs
from ..regularizers import Regularizer, Setting
from .maps import Frames
from .problem import Problem, Units
from .scaled_operator import ScaledOperator

LARGEST = 1e15


@dataclass(frozen=True)
class Observation:
    """The data, its operator and a first image, in the units of `Problem`."""

    operator: ScaledOperator
    fidelity: Fit
    guess: Tensor
    units: Units
    frames: Frames
    bounds: Bounds
    prior: Regularizer
    model: Model
    circular: bool
    points: Tensor | None = None
    edge_energy: Tensor | None = None
    floor: Tensor | None = None
    """These three come from calibration, and go to the prior's `Setting`."""
    step: int | None = None
    autocast: torch.dtype | None = None
    """These two come from the layer, and go there too."""

    @property
    def spacing(self) -> tuple[float, ...]:
        return Gradient(spacing=self.model.spacing).spacing_for(self.guess.ndim - 2)

    def problem(self, mu: Any, *, checked: bool = False) -> Problem:
        """For a mu: a number, one for each sample, or a map. Checking it reads the device."""
        fit, prior, units = self.fidelity, self.prior, self.units
        checked = checked or (isinstance(mu, int | float) and 0 <= mu <= LARGEST)
        mu = self.frames.read_weight(mu, "mu", self.guess, self.model.couple_channels, directions=True)
        if not checked:
            require(mu, lambda m: m.isfinite() & (m >= 0), "mu must be finite and not negative")
        setting = self.setting(_in_units(mu, per_sample(units.mu, mu)))
        low, high = (
            None
            if end is None
            else _in_units(end if units.offset is None else end - units.offset, units.image)
            for end in self.bounds
        )
        if prior.mu_is_noise_level and isinstance(fit, Photograph):
            fit = fit.for_noise_level(sample_mean(setting.mu))
        term = prior.term(setting)
        problem = Problem(
            self.operator, fit, term, None, low, high, units, self.frames, self.bounds, prior, setting
        )
        return problem if self.model.anchor is None else replace(problem, anchor=self._anchor(problem))

    def setting(self, mu: Tensor) -> Setting:
        operator = self.operator
        return Setting(
            mu=mu,
            guess=self.guess,
            unit=self.units.image,
            curvature=self.fidelity.curvature(),
            noise_gain=operator.noise_gain,
            spacing=self.spacing,
            circular=self.circular,
            coupled=self.model.couple_channels,
            is_complex=operator.is_complex,
            softness=self._softness(),
            kernel=None if operator.convolution is None or operator.sampled else operator.convolution.kernel,
            points=self.points,
            edge_energy=self.edge_energy,
            floor=self.floor,
            step=self.step,
            autocast=self.autocast,
            frame=tuple(self.frames.data[2:]) if self.frames.cropped else None,
            level_unit=per_sample(self.fidelity.unit, self.guess) / self.units.dual,
        )

    def _softness(self) -> Tensor | None:
        model = self.model
        if model.edge_weights is None:
            return None
        weights = self.frames.read_weight(
            model.edge_weights, "edge_weights", self.guess, model.couple_channels
        )
        require(weights, lambda w: w.isfinite() & (w > 0), "edge_weights must be positive and finite")
        return self.units.dual / self.units.image / weights.square()

    def _anchor(self, problem: Problem) -> Anchor:
        weight = self.frames.read_weight(self.model.anchor_weight, "anchor_weight", self.guess, coupled=False)
        require(weight, lambda w: w.isfinite() & (w >= 0), "anchor_weight must be finite and not negative")
        if self.frames.is_complex and weight.shape[1] > 1:
            weight = to_pairs(torch.complex(weight, weight))
        return Anchor(
            problem.from_caller(self.model.anchor, "anchor"), weight * self.units.image / self.units.dual
        )


def _in_units(value: Scalar, unit: Tensor) -> Tensor:
    """`value / unit`, with no overflow in its square or its gradient if the data is all but zero."""
    fixed = unit.detach()
    return (value / fixed).clamp(-LARGEST, LARGEST) * (fixed / unit)
