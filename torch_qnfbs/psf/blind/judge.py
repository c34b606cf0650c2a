"""Choose among the candidates, and say how sure the choice is.

Two linear models weigh the evidence. `scripts/fit_judge.py` fitted them, on simulated photographs.
"""

import math
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

from .candidates import Candidate
from .found import LOOKS_SHARP, FoundBlur
from .taps import is_slight, similarity

LEAST_CONFIDENCE = 0.55
"""A toss-up is refused, as a wrong kernel costs more than none."""
MOST_PEAKS = 0.75
"""With more of its detail in spectral peaks, a picture is a fence or a grid, whose repeats pass for blur."""
UNEXPLAINED = "the picture may be blurred, but no one kernel explains it"
REPEATS = "the picture is a repeating pattern, which hides its blur"
ALIKE, LEAST_LEAD = 0.95, -0.3
"""A shape this like a free kernel, which fits the spectrum nearly as well, restores better in simulation."""
COEFFICIENTS = Path(__file__).with_name("judge.toml")
GROUPS = {"disk": "shape", "gaussian": "shape", "motion": "shape", "cartoon": "exact", "polished": "exact"}
Tables = dict[str, dict[str, float]]


def judged(candidates: list[Candidate], named: bool, tables: Tables | None = None) -> FoundBlur:
    """The best candidate, where the first is no blur. That cannot win if a shape was `named`."""
    tables = tables or _shipped()
    merit, odds = tables["merit"], tables["odds"]
    none, *kernels = candidates
    credible = [one for one in kernels if not named and _is_credible(one, kernels)]
    best = max(credible or kernels, key=lambda one: _weighed(merit, one))
    guess, sharp = (
        replace(one.found, confidence=(1 + math.tanh(_weighed(odds, one) / 2)) / 2) for one in (best, none)
    )
    guess = replace(_simplest(best, credible).found, confidence=guess.confidence)
    is_better = guess.confidence > LEAST_CONFIDENCE and _weighed(merit, best) > _weighed(merit, none)
    if named or (credible and is_better):
        return guess
    doubt = REPEATS if none.evidence["periodic"] > MOST_PEAKS else UNEXPLAINED
    reason = LOOKS_SHARP if sharp.confidence > 0.5 else doubt
    return replace(sharp, reason=reason, gamma=1.0, guess=guess)


def features(candidate: Candidate) -> dict[str, float]:
    """A constant for the candidate's source, its evidence, and that again for its group of sources."""
    _, source, evidence = candidate
    group = GROUPS.get(source, source)
    return {source: 1.0, **evidence, **{f"{group}_{name}": value for name, value in evidence.items()}}


def _simplest(best: Candidate, rivals: list[Candidate]) -> Candidate:
    """A shape in place of a free kernel that only mimics it."""
    shapes = [one for one in rivals if one.found.kind != "free" and one.evidence["lead"] > LEAST_LEAD]
    alike = [one for one in shapes if similarity(one.found.kernel, best.found.kernel) > ALIKE]
    return max(alike, key=lambda one: one.evidence["lead"]) if alike and best.found.kind == "free" else best


def _is_credible(candidate: Candidate, rivals: list[Candidate]) -> bool:
    """False in three cases that the simulation holds too few of for the models to learn."""
    found, _, evidence = candidate
    if evidence["periodic"] > MOST_PEAKS:
        return False
    if evidence["edgeless"] > 0.6:  # Only zeros in the spectrum can tell a blurred texture from clouds.
        smooth = max((one.evidence["spectrum"] for one in rivals if one.source == "gaussian"), default=0)
        return found.kind in ("disk", "motion") and evidence["spectrum"] > max(smooth, 1) + 0.2
    return not is_slight(found.kernel)


def _weighed(coefficients: dict[str, float], candidate: Candidate) -> float:
    return sum(coefficients[name] * value for name, value in features(candidate).items())


@cache
def _shipped() -> Tables:
    return tomllib.loads(COEFFICIENTS.read_text(encoding="utf-8"))
