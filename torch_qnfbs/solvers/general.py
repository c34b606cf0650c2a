"""`solve`: any monotone inclusion or saddle-point problem."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices import full_precision
from ..points import Point, dot, subtract
from ..quasi_newton.batching import Batching
from .inertia import Nesterov
from .loop import Progress, Report, Solution, check_limits, run, warn_unless_converged
from .methods import Method, named_method
from .problems import Inclusion, SaddlePoint
from .splitting import PrimalDual
from .step import State, init, step


class Iterate(NamedTuple):
    """What `solve` shows to a callback."""

    iteration: int
    residual: Tensor
    x: Tensor
    dual: Any


@dataclass(frozen=True)
class History:
    """One entry in each list for each look at the iterates."""

    iterations: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    """The time spent in steps so far, without the looks."""
    residuals: list[Tensor] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    """What the callback returned."""


@dataclass(frozen=True)
class Result(Solution):
    history: History | None = field(default=None, repr=False)


def solve(
    problem: Inclusion | SaddlePoint,
    x0: Any,
    dual0: Any = None,
    *,
    method: str | Method = "auto",
    tol: float = 1e-6,
    max_iter: int = 10_000,
    batched: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    history: bool = False,
    check_every: int | None = None,
) -> Result:
    """Solve a monotone inclusion `0 in Az + Bz`, or a saddle-point problem.

    Args:
        problem: An `Inclusion` or a `SaddlePoint`.
        x0: The starting point. It sets the shape, dtype and device.
        dual0: The starting dual variable of a saddle-point problem, zero by default.
        method: "fbs", "ifbs", "qn", "iqn", "rqn", "auto", or a `Method`.
        tol: Stop when a plain step would move the point by this fraction of its length (or of the first such
            move, if that is longer). This is not the objective's error, as `reconstruct`'s `tol` is: on an
            ill-conditioned problem that error can be hundreds of times larger. 0 runs exactly `max_iter`
            iterations.
        max_iter: Reaching it with `tol > 0` gives a `ConvergenceWarning`.
        batched: Whether the first axis of `x0` runs over separate problems, each with its own steps, metric
            and stop. Callables get and give tensors with that axis.
        callback: Called with an `Iterate` at each look.
        history: Whether to record each look, with what the callback returned.
        check_every: The iterations between looks, each of which costs one plain step. By default 1 with a
            callback or a history, and otherwise 10.
    """
    if not isinstance(problem, Inclusion | SaddlePoint):
        raise TypeError(f"problem must be an Inclusion or a SaddlePoint, not {type(problem).__name__}")
    check_limits(tol, max_iter)
    watched = history or callback is not None
    every = (1 if watched else 10) if check_every is None else check_every
    if not (isinstance(every, int) and every >= 1):
        raise ValueError(f"check_every must be a whole number of at least 1, got {every}")
    batching = Batching(batched)
    x = batching.tensor(x0, "x0")

    def unpack(z: Point) -> tuple[Tensor, Any]:
        x, *dual = (batching.drop(block) for block in z)
        if isinstance(problem, Inclusion):
            return x, None
        return x, tuple(dual) if problem.stacked else dual[0]

    def watch(progress: Progress) -> None:
        residual = batching.drop(progress.residual)
        value = callback and callback(Iterate(progress.iteration, residual, *unpack(iteration.seen)))
        if history:
            record.iterations.append(progress.iteration)
            record.seconds.append(iteration.seconds)
            record.residuals.append(residual)
            record.values.append(value)

    with full_precision(x.device):
        splitting, start, is_gradient = problem.set_up(x, dual0, batching)
        if not isinstance(method, Method):
            smooth, known_slack = splitting.gradient is not None, splitting.slack is not None
            method = named_method(method, smooth=smooth, known_slack=known_slack, is_gradient=is_gradient)
        elif not problem.has_steps:
            method = method.for_chosen_steps()
        iteration, record = _Iteration(splitting, method, start, every), History()
        state = init(splitting, method, start)
        outcome = run(
            iteration,
            state,
            tol=tol,
            max_iter=int(max_iter),
            first_look=every,
            callback=watch if watched else None,
        )
    warn_unless_converged(outcome.status, outcome.residual, tol)
    status, iterations, residual = (batching.drop(values) for values in outcome[1:])
    return Result(*unpack(outcome.point), status, iterations, residual, history=record if history else None)


class _Iteration:
    def __init__(self, splitting: PrimalDual, method: Method, start: Point, every: int) -> None:
        self.splitting, self.method, self.every = splitting, method, every
        self.seen, self.seconds = start, 0.0
        value = splitting.forward(start)
        _require_shapes(value, start, "operator or gradient")
        stepped = splitting.resolve(start, value)
        _require_shapes(stepped, start, "resolvent, prox or adjoint")
        self.first_move = self._length(subtract(start, stepped))

    def advance(self, state: State, count: int) -> State:
        began = time.perf_counter()
        for _ in range(count):
            state = step(self.splitting, self.method, state)
        self.seconds += time.perf_counter() - began
        return state

    def inspect(self, state: State) -> Report:
        z = state.estimate
        stepped = self.splitting.resolve(z, self.splitting.forward(z))
        size, precision = torch.maximum(self._length(z), self.first_move), torch.finfo(z[0].dtype)
        residual = self._length(subtract(z, stepped)) / size.clamp_min(precision.tiny)
        residual = torch.where(size.isfinite() & residual.isfinite(), residual, math.nan)
        # An average has lost the exact zeros and active bounds that a prox gives.
        self.seen = stepped if isinstance(self.method.inertia, Nesterov) else z
        return Report(self.seen, residual, self.every, stalled=residual < precision.eps)

    def _length(self, v: Point) -> Tensor:
        return dot(v, self.splitting.diagonal(v)).detach().sqrt()


def _require_shapes(given: Point, start: Point, source: str) -> None:
    for block, expected in zip(given, start, strict=False):
        if block.shape != expected.shape or block.dtype != expected.dtype:
            raise ValueError(
                f"the {source} must keep the shape and dtype of its point, but (with the batch axis) "
                f"{tuple(expected.shape)} {expected.dtype} became {tuple(block.shape)} {block.dtype}"
            )
