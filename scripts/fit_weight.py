"""Fit the constants of the automatic weight, in `torch_qnfbs/tuning/rule.py`, for the least loss of PSNR.

    python scripts/fit_weight.py --data DATA/kodak --cache FOLDER

It solves random problems at a range of weights, which takes about ten minutes, and keeps their PSNR in the
cache. Empty the cache when the learned prior, the camera or the problems change.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarking import weight_problems as problems
from benchmarking.photographs import psnr

import torch_qnfbs as qn


class Route(NamedTuple):
    model: dict[str, Any]
    counts: dict[Callable[..., problems.Problem], int]
    start: float
    """The first mu tried."""
    step: float
    """The factor from one to the next."""


ROUTES = {
    "tv": Route({}, {problems.textbook: 240, problems.camera: 160, problems.volume: 20}, 1e-3, 2.5),
    "learned": Route({"regularizer": "learned"}, {problems.textbook: 100, problems.camera: 60}, 0.01, 1.7),
    "camera": Route({"regularizer": "learned", "noise": "camera"}, {problems.camera: 160}, 0.01, 1.7),
}


def sweep(problem: problems.Problem, route: Route) -> list[tuple[float, float]]:
    """Pairs of mu and PSNR, which reach well past the best on both sides."""
    model = route.model | ({"gamma": problem.gamma} if "noise" in route.model else {})
    scores: dict[int, float] = {}
    for place, direction in ((0, 1), (-1, -1)):
        while abs(place) < 7:
            mu = route.start * route.step**place
            scores[place] = psnr(
                qn.deblur(problem.blurred, problem.kernel, mu, tol=1e-3, **model).x, problem.truth
            )
            if scores[place] < max(scores.values()) - 0.5:
                break
            place += direction
    return [(route.start * route.step**place, score) for place, score in sorted(scores.items())]


def solved(name: str, pictures: list[np.ndarray], cache: Path) -> tuple[list[problems.Problem], list[Any]]:
    route, file = ROUTES[name], cache / f"{name}.json"
    made = [
        make(pictures, np.random.default_rng([kind, seed]))
        for kind, (make, count) in enumerate(route.counts.items())
        for seed in range(count)
    ]
    if not file.exists():
        file.write_text(json.dumps([sweep(problem, route) for problem in made]), encoding="utf-8")
    return made, json.loads(file.read_text(encoding="utf-8"))
