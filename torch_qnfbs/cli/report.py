"""What happened to each file: its figures and its closing line."""

import statistics
from collections.abc import Sequence
from typing import Any

from ..imaging.restore import Restoration
from ..solvers import Status

Record = dict[str, Any]

ENDINGS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "not converged (raise --max-iter or --tol)",
    Status.DIVERGED: "not converged (diverged)",
    Status.PRECISION: "not converged (--tol is below the data's precision)",
}


def summarise(solutions: Sequence[Restoration]) -> Record:
    """Of several scenes, pages or channels: the median mu, and the worst of the rest."""
    mus = [float(f"{mu:.7g}") for solution in solutions for mu in solution.mu.tolist()]
    return {
        "mu": statistics.median(mus),
        "mu_by_page": mus,
        "iterations": max(int(solution.iterations.max()) for solution in solutions),
        "converged": all(solution.converged.all() for solution in solutions),
        "stopped": Status(max(int(solution.status.max()) for solution in solutions)).name.lower(),
        "residual": max(float(solution.residual.max()) for solution in solutions),
    }


def closing_line(record: Record, tol: float) -> str:
    low, high = (f"{extreme(record['mu_by_page']):.3g}" for extreme in (min, max))
    parts = [
        f"mu {low}" if low == high else f"mu {low} to {high}",
        _counted(record["iterations"], "iteration"),
        ENDINGS[Status[record["stopped"].upper()]] if tol > 0 else "convergence not checked",
        f"{record['seconds']:.2f} s",
    ]
    if "images" in record:
        parts.append(_counted(len(record["images"]), "image"))
    if record.get("tiles", 1) > 1:
        parts.append(_counted(record["tiles"], "tile"))
    if record.get("missing_pixels"):
        parts.append(f"{_counted(record['missing_pixels'], 'pixel')} treated as missing")
    return f"{record['output']}: {', '.join(parts)}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
