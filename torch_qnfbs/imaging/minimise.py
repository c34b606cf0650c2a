"""Solve a problem: choose the metric and the path, and run the loop."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import require_choice
from ..operators import Blur
from ..solvers.loop import Outcome, Progress, Report, run
from ..solvers.step import State, init, step
from .formulation import Formulation, Tuning
from .problem import Problem
from .scalar import ScalarSteps
from .spectral import Spectral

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


def formulate(problem: Problem, metric: str) -> Formulation:
    spectral = metric == "spectral" or (metric == "auto" and isinstance(problem.operator, Blur))
    return Spectral(problem) if spectral else ScalarSteps(problem)


def minimise(
    problem: Problem,
    settings: Settings,
    x: Tensor | None = None,
    dual: Tensor | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Outcome:
    """The outcome's point is the image and the regulariser's dual variable, in the problem's units."""
    form = formulate(problem, settings.metric)
    iteration = _Plain(form, settings.method)
    state = init(iteration.splitting, iteration.method, form.start(problem.guess if x is None else x, dual))
    return run(
        iteration, state, tol=settings.tol, max_iter=int(settings.max_iter), first_look=4, callback=callback
    )


class _Plain:
    def __init__(self, form: Formulation, method: str) -> None:
        self.form, self.splitting, self.method = form, form.splitting(Tuning()), form.method(method)
        self.values: list[Tensor] = []

    def advance(self, state: State, count: int) -> State:
        for _ in range(count):
            state = step(self.splitting, self.method, state)
        return state

    def inspect(self, state: State) -> Report:
        x = self.form.image(state.estimate)
        value = self.form.problem.objective(x).detach()
        self.values.append(value)
        recent = torch.stack(self.values[-4:])
        floor = 1e-5 * x[0].numel()
        error = (recent.amax(0) - recent.amin(0)) / (value + floor) + (len(self.values) < 4)
        return Report((x, state.estimate[1]), error, max(2, state.iteration // 5))
