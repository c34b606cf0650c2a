"""An experiment's settings, as its TOML file gives them."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..core.checks import require_choice
from ..io.toml import read_settings
from ..quasi_newton import SR1, Bisection, Newton, NewtonBisection
from ..quasi_newton.roots import RootFinder
from ..solvers import Method, Projection, SummableInertia

ROOT_FINDERS: dict[str, RootFinder] = {
    "newton": Newton(),
    "bisection": Bisection(),
    "hybrid": NewtonBisection(),
}


@dataclass(frozen=True, kw_only=True)
class Config:
    title: str
    picture: str
    size: int
    peak: float = 1.0
    """The picture's white. `noise` and `start` are in the same units."""
    blur: float = 0.0
    """The width of a Gaussian kernel, with symmetric borders. At 0 the task is denoising."""
    noise: float
    start: float = 1.0
    mu: float
    regularizer: str = "tv"
    bounds: tuple[float, float] | None = None
    tau: float
    sigma: float
    iterations: int
    root: str = "hybrid"
    sr1: dict[str, Any] = field(default_factory=dict)
    inertia: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("regularizer", self.regularizer, ("tv", "infconv"))
        require_choice("root", self.root, ROOT_FINDERS)
        for name in ("size", "iterations"):
            if not (isinstance(getattr(self, name), int) and getattr(self, name) >= 1):
                raise ValueError(f"{name} must be a whole number of at least 1, not {getattr(self, name)!r}")
        for name in ("peak", "mu", "tau", "sigma"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
        self.methods()

    def methods(self) -> dict[str, Method]:
        """The paper's table."""
        metric, root, inertia = SR1(**self.sr1), ROOT_FINDERS[self.root], SummableInertia(**self.inertia)
        return {
            "FBS": Method(),
            "IFBS": Method(inertia=inertia),
            "QN-FBS": Method(metric=metric, root=root),
            "RQN-FBS": Method(metric=metric, root=root, relaxation=Projection()),
            "IQN-FBS": Method(metric=metric, root=root, inertia=inertia),
        }


def read_config(path: Path, **overrides: Any) -> Config:
    try:
        return Config(**read_settings(path, [entry.name for entry in fields(Config)]) | overrides)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
