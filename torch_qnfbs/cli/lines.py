"""The lines that close each file and each folder."""

from collections import Counter

from ..pictures.report import Record
from ..pictures.values import counted

ENDINGS = {
    "converged": "converged",
    "max_iter": "not converged (raise --max-iter or --tol)",
    "diverged": "not converged (diverged)",
    "precision": "not converged (--tol is below the data's precision)",
}


def closing_line(record: Record, *, verbose: bool = False) -> str:
    """A file's closing line. A photograph's leaves out mu and the iterations, unless it is `verbose`."""
    seconds, notes = f"{record['seconds']:.2f} s", [*record["notes"], *filter(None, [record["advice"]])]
    if record["unchanged"]:
        return f"{record['output']}: " + "; ".join([f"written unchanged, {seconds}", *notes])
    low, high = (f"{extreme(record['mu_by_page']):.3g}" for extreme in (min, max))
    is_checked = record["settings"]["tol"] > 0
    parts = [
        f"mu {low}" if low == high else f"mu {low} to {high}",
        counted(record["iterations"], "iteration"),
        ENDINGS[record["stopped"]] if is_checked else "convergence not checked",
        seconds,
    ]
    if record["preset"] == "photo" and not verbose:
        parts = [f"restored in {seconds}", *[parts[2]] * (is_checked and not record["converged"])]
    if record["device"] != "cpu":
        parts.append(f"on {record['device']}")
    if "images" in record:
        parts.append(counted(len(record["images"]), "image"))
    if record["tiles"] > 1:
        parts.append(counted(record["tiles"], "tile"))
    if record["resumed_tiles"]:
        parts.append(f"an earlier run had finished {counted(record['resumed_tiles'], 'tile')}")
    if record["missing_pixels"]:
        parts.append(f"{counted(record['missing_pixels'], 'pixel')} treated as missing")
    return f"{record['output']}: {'; '.join([', '.join(parts), *notes])}"


def folder_line(counts: Counter[str], passed_over: int) -> str:
    kinds = ("done", *["unchanged"] * bool(counts["unchanged"]), "skipped", "failed")
    parts = [", ".join(f"{counts[kind]} {kind}" for kind in kinds)]
    if passed_over:
        parts.append(f"{passed_over} passed over as not images")
    if counts["unchanged"]:
        parts.append("if an unchanged one is blurred, try --kernel shake or disk, or --region on its subject")
    return "; ".join(parts)
