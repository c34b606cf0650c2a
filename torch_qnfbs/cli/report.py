"""What happened to each file: its closing line, and the JSON record of a run."""

import json
import math
import statistics
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import __version__
from ..imaging.restore import Restoration
from ..io.atomic import atomic_write
from ..solvers import Status
from .options import OPTIONS

Record = dict[str, Any]

PROGRAM = "qnfbs"
ENDINGS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "not converged (raise --max-iter or --tol)",
    Status.DIVERGED: "not converged (diverged)",
    Status.PRECISION: "not converged (--tol is below the data's precision)",
}


def summarise(solution: Restoration) -> Record:
    """Of several pages or channels: the median mu, and the worst of the rest."""
    mus = [float(f"{mu:.7g}") for mu in solution.mu.tolist()]
    return {
        "mu": statistics.median(mus),
        "mu_by_page": mus,
        "iterations": int(solution.iterations.max()),
        "converged": bool(solution.converged.all()),
        "stopped": Status(int(solution.status.max())).name.lower(),
        "residual": float(solution.residual.max()),
    }


def closing_line(record: Record, tol: float) -> str:
    low, high = (f"{extreme(record['mu_by_page']):.3g}" for extreme in (min, max))
    parts = [
        f"mu {low}" if low == high else f"mu {low} to {high}",
        _counted(record["iterations"], "iteration"),
        ENDINGS[Status[record["stopped"].upper()]] if tol > 0 else "convergence not checked",
        f"{record['seconds']:.2f} s",
    ]
    if record.get("tiles", 1) > 1:
        parts.append(_counted(record["tiles"], "tile"))
    if record.get("missing_pixels"):
        parts.append(f"{_counted(record['missing_pixels'], 'pixel')} treated as missing")
    return f"{record['output']}: {', '.join(parts)}"


def earlier_records(path: Path) -> dict[str, Record] | None:
    """The files in a report of ours, by output; None if `path` is something else."""
    try:
        report = json.loads(path.read_bytes())
        return {file["output"]: file for file in report["files"]} if report["program"] == PROGRAM else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def write_report(path: Path, settings: Namespace, records: list[Record], *, overwrite: bool) -> None:
    report = {
        "program": PROGRAM,
        "version": __version__,
        "command": settings.command,
        "settings": {name: getattr(settings, name) for name in OPTIONS},
        "files": records,
    }
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(json.dumps(_strict(report), indent=2).encode() + b"\n")


def _strict(value: Any) -> Any:
    """JSON has no paths, infinities or NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
