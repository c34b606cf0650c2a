"""The paper's zero-memory SR1 metric."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from ..core.checks import require_choice
from ..core.tensor_tuples import Point, dot, safe_sqrt, scale, subtract
from .low_rank import LowRank, underflow_guard
from .roots import NewtonBisection, RootFinder
from .update import Memory, Model

SKIP_BELOW = 1e-6
"""The cosine between `y - M0 s` and `s` under which there is no update."""


@dataclass(frozen=True, kw_only=True)
class SR1:
    """`M = M0 + sign gamma u u^T`, with `u = (y - M0 s) / sqrt(|<y - M0 s, s>|)` and that product's sign.

    `s` is the last move and `y` the change in `B` over it. The weight is `gamma = min(weight, norm /
    ||u||^2)`, and the secant equation `M s = y` holds at `gamma = 1`. Nothing guards convergence.

    Args:
        weight: The largest `gamma`. Below 1, the metric is positive definite for any monotone `B`.
        norm: The largest norm of the term: a number, or a function of the iteration.
        block: "full", or "primal" to take `s`, `y` and `u` on the primal block alone.
        half_life: The iteration by which `gamma` has halved. It goes on to fall as `1 / k^2`, and so is
            summable, as the paper's convergence theorem asks. By default it never falls in `solve`. The
            imaging calls, which would not converge then, choose one.
    """

    weight: float = 0.8
    norm: float | Callable[[int], float] = math.inf
    block: str = "full"
    half_life: float | None = None
    joins_iterates = True
    """The paper's secants join iterates, not inertial points, and take the whole Hessian out of `M0`."""

    def __post_init__(self) -> None:
        require_choice("block", self.block, ("full", "primal"))
        if not (self.weight >= 0 and (callable(self.norm) or self.norm >= 0)):
            raise ValueError(
                f"weight and norm must not be negative or NaN, got {self.weight} and {self.norm}"
            )
        if self.weight == self.norm == math.inf:
            raise ValueError("weight or norm must be finite")
        if not (self.half_life is None or self.half_life > 0):
            raise ValueError(f"half_life must be positive, not {self.half_life}")

    @classmethod
    def for_relaxation(cls, *, cocoercivity: float, margin: float, metric_norm: float) -> "SR1":
        """The constant weight that meets Assumption 2, if `1/cocoercivity + margin <= M0 <= metric_norm`."""
        _require_positive(cocoercivity=cocoercivity, margin=margin, metric_norm=metric_norm)
        return cls(weight=0.99 * (margin / (1 / cocoercivity + metric_norm)) ** 2)

    @classmethod
    def for_inertia(cls, *, cocoercivity: float, margin: float, eta: Callable[[int], float]) -> "SR1":
        """The weights that meet Assumption 1, if `M0 >= 1/cocoercivity + margin`.

        `eta` must be summable and must not rise. Its values are cut to the bound that the lemma needs.
        """
        _require_positive(cocoercivity=cocoercivity, margin=margin)
        kappa = (1 + 1 / (1 + cocoercivity * margin)) / 2
        floor = 1 / cocoercivity + margin
        return cls(weight=math.inf, norm=lambda k: kappa * min(eta(k), 1 / kappa - 1) * floor)

    @property
    def root(self) -> RootFinder:
        return NewtonBisection()

    def fading(self, half_life: float) -> "SR1":
        """This update with a term that fades, unless the caller has chosen otherwise."""
        return self if self.half_life else replace(self, half_life=half_life)

    def start(self, model: Model, z: Point) -> Memory:
        return Memory(z, model.forward(z))

    def update(
        self, model: Model, memory: Memory, iteration: int, z: Point, value: Point
    ) -> tuple[LowRank | None, Memory]:
        if iteration == 0:
            return None, Memory(z, value)
        blocks = 1 if self.block == "primal" else len(z)
        move = subtract(z[:blocks], memory.point[:blocks])
        residual = subtract(subtract(value, memory.value), model.metric(move))[:blocks]
        product, squared = dot(residual, move), dot(residual, residual)
        guard = underflow_guard(product)
        usable = product.abs() > SKIP_BELOW * squared.sqrt() * dot(move, move).sqrt() + guard
        norm = self.norm(iteration) if callable(self.norm) else self.norm
        bounds = [(self.weight, product.abs()), (norm, squared)]
        factors = [bound / (size + guard) for bound, size in bounds if bound < math.inf]
        factor = torch.where(usable, torch.stack(factors).amin(0), 0)
        factor = factor / (1 + (iteration / self.half_life) ** 2) if self.half_life else factor
        columns = tuple(u.unsqueeze(1) for u in scale(safe_sqrt(factor), residual))
        return LowRank(columns, product.sign()), Memory(z, value)


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")
