"""Solve a problem: choose the metric and the path, and run the loop."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import require_choice
from ..solvers.loop import Outcome, Progress, Report, run
from .formulation import Tuning
from .problem import Problem
from .steppers import Stepper, formulate, start_stepper

__all__ = ["Settings", "formulate", "minimise"]

METHODS = ("auto", "fbs", "ifbs", "qn", "iqn", "rqn")
METRICS = ("auto", "scalar", "spectral")


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    metric: str = "auto"
    tol: float = 1e-4
    max_iter: int = 5000
    fused: bool = True

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("metric", self.metric, METRICS)
        if not self.tol >= 0:
            raise ValueError(f"tol must not be negative or NaN, got {self.tol}")
        if not (self.max_iter >= 1 and self.max_iter % 1 == 0):
            raise ValueError(f"max_iter must be a whole number of at least 1, got {self.max_iter}")


def minimise(
    problem: Problem,
    settings: Settings,
    x: Tensor | None = None,
    dual: Tensor | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Outcome:
    """The outcome's point is the image and the regulariser's dual variable, in the problem's units."""
    stepper = start_stepper(problem, settings.method, settings.metric, settings.fused, x, dual)
    tol, max_iter = settings.tol, int(settings.max_iter)
    return run(_Trend(stepper), 0, tol=tol, max_iter=max_iter, first_look=4, callback=callback)


class _Trend:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.tuning = stepper, Tuning()
        self.values: list[Tensor] = []

    def advance(self, state: int, count: int) -> int:
        self.stepper.advance(count, self.tuning)
        return state + count

    def inspect(self, state: int) -> Report:
        x = self.stepper.image()
        value = self.stepper.form.problem.objective(x).detach()
        self.values.append(value)
        recent = torch.stack(self.values[-4:])
        floor = 1e-5 * x[0].numel()
        error = (recent.amax(0) - recent.amin(0)) / (value + floor) + (len(self.values) < 4)
        return Report((x, self.stepper.estimate[1]), error, max(2, state // 5))
