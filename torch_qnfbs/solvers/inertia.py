"""Rules for the weight `alpha` of the inertial step `z + alpha (z - z_previous)`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from ..core.tensor_tuples import Point, Scalar, dot, safe_sqrt
from ..quasi_newton.low_rank import underflow_guard

InertiaRule = Callable[[int, Point], Scalar]
"""A function of the iteration count and the last move that gives the weight, for all samples or each."""


@dataclass(frozen=True, kw_only=True)
class SummableInertia:
    """The paper's `alpha = min(cap, scale / (k^power max(floor, d, d^2)))` for a last move of length `d`.

    With a finite cap or a positive floor it meets Theorem 1. The three experiments use `cap=inf`, `cap=1`,
    and `cap=inf, floor=1`.
    """

    scale: float = 10.0
    power: float = 1.1
    cap: float = 1.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.scale < math.inf and self.cap >= 0 and self.floor >= 0):
            raise ValueError(f"scale must be finite, and none of scale, cap and floor negative: {self}")
        if not self.power > 1:
            raise ValueError(f"power must be above 1 for the steps to be summable, got {self.power}")

    def __call__(self, iteration: int, move: Point) -> Scalar:
        squared = dot(move, move)
        size = torch.maximum(squared, safe_sqrt(squared)).clamp_min(max(self.floor, underflow_guard(squared)))
        return (self.scale / max(iteration, 1) ** self.power / size).clamp_max(self.cap)


@dataclass(frozen=True, kw_only=True)
class Nesterov:
    """Inertia `alpha = min(cap, k / (k + 3))` that stays stable on saddle points. `B` must be a gradient.

    The iterate is a running average of the resolvent's outputs, each with the share `1 - alpha`. `B` is taken
    at its inertial point, as in Algorithm 1, but the resolvent starts from its own last output. The metric
    then has to hold only that share of the Hessian, so the primal step grows. With `A = 0` this is
    Algorithm 1.
    """

    cap: float = 0.9

    def __post_init__(self) -> None:
        if not 0 <= self.cap < 1:
            raise ValueError(f"cap must be at least 0 and below 1, got {self.cap}")

    def share(self, iteration: int) -> float:
        return max(1 - self.cap, 3 / (iteration + 3))
