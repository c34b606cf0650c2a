"""The line that closes each file."""

from ..pictures.report import Record
from ..pictures.values import counted

ENDINGS = {
    "converged": "converged",
    "max_iter": "not converged (raise --max-iter or --tol)",
    "diverged": "not converged (diverged)",
    "precision": "not converged (--tol is below the data's precision)",
}


def closing_line(record: Record) -> str:
    seconds = f"{record['seconds']:.2f} s"
    if record["unchanged"]:
        return f"{record['output']}: " + "; ".join([f"written unchanged, {seconds}", *record["notes"]])
    low, high = (f"{extreme(record['mu_by_page']):.3g}" for extreme in (min, max))
    parts = [
        f"mu {low}" if low == high else f"mu {low} to {high}",
        counted(record["iterations"], "iteration"),
        ENDINGS[record["stopped"]] if record["settings"]["tol"] > 0 else "convergence not checked",
        seconds,
    ]
    if "images" in record:
        parts.append(counted(len(record["images"]), "image"))
    if record["tiles"] > 1:
        parts.append(counted(record["tiles"], "tile"))
    if record["resumed_tiles"]:
        parts.append(f"an earlier run had finished {counted(record['resumed_tiles'], 'tile')}")
    if record["missing_pixels"]:
        parts.append(f"{counted(record['missing_pixels'], 'pixel')} treated as missing")
    return f"{record['output']}: {'; '.join([', '.join(parts), *record['notes']])}"
