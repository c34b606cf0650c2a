"""`mu="auto"`: the regulariser chooses its weight from what the data says."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import require
from ..formulations.maps import tensor_like
from ..formulations.problem import Problem
from .any_operator import weigh_any
from .roughness_weight import weigh_roughness
from .weight import weigh_blur

LEVELS_PER_OCTAVE = 32


@torch.no_grad()
def choose_mu(problem: Problem, fused: bool, noise_level: Any = None) -> Tensor:
    """One mu per sample, in the problem's units."""
    mu = problem.prior.automatic_mu(_Estimate(problem, fused, noise_level), problem.setting)
    # Rounded, so that the order of a sum, which changes with the batch and the threads, leaves no trace.
    return ((mu.log2() * LEVELS_PER_OCTAVE).round() / LEVELS_PER_OCTAVE).exp2()


class _Estimate:
    """It looks at the data only when asked."""

    def __init__(self, problem: Problem, fused: bool, noise_level: Any) -> None:
        self.problem, self.fused, self.given = problem, fused, None
        if noise_level is not None:
            level, unit = (
                tensor_like(noise_level, "noise_level", problem.guess).flatten(),
                problem.fidelity.unit.flatten(),
            )
            require(level, lambda v: v.isfinite() & (v >= 0), "noise_level must be finite and not negative")
            if len(level) not in (1, len(unit)):
                raise ValueError(
                    f"noise_level must be a number or one for each sample, not {len(level)} values"
                )
            self.given = (level / unit).clamp_min(1e-4)

    @property
    def noise(self) -> Tensor:
        return self._found[1] if self.given is None else self.given

    @property
    def variation_weight(self) -> Tensor:
        return self._found[0]

    @property
    def roughness_weight(self) -> Tensor:
        return weigh_roughness(self.problem, self.given, lambda: self.variation_weight)

    @cached_property
    def _found(self) -> tuple[Tensor, Tensor]:
        operator = self.problem.operator
        if operator.convolution is None or operator.sampled:
            return weigh_any(self.problem, self.given)
        return weigh_blur(self.problem, self.fused, self.given)
