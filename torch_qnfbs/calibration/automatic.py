"""`mu="auto"`: the regulariser chooses its weight from what the data says."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.checks import as_real_tensor, readable, require
from ..core.options import require_positive
from ..core.tensor_tuples import per_sample
from ..formulations.maps import tensor_like
from ..formulations.observation import Observation
from ..functions.data_term import UsersFit
from ..functions.robust import RobustFit
from .any_operator import weigh_any
from .blur_weight import weigh_blur
from .held_out import held_out_weight, usual_weight
from .robust_weight import has_bounded_slope, weigh_robust
from .roughness_weight import weigh_roughness

LEVELS_PER_OCTAVE, MANTISSA = 32, 2**13


@dataclass(frozen=True)
class Weight:
    """The arguments of `deblur` that set mu."""

    mu: Any = "auto"
    smoothing: float = 1.0
    noise_level: Any = None

    def __post_init__(self) -> None:
        if self.is_automatic and self.mu != "auto":
            raise ValueError(f"mu must be 'auto', a number or a tensor, not {self.mu!r}")
        require_positive("smoothing", self.smoothing)
        if self.smoothing != 1 and not self.is_automatic:
            message = "smoothing is a factor on the automatic mu, so it has no effect on a given one"
            warnings.warn(message, stacklevel=4)

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.mu, str)

    @property
    def number(self) -> float | None:
        """The stated mu, if it is one number."""
        return float(self.mu) if isinstance(self.mu, int | float) else None

    def of_sample(self, index: int, count: int) -> "Weight":
        if self.noise_level is None:
            return self
        levels = _for_each(as_real_tensor(self.noise_level, "noise_level"), count)
        return replace(self, noise_level=levels[index % len(levels)])


@torch.no_grad()
def choose_mu(observation: Observation, weight: Weight, fused: bool) -> Tensor:
    """One mu for each sample, in the caller's units."""
    observation, guess = (
        replace(observation, fidelity=observation.fidelity.without_clipped()),
        observation.guess,
    )
    setting = observation.setting(per_sample(guess.new_zeros(len(guess)), guess))
    mu = observation.prior.automatic_mu(_Estimate(observation, fused, weight.noise_level), setting)
    # Rounded, so that the order of a sum, which changes with the batch and the threads, leaves no trace.
    mu = ((mu.log2() * LEVELS_PER_OCTAVE).round() / LEVELS_PER_OCTAVE).exp2()
    digits, exponent = torch.frexp(mu * observation.units.mu.flatten())  # the unit is such a sum too
    return weight.smoothing * (digits * MANTISSA).round() / MANTISSA * exponent.to(mu).exp2()


class _Estimate:
    """It looks at the data only when asked."""

    def __init__(self, observation: Observation, fused: bool, noise_level: Any) -> None:
        self.observation, self.fused, self.given = observation, fused, None
        if noise_level is not None:
            unit = observation.fidelity.unit.flatten()
            level = _for_each(tensor_like(noise_level, "noise_level", observation.guess), len(unit))
            require(level, lambda v: v.isfinite() & (v >= 0), "noise_level must be finite and not negative")
            self.given = (level / unit).clamp_min(1e-4)

    @property
    def noise(self) -> Tensor:
        return self._found[1] if self.given is None else self.given

    @property
    def variation_weight(self) -> Tensor:
        return self._found[0]

    @property
    def roughness_weight(self) -> Tensor:
        return weigh_roughness(self.observation, self.given, lambda: self.variation_weight)

    @property
    def held_out_weight(self) -> Tensor:
        found = held_out_weight(self.observation, self.given, self.fused)
        return usual_weight(self.observation, self.noise) if found is None else found

    @cached_property
    def _found(self) -> tuple[Tensor, Tensor]:
        """TV's mu and the noise's level. A user's data term is asked whether it is a robust one."""
        fit = self.observation.fidelity
        if isinstance(fit, RobustFit):
            return weigh_robust(self.observation, self.fused, self.given)
        robust = has_bounded_slope(fit) if isinstance(fit, UsersFit) else None
        if robust is None or (readable(robust) and not robust.any()):
            return self._for_least_squares()
        mu, noise = weigh_robust(self.observation, self.fused, self.given)
        if readable(robust) and robust.all():
            return mu, noise
        usual = self._for_least_squares()
        return mu.where(robust, usual[0]), noise.where(robust, usual[1])

    def _for_least_squares(self) -> tuple[Tensor, Tensor]:
        operator = self.observation.operator
        if operator.convolution is None or operator.sampled:
            return weigh_any(self.observation, self.given)
        return weigh_blur(self.observation, self.fused, self.given)


def _for_each(levels: Tensor, count: int) -> Tensor:
    if levels.numel() not in (1, count):
        raise ValueError(f"noise_level must be a number or one for each sample, not {levels.numel()} values")
    return levels.flatten()
