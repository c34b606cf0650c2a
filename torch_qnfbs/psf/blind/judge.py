"""Choose among the candidates, and say how sure the choice is.

A few small networks weigh the evidence. `scripts/fit_judge.py` fitted them, on simulated photographs.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from .candidates import SOURCES, Candidate
from .found import LOOKS_SHARP, FoundBlur
from .network import stored_weights
from .taps import is_slight, similarity

LEAST_CONFIDENCE = 0.5
"""A toss-up is refused, as a wrong kernel costs more than none."""
MOST_PEAKS = 0.75
"""With more of its detail in spectral peaks, a picture is a fence or a grid, whose repeats pass for blur."""
UNEXPLAINED = "the picture may be blurred, but no one kernel explains it"
REPEATS = "the picture is a repeating pattern, which hides its blur"
ALIKE, LEAST_LEAD = 0.95, -0.3
"""A shape this like a free kernel, which fits the spectrum nearly as well, restores better in simulation."""
WEIGHTS = Path(__file__).with_name("judge.npz")
COMPARED = ("error", "distance", "harm", "spectrum")
"""The evidence of no blur, and of the network's kernel, that stands beside each candidate's own."""
Weights = dict[str, Tensor]


def judged(candidates: list[Candidate], shape: str | None, weights: Weights | None = None) -> FoundBlur:
    """The best candidate, where the first is no blur. If a `shape` is named, the best of that shape."""
    merit, odds = scores(features(candidates), weights or _shipped()).mean(0).unbind(1)
    found = [
        replace(one.found, confidence=chance)
        for one, chance in zip(candidates, odds.sigmoid().tolist(), strict=True)
    ]
    allowed = [i for i in range(1, len(found)) if shape in (None, found[i].kind)]
    credible = [i for i in allowed if not shape and _is_credible(candidates[i], candidates)]
    best = max(credible or allowed, key=lambda i: float(merit[i]))
    simplest = _simplest(candidates[best], [candidates[i] for i in credible])
    guess, sharp = replace(simplest.found, confidence=found[best].confidence), found[0]
    if shape or (credible and guess.confidence > LEAST_CONFIDENCE and merit[best] > merit[0]):
        return guess
    doubt = REPEATS if candidates[0].evidence["periodic"] > MOST_PEAKS else UNEXPLAINED
    return replace(sharp, reason=LOOKS_SHARP if sharp.confidence > 0.5 else doubt, gamma=1.0, guess=guess)


def features(candidates: list[Candidate]) -> Tensor:
    """A row for each candidate: its source, its evidence, and that of the first two candidates."""
    rivals = [one.evidence[name] for one in candidates[:2] for name in COMPARED]
    rows = [
        [
            *(float(source == name) for name in SOURCES),
            *(evidence[name] for name in sorted(evidence)),
            *rivals,
        ]
        for _, source, evidence in candidates
    ]
    return torch.tensor(rows, dtype=torch.float32)


def scores(rows: Tensor, weights: Weights) -> Tensor:
    """`(networks, rows, 2)`: the merit, whose largest value wins, and the log odds of being right."""
    x = (rows - weights["mean"]) / weights["scale"]
    return (
        weights["offset"]
        + x @ weights["linear"]
        + (x @ weights["inner"] + weights["bias"]).tanh() @ weights["outer"]
    )


def _simplest(best: Candidate, rivals: list[Candidate]) -> Candidate:
    """A shape in place of a free kernel that only mimics it."""
    if best.found.kind != "free":
        return best
    shapes = [one for one in rivals if one.found.kind != "free" and one.evidence["lead"] > LEAST_LEAD]
    alike = [one for one in shapes if similarity(one.found.kernel, best.found.kernel) > ALIKE]
    return max(alike, key=lambda one: one.evidence["lead"], default=best)


def _is_credible(candidate: Candidate, rivals: list[Candidate]) -> bool:
    """False in three cases that the simulation holds too few of for the judge to learn."""
    found, _, evidence = candidate
    if evidence["periodic"] > MOST_PEAKS:
        return False
    if evidence["edgeless"] > 0.6:  # Only zeros in the spectrum can tell a blurred texture from clouds.
        smooth = max((one.evidence["spectrum"] for one in rivals if one.source == "gaussian"), default=0)
        return found.kind in ("disk", "motion") and evidence["spectrum"] > max(smooth, 1) + 0.2
    return not is_slight(found.kernel)


@cache
def _shipped() -> Weights:
    return stored_weights(WEIGHTS)
