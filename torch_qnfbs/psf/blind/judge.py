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

COEFFICIENTS = Path(__file__).with_name("judge.toml")
Tables = dict[str, dict[str, float]]


def judged(candidates: list[Candidate], named: bool, tables: Tables | None = None) -> FoundBlur:
    """The best candidate, where the first is no blur. That one cannot win if the caller has `named` a shape."""
    tables = tables or _shipped()
    merit, odds = tables["merit"], tables["odds"]
    none, *kernels = candidates
    best = max(kernels, key=lambda one: _weighed(merit, one))
    guess, sharp = (
        replace(one.found, confidence=(1 + math.tanh(_weighed(odds, one) / 2)) / 2) for one in (best, none)
    )
    if named or _weighed(merit, best) > _weighed(merit, none):
        return guess
    reason = (
        LOOKS_SHARP if sharp.confidence > 0.5 else "the picture may be blurred, but no one kernel explains it"
    )
    return replace(sharp, reason=reason, gamma=1.0, guess=guess)


def features(candidate: Candidate) -> dict[str, float]:
    """The evidence, a constant for the candidate's source, and the evidence again for its group of sources."""
    found, source, evidence = candidate
    group = "none" if source == "none" else "free" if found.kind == "free" else "shape"
    return {source: 1.0, **evidence, **{f"{group}_{name}": value for name, value in evidence.items()}}


def _weighed(coefficients: dict[str, float], candidate: Candidate) -> float:
    return sum(coefficients[name] * value for name, value in features(candidate).items())


@cache
def _shipped() -> Tables:
    return tomllib.loads(COEFFICIENTS.read_text(encoding="utf-8"))
