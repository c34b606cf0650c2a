"""The one loop. It alone reads convergence back to the host, now and then."""

import enum
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.tensor_tuples import Point, select
from ..quasi_newton.roots import ConvergenceWarning as ConvergenceWarning

S = TypeVar("S")


class Status(enum.IntEnum):
    """Why a sample stopped."""

    CONVERGED = 0
    MAX_ITER = 1
    DIVERGED = 2
    PRECISION = 3
    """The tolerance lies below what the dtype can resolve."""


@dataclass(frozen=True)
class Solution:
    """A result. `status`, `iterations` and `residual` hold one value per sample."""

    x: Any
    dual: Any
    status: Tensor
    iterations: Tensor
    residual: Tensor
    """What `tol` is compared with. For `deblur` and `denoise`, the estimated relative objective error."""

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
    wait: int
    """Iterations until the next look."""
    stalled: Tensor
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
    stragglers: int = 0,
    callback: Callable[[Progress], object] | None = None,
) -> Outcome:
    """Iterate until all samples but `stragglers` have stopped. Each keeps the result at which it did."""
    count, wait = 0, first_look if tol > 0 or callback else max_iter
    outcome: Outcome | None = None
    running: Iterable[bool] = itertools.repeat(True)
    while True:
        wait = min(wait, max_iter - count)
        state, count = iteration.advance(state, wait), count + wait
        report = iteration.inspect(state)
        if callback is not None:
            callback(Progress(count, report.residual))
        if count == max_iter:
            return _judge(report, count, tol, outcome)
        if not readable(report.residual):
            raise ValueError("stopping by tolerance reads values, which this call cannot do: pass tol=0")
        # NaN is not above anything.
        going = (report.residual > tol) > report.stalled if tol > 0 else ~report.residual.isnan()
        wait, left = report.wait, [old and new for old, new in zip(running, going.tolist(), strict=False)]
        if sum(left) <= stragglers:
            return _judge(report, count, tol, outcome)
        if not all(left) and (outcome is None or left != running):
            seen, running = _judge(report, count, tol, outcome), left
            # Copied, as a fused step overwrites its buffers.
            outcome = seen if outcome else seen._replace(point=tuple(block.clone() for block in seen.point))


def check_limits(tol: float, max_iter: int) -> None:
    if not tol >= 0:
        raise ValueError(f"tol must not be negative or NaN, got {tol}")
    if not (max_iter >= 1 and max_iter % 1 == 0):
        raise ValueError(f"max_iter must be a whole number of at least 1, got {max_iter}")


REASONS = {
    Status.MAX_ITER: "ran out of iterations; raise max_iter or tol",
    Status.DIVERGED: "diverged; check the steps and the operator's adjoint",
    Status.PRECISION: "reached the limit of its precision; use float64 or raise tol",
}


def warn_unless_converged(
    status: Tensor, residual: Tensor, tol: float, reasons: Mapping[Status, str] = REASONS
) -> None:
    if not readable(status):
        return
    codes = set(status.flatten().tolist())
    for code, reason in reasons.items():
        if code in codes and (tol > 0 or code == Status.DIVERGED):
            failed = status == code
            warnings.warn(
                f"{int(failed.sum())} of {failed.numel()} samples stopped at an error of "
                f"{float(residual[failed].max()):.1e}, above tol={tol:g}: the solver {reason}",
                ConvergenceWarning,
                stacklevel=3,
            )


def _judge(report: Report, count: int, tol: float, earlier: Outcome | None) -> Outcome:
    """Samples that had stopped `earlier` keep that outcome."""
    residual = report.residual
    status = torch.full_like(residual, Status.MAX_ITER, dtype=torch.int64)
    if tol > 0:
        status = status.masked_fill(report.stalled, Status.PRECISION)
        status = status.masked_fill(residual <= tol, Status.CONVERGED)
    status = status.masked_fill(residual.isnan(), Status.DIVERGED)
    seen = Outcome(report.point, status, torch.full_like(status, count), residual)
    if earlier is None:
        return seen
    running = earlier.status == Status.MAX_ITER
    return Outcome(select(running, seen.point, earlier.point), *select(running, seen[1:], earlier[1:]))
