"""What makes up a method, and the paper's five as presets."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..core.options import METHODS, require_choice
from ..core.tensor_tuples import Point
from ..quasi_newton.limited_memory import LimitedMemory
from ..quasi_newton.roots import RootFinder
from ..quasi_newton.update import MetricUpdate
from .inertia import InertiaRule, Nesterov

NAMES = METHODS[1:]
WEIGHTS = {"qn": 0.7, "iqn": 0.85, "rqn": 0.5}
"""The limited-memory term's weight. More gains little, and makes the iterates and gradients chaotic."""
RELAXATION = 1.8
SAFE_INERTIA = 0.2
"""Constant inertia converges below `sqrt(5) - 2` if the metric holds the Hessian (Lorenz and Pock)."""


@dataclass(frozen=True, kw_only=True)
class Projection:
    """The relaxation step of Algorithm 2. The defaults are the paper's.

    Args:
        factor: How far to go: 1 is the projection onto the separating half-space.
        weighted: Whether to project in the norm of the base metric's diagonal blocks, not the Euclidean one.
    """

    factor: float = 0.5
    weighted: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.factor < 2:
            raise ValueError(f"factor must lie between 0 and 2, got {self.factor}")


@dataclass(frozen=True, kw_only=True)
class Method:
    """Forward-backward splitting, and what is added to it.

    Args:
        inertia: A constant, `Nesterov()`, or a rule such as `SummableInertia()`: Algorithm 1.
        relaxation: A constant, or `Projection()`: Algorithm 2.
        metric: `LimitedMemory()` or `SR1()`.
        root: The root finder. Each metric has a default.
        root_tol: From the iteration count, the `|l|` at which a root search may stop. It should be summable.
        error: From the iteration count and the resolvent's output, an error to add to that output. That
            output, like a rule's last move, is a tuple `(x, *y)` with a batch axis.
        hessian_share: The multiple of the Hessian that the base metric must hold. Steps are given for a half,
            and the primal one is rescaled for any other. Algorithm 2 needs 1.
    """

    inertia: float | Nesterov | InertiaRule | None = None
    relaxation: float | Projection = 1.0
    metric: MetricUpdate | None = None
    root: RootFinder | None = None
    root_tol: Callable[[int], float] | None = None
    error: Callable[[int, Point], Point] | None = None
    hessian_share: float = 0.5

    def __post_init__(self) -> None:
        if isinstance(self.inertia, int | float) and not 0 <= self.inertia < 1:
            raise ValueError(f"a constant inertia must be at least 0 and below 1, got {self.inertia}")
        if not (isinstance(self.relaxation, Projection) or 0 < self.relaxation <= 2):
            raise ValueError(f"a constant relaxation must be above 0 and at most 2, got {self.relaxation}")
        if isinstance(self.inertia, Nesterov) and self.relaxation != 1:
            raise ValueError("Nesterov inertia cannot be combined with relaxation")
        if not self.hessian_share > 0:
            raise ValueError(f"hessian_share must be positive, got {self.hessian_share}")

    @property
    def name(self) -> str:
        """The short name of its kind. Only a method with a low-rank term is "qn", "iqn" or "rqn"."""
        if self.metric is None:
            return "ifbs" if self.inertia else "fbs"
        return "iqn" if self.inertia else "qn" if self.relaxation == 1 else "rqn"

    @property
    def is_stationary(self) -> bool:
        """Whether each step is the same map: a constant inertia or relaxation at most."""
        constants = isinstance(self.inertia, int | float | None) and isinstance(self.relaxation, int | float)
        return constants and self.metric is None and self.error is None

    def fading(self, half_life: float) -> "Method":
        """This method with a low-rank term that fades, if nothing else guards its convergence."""
        fading = getattr(self.metric, "fading", None)
        return self if fading is None else replace(self, metric=fading(half_life))

    def for_chosen_steps(self) -> "Method":
        """This method with the share of the Hessian that it needs to converge, for steps that we chose."""
        whole = getattr(self.metric, "joins_iterates", False) or isinstance(self.relaxation, Projection)
        least = 1.0 if whole or (self.inertia and not isinstance(self.inertia, Nesterov)) else 0.0
        if not isinstance(self.relaxation, Projection) and self.relaxation > 1:
            least = max(least, 0.5 / max(2 - self.relaxation, 0.05))
        return self if least <= self.hessian_share else replace(self, hessian_share=least)


def named_method(name: str, *, smooth: bool, known_slack: bool = True, is_gradient: bool = True) -> Method:
    """The defaults behind a name or "auto". `smooth` says whether there is a `B`, with curvature to learn."""
    require_choice("method", name, METHODS)
    adjustable = smooth and known_slack
    metric = LimitedMemory(weight=WEIGHTS[name]) if adjustable and name in WEIGHTS else None
    if name in ("fbs", "qn"):
        return Method(metric=metric)
    if name in ("rqn", "auto") and not smooth:
        # Algorithm 2 in the metric's own norm.
        return Method(relaxation=RELAXATION)
    if name == "rqn":
        return Method(relaxation=Projection(factor=1.0, weighted=True), metric=metric, hessian_share=1.0)
    if adjustable and is_gradient:
        return Method(inertia=Nesterov(), metric=metric)
    if name == "auto":
        return Method()
    return Method(inertia=SAFE_INERTIA, metric=metric, hessian_share=1.0)
