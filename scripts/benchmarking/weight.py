"""The PSNR that the automatic mu loses against the best mu. No picture here took part in its fit."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import interpolate

import torch_qnfbs as qn

from .photographs import Case, photographs, scenes, synthetic

STEPS = {"tv": 2.5, "learned": 1.5}
"""The factor between the weights that are tried for each regulariser."""
NOISE_LEVELS = (0.003, 0.01, 0.025, 0.05)
KERNELS = (
    *(qn.gaussian_kernel(sigma) for sigma in (1.0, 1.6, 2.5)),
    *(qn.disk_kernel(radius) for radius in (2.5, 4, 6)),
    *(qn.motion_kernel(*path) for path in ((21, 30), (9, 0), (15, 110))),
)


def simulated(data: Path) -> Iterator[Case]:
    random = np.random.default_rng(0)
    problems = itertools.product(scenes(data), NOISE_LEVELS)
    for (scene, noise), kernel in zip(problems, itertools.cycle(KERNELS)):
        yield synthetic(scene[32:224, 32:224], kernel.numpy(), noise, random)


def scores(case: Case, regularizer: str) -> tuple[float, float]:
    """With the automatic mu, and at the top of a spline through weights on both sides of the best."""

    def score(place: int) -> float:
        smoothing = STEPS[regularizer] ** place
        return case.score(
            qn.deblur(case.blurred, case.kernel, smoothing=smoothing, regularizer=regularizer).x
        )

    found = {place: score(place) for place in (-1, 0, 1)}
    while (best := max(found, key=found.__getitem__)) in (min(found), max(found)) and abs(best) < 5:
        found[best + np.sign(best)] = score(best + np.sign(best))
    places = sorted(found)
    curve = interpolate.CubicSpline(places, [found[place] for place in places])
    return found[0], curve(np.linspace(places[0], places[-1], 10 * len(places) - 9)).max()


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with set12/ and levin09/")
    parser.add_argument("--quick", action="store_true", help="one picture for each row")
    args = parser.parse_args(argv)
    if not all((args.data / name).is_dir() for name in ("set12", "levin09")):
        parser.error(f"{args.data} must hold set12/ and levin09/")
    print("| Pictures | Regulariser | Automatic mu | Best mu | Largest loss |\n" + "|---" * 5 + "|")
    for (name, make), regularizer in itertools.product(
        {"Levin": photographs, "Simulated": simulated}.items(), STEPS
    ):
        cases = itertools.islice(make(args.data), 1 if args.quick else None)
        chosen, best = np.transpose([scores(case, regularizer) for case in cases])
        cells = (f"{value:.2f}" for value in (chosen.mean(), best.mean(), (best - chosen).max()))
        print(f"| {name} | {regularizer} | {' | '.join(cells)} |", flush=True)
