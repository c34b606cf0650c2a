"""The one loop. It alone reads convergence back to the host, now and then."""

import enum
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..checks import readable
from ..points import Point, select

S = TypeVar("S")


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class Status(enum.IntEnum):
    """Why a sample stopped."""

    CONVERGED = 0
    MAX_ITER = 1
    DIVERGED = 2
    PRECISION = 3
    """The tolerance lies below what the dtype can resolve."""


@dataclass(frozen=True)
class Solution:
    """A result. `status`, `iterations`, `residual` and `mu` hold one value per sample."""

    x: Any
    dual: Any
    status: Tensor
    iterations: Tensor
    residual: Tensor
    """What `tol` is compared with. For `deblur` and `denoise`, the estimated relative objective error."""
    mu: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED


class Progress(NamedTuple):
    """What a callback is told."""

    iteration: int
    residual: Tensor


class Report(NamedTuple):
    point: Point
    """What to return for a sample that stops here."""
    residual: Tensor
    wait: int | Tensor
    """Iterations until the next look, for all samples or for each."""
    stalled: Tensor | None = None
    """Samples whose residual is all rounding error."""


class Iteration(Protocol[S]):
    def advance(self, state: S, count: int) -> S:
        """Take `count` steps."""

    def inspect(self, state: S) -> Report: ...


class Outcome(NamedTuple):
    point: Point
    status: Tensor
    iterations: Tensor
    residual: Tensor


def run(
    iteration: Iteration[S],
    state: S,
    *,
    tol: float,
    max_iter: int,
    first_look: int = 1,
    callback: Callable[[Progress], object] | None = None,
) -> Outcome:
    """Iterate until every sample has stopped.

    A sample is judged only at the looks that it asked for, so it stops as it would alone.
    """
    count, due = 0, first_look if tol > 0 or callback else max_iter
    outcome: Outcome | None = None
    while True:
        target = min(due, max_iter)
        state, count = iteration.advance(state, target - count), target
        report = iteration.inspect(state)
        if callback is not None:
            callback(Progress(count, report.residual))
        seen = _judge(report, count, tol)
        if outcome is None:
            outcome, looks = seen, torch.full_like(seen.iterations, count)
        judged = looks == count
        stops = judged & ((seen.status != Status.MAX_ITER) | (count == max_iter))
        looks = torch.where(judged, (looks + report.wait).clamp_max(max_iter), looks)
        looks = looks.masked_fill(stops, max_iter + 1)
        if not readable(looks):
            if count < max_iter:
                raise ValueError("stopping by tolerance reads values, which this call cannot do: pass tol=0")
            return seen
        due, stopping = torch.stack([looks.min(), stops.sum()]).tolist()
        if stopping == len(stops):
            return seen
        if stopping:
            outcome = Outcome(select(stops, seen.point, outcome.point), *select(stops, seen[1:], outcome[1:]))
        if due > max_iter:
            return outcome


def check_limits(tol: float, max_iter: int) -> None:
    if not tol >= 0:
        raise ValueError(f"tol must not be negative or NaN, got {tol}")
    if not (max_iter >= 1 and max_iter % 1 == 0):
        raise ValueError(f"max_iter must be a whole number of at least 1, got {max_iter}")


def warn_unless_converged(status: Tensor, residual: Tensor, tol: float, stacklevel: int = 3) -> None:
    reasons = {
        Status.MAX_ITER: "ran out of iterations; raise max_iter or tol",
        Status.DIVERGED: "diverged; check the steps and the operator's adjoint",
        Status.PRECISION: "reached the limit of its precision; use float64 or raise tol",
    }
    if not readable(status):
        return
    for code, reason in reasons.items():
        failed = status == code
        if (tol > 0 or code == Status.DIVERGED) and failed.any():
            warnings.warn(
                f"{int(failed.sum())} of {failed.numel()} samples stopped at an error of "
                f"{float(residual[failed].max()):.1e}, above tol={tol:g}: the solver {reason}",
                ConvergenceWarning,
                stacklevel=stacklevel,
            )


def _judge(report: Report, count: int, tol: float) -> Outcome:
    residual = report.residual
    status = torch.full_like(residual, Status.MAX_ITER, dtype=torch.int64)
    if tol > 0:
        if report.stalled is not None:
            status = status.masked_fill(report.stalled, Status.PRECISION)
        status = status.masked_fill(residual <= tol, Status.CONVERGED)
    status = status.masked_fill(residual.isnan(), Status.DIVERGED)
    return Outcome(report.point, status, torch.full_like(status, count), residual)
