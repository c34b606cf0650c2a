"""What happened to each file: its figures, its closing line and its line of history."""

import shlex
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import __version__
from ..solvers import Status
from .restore import Restored
from .settings import as_words, in_force, repeating_flags
from .values import collapsed

Record = dict[str, Any]

ENDINGS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "not converged (raise --max-iter or --tol)",
    Status.DIVERGED: "not converged (diverged)",
    Status.PRECISION: "not converged (--tol is below the data's precision)",
}


def summarise(results: Sequence[Restored]) -> Record:
    """Of several scenes, pages or channels: the first's form, the median mu, and the worst of the rest."""
    solved = [result for result in results if not result.is_unchanged]
    first, figures = (solved or results)[0], [result.figures for result in solved or results]
    mus = [float(f"{mu:.7g}") for one in figures for mu in one.mu.flat]
    status = Status(int(max(one.status.max() for one in figures)))
    repeats = {_repeat(result) for result in solved or results}
    images = [_own_facts(result) for result in results]
    return {
        "mu": statistics.median(mus),
        "mu_by_page": mus,
        "iterations": int(max(one.iterations.max() for one in figures)),
        "converged": status == Status.CONVERGED,
        "stopped": status.name.lower(),
        "residual": max(float(one.residual.max()) for one in figures),
        **{key: value for key, value in images[0].items() if key != "name"},
        **({"images": images} if len(images) > 1 else {}),
        "unchanged": not solved,
        "repeat": repeats.pop() if len(repeats) == 1 else repeating_flags(first.settings, first.settings.mu),
        "notes": list(dict.fromkeys(note for result in results for note in _notes(result))),
        "tiles": max(result.tiles for result in results),
        "missing_pixels": sum(result.missing_pixels for result in results),
        "negative_counts": sum(result.negative_counts for result in results),
        "clipped_values": sum(result.clipping.values for result in results),
        "light_lost": float(f"{max(result.clipping.share_lost for result in results):.4g}"),
        "settings": in_force(first.settings),
    }


def closing_line(record: Record) -> str:
    seconds = f"{record['seconds']:.2f} s"
    if record["unchanged"]:
        return f"{record['output']}: " + "; ".join([f"written unchanged, {seconds}", *record["notes"]])
    low, high = (f"{extreme(record['mu_by_page']):.3g}" for extreme in (min, max))
    is_checked = record["settings"]["tol"] > 0
    parts = [
        f"mu {low}" if low == high else f"mu {low} to {high}",
        _counted(record["iterations"], "iteration"),
        ENDINGS[Status[record["stopped"].upper()]] if is_checked else "convergence not checked",
        seconds,
    ]
    if "images" in record:
        parts.append(_counted(len(record["images"]), "image"))
    if record["tiles"] > 1:
        parts.append(_counted(record["tiles"], "tile"))
    if record["missing_pixels"]:
        parts.append(f"{_counted(record['missing_pixels'], 'pixel')} treated as missing")
    sections = [", ".join(parts), *record["notes"], f"repeat with {record['repeat']}"]
    return f"{record['output']}: {'; '.join(sections)}"


def history(result: Restored) -> list[str]:
    """How the picture was made, for the formats that keep that."""
    settings = result.settings
    words = ["qnfbs", __version__, settings.command, *as_words(in_force(settings), ["kernel"])]
    return [f"{shlex.join(words)} {_repeat(result)}", *_notes(result)]


def _own_facts(result: Restored) -> Record:
    picture = result.picture
    return {
        "name": picture.name,
        "shape": list(picture.pixels.shape),
        "axes": picture.axes,
        "dtype": picture.pixels.dtype.name,
        "preset": result.settings.preset,
        "kernel": result.psf and result.psf.record,
        "measured": result.measured,
    }


def _repeat(result: Restored) -> str:
    """Pages that each chose their own mu choose the same again."""
    mu = result.settings.mu
    if not np.ptp(result.figures.mu, axis=0).any():
        chosen = [float(f"{one:.6g}") for one in result.figures.mu[0]]
        mu = collapsed(chosen) if mu == "auto" or (isinstance(mu, list) and "auto" in mu) else mu
    return repeating_flags(result.settings, mu)


def _notes(result: Restored) -> list[str]:
    settings, notes = result.settings, [result.psf.description if result.psf else ""]
    if result.is_unchanged:
        return notes
    measured = [
        f"{name.replace('_', ' ')} {' and '.join(map(_brief, values))}"
        for name, values in result.measured.items()
    ]
    if measured:
        notes.append(f"measured {', '.join(measured)}")
    if result.negative_counts:
        notes.append(f"{_counted(result.negative_counts, 'negative count')} taken for noise")
    if settings.preset:
        picked = "picked " if settings.may_be_picked else ""
        with_tv = " with TV, as --mu came without --regularizer" if settings.is_bare_mu else ""
        notes.append(f"{picked}the {settings.preset} preset{with_tv}")
    return list(filter(None, notes))


def _brief(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
