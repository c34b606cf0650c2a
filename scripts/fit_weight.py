"""Fit the constants of the automatic weight, in `torch_qnfbs/tuning/rule.py`, for the least loss of PSNR.

    python scripts/fit_weight.py --data DATA/kodak --cache FOLDER

It solves random problems at a range of weights, which takes a few minutes, and keeps their PSNR in the
cache. Empty the cache when the learned prior, the camera or the problems change.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from benchmarking import weight_problems as problems
from benchmarking.photographs import psnr, read
from scipy import interpolate

import torch_qnfbs as qn
from torch_qnfbs.calibration import rule
from torch_qnfbs.calibration.blur_weight import gather_evidence
from torch_qnfbs.calibration.stage import calibrate
from torch_qnfbs.core.options import Model
from torch_qnfbs.formulations.building import read_data

LOG_MUS = np.linspace(-14, 1, 301)
STEPS = 400
IMPORTANCE = {"textbook": 3.0, "volume": 3.0, "camera, error 0.04": 0.5, "camera, error 0.12": 0.15}
"""A wrong kernel's losses are large whatever the weight, and would otherwise decide the fit."""


class Route(NamedTuple):
    model: dict[str, Any]
    counts: dict[Callable[..., problems.Problem], int]
    start: float
    """The first mu tried."""
    step: float
    """The factor from one to the next."""


LEARNED = {"regularizer": "learned", "max_iter": 30}
ROUTES = {
    "tv": Route(
        {"tol": 1e-3, "max_iter": 300},
        {problems.textbook: 200, problems.camera: 150, problems.volume: 16},
        1e-3,
        2.5,
    ),
    "learned": Route(LEARNED, {problems.textbook: 30, problems.camera: 30}, 0.015, 1.8),
    "denoising": Route(LEARNED, {problems.denoising: 24}, 0.025, 1.5),
    "camera": Route(qn.preset("photo") | LEARNED, {problems.camera: 72}, 0.015, 1.8),
}
TABLES = {
    "variation": (rule.VARIATION, ["tv"], ()),
    "level": (rule.LEVEL, ["learned", "denoising", "camera"], ("error", "error gain")),
}
"""Each table, the routes that it serves, and its entries that are not fitted."""


def sweep(problem: problems.Problem, route: Route) -> list[tuple[float, float]]:
    """Pairs of mu and PSNR, which reach well past the best on both sides."""
    model: dict[str, Any] = route.model | ({"gamma": problem.gamma} if "noise" in route.model else {})
    scores: dict[int, float] = {}
    for place, direction in ((0, 1), (-1, -1)):
        while abs(place) < 7:
            mu = route.start * route.step**place
            scores[place] = psnr(qn.deblur(problem.blurred, problem.kernel, mu, **model).x, problem.truth)
            if scores[place] < max(scores.values()) - 0.3:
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


def evidence_of(problem: problems.Problem, model: dict[str, Any]) -> tuple[rule.Evidence, torch.Tensor]:
    """In the solver's units, and the data's unit."""
    b = torch.from_numpy(problem.blurred)[None]
    gamma = "srgb" if model.get("noise") == "camera" else "auto"
    built = calibrate(
        read_data(
            b, qn.Blur(problem.kernel, "valid"), Model(noise=model.get("noise", "gaussian"), gamma=gamma)
        ),
        fused=True,
    )
    return gather_evidence(built, fused=True)[0], built.fidelity.unit.flatten()


def loss_curves(sweeps: list[Any]) -> torch.Tensor:
    """The dB lost at each of `LOG_MUS`. Beyond a sweep the loss goes on rising."""
    curves = []
    for pairs in sweeps:
        places, scores = np.log(np.array(pairs)[:, 0]), np.array(pairs)[:, 1].clip(max=60)
        within = LOG_MUS.clip(places[0], places[-1])
        curve = interpolate.CubicSpline(places, scores, bc_type="natural")(within)
        curves.append(curve.max() - curve + np.abs(LOG_MUS - within))
    return torch.tensor(np.array(curves), dtype=torch.float32)


def losses(curves: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
    place = ((mu.log() - LOG_MUS[0]) / (LOG_MUS[1] - LOG_MUS[0])).clamp(0, len(LOG_MUS) - 1.001)
    below, rows = place.detach().long(), torch.arange(len(curves))
    return torch.lerp(curves[rows, below], curves[rows, below + 1], place - below)


def fit(name: str, pictures: list[np.ndarray], cache: Path) -> None:
    shipped, routes, held = TABLES[name]
    cases = [(route, *pair) for route in routes for pair in zip(*solved(route, pictures, cache), strict=True)]
    each, units = zip(
        *(evidence_of(problem, ROUTES[route].model) for route, problem, _ in cases), strict=True
    )
    evidence = rule.Evidence(*map(torch.cat, zip(*each, strict=True)))
    curves = loss_curves([pairs for _, _, pairs in cases])
    kinds = np.array([f"{route}: {problem.kind}" for route, problem, _ in cases])
    weights = torch.tensor([IMPORTANCE.get(problem.kind, 1.0) for _, problem, _ in cases])
    table = {key: torch.tensor(value, requires_grad=key not in held) for key, value in shipped.items()}
    optimizer = torch.optim.Adam(table.values(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        lost = losses(curves, torch.cat(units) * rule.weigh(evidence, table, rule.MOST_ERROR[name]))
        optimizer.zero_grad()
        (weights * lost).mean().backward()
        optimizer.step()
        schedule.step()
    print(name, {key: round(value.item(), 2) for key, value in table.items()})
    for kind in sorted(set(kinds)):
        print(f"    {kind}: {lost[kinds == kind].mean():.2f} dB lost")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--data", type=Path, required=True, help="a folder of sharp colour PNGs, 400 pixels or more a side"
    )
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the scores of the solves")
    parser.add_argument("--only", choices=TABLES, help="fit one table")
    arguments = parser.parse_args()
    pictures = [read(path) for path in sorted(arguments.data.glob("*.png"))]
    if not pictures:
        parser.error(f"{arguments.data} holds no PNG")
    arguments.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", qn.ConvergenceWarning)
    for name in [arguments.only] if arguments.only else TABLES:
        fit(name, pictures, arguments.cache)


if __name__ == "__main__":
    main()
