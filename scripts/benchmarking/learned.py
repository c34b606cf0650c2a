"""Measure the learned prior: its pictures, its solver and its cost. No picture here was in its training."""

import argparse
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data as samples

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.fused.steppers import start_stepper
from torch_qnfbs.stepping.minimise import tv_warm_start

from .cases import median_times
from .large import row, table
from .photographs import Case, from_pixels, photograph, photographs, psnr, scenes, synthetic

NOISE_LEVELS = (0.01, 0.03)
MOST_GRADIENTS = 150
INERTIAS = (0.3, 0.5, 0.7, qn.Nesterov())
# Each rival is tuned for each problem, over these methods. A relaxation below 1 is a shorter step.
METHODS: dict[str, list[Any]] = {
    "default": [("auto", "spectral")],
    "ifbs": [(qn.Method(inertia=inertia), "spectral") for inertia in INERTIAS]
    + [(qn.Method(inertia=inertia, relaxation=0.6), "spectral") for inertia in (0.7, 0.85)],
    "FISTA": [(qn.Method(inertia=qn.Nesterov(cap=0.99)), "scalar")],
}


def blurs(data: Path) -> dict[str, list[np.ndarray]]:
    return {
        "shake": [np.load(path) for path in sorted(data.glob("levin09/kernels/*.npy"))],
        "defocus": [qn.disk_kernel(radius).numpy() for radius in (3, 4, 5, 6)],
    }


def grey_cases(data: Path, kernels: Sequence[np.ndarray], noise: float) -> Iterator[Case]:
    random = np.random.default_rng(0)
    for scene, kernel in zip(scenes(data), itertools.cycle(kernels)):
        yield synthetic(scene, kernel, noise, random)


def colour_cases(data: Path, kernels: Sequence[np.ndarray], noise: float) -> Iterator[Case]:
    pictures = samples.astronaut(), samples.coffee(), samples.chelsea(), samples.immunohistochemistry()
    for picture, kernel in zip(pictures, itertools.cycle(kernels)):
        blurred, sharp = photograph(from_pixels(picture[20:276, 120:376]), kernel, noise, in_light=False)
        yield Case(blurred, kernel, partial(psnr, truth=sharp))


KINDS = {"grey": grey_cases, "colour": colour_cases}


def levin(args: argparse.Namespace) -> None:
    table("Prior", "PSNR", "Iterations")
    cases = _few(photographs(args.data), args)
    for name, prior in (("TV", "tv"), ("learned", args.prior)):
        score, iterations = _solve(cases, prior).mean(1)
        row(name, f"{score:.2f}", f"{iterations:.0f}")


def gain(args: argparse.Namespace) -> None:
    _gains(args, _groups(args))


def extremes(args: argparse.Namespace) -> None:
    """No blur and a very wide one, and very little and very much noise."""
    shake, none, wide = blurs(args.data)["shake"], [np.ones((1, 1))], [qn.disk_kernel(12).numpy()]
    problems = ("none", none, 0.02), ("none", none, 0.1), ("shake", shake, 0.003), ("shake", shake, 0.1)
    groups = (
        (("grey", blur, noise), _few(grey_cases(args.data, kernels, noise), args)[::3])
        for blur, kernels, noise in (*problems, ("disk:12", wide, 0.007))
    )
    _gains(args, groups)


def methods(args: argparse.Namespace) -> None:
    """Gradients until the picture is within 0.05 dB of a default call's, and the time of such a call."""
    table("Pictures", "Blur", "Noise", *METHODS, "ifbs over default, time", "FISTA over default, gradients")
    for (kind, blur, noise), (case, *_) in _groups(args):
        solve = partial(qn.deblur, case.blurred, case.kernel, noise, regularizer=args.prior)
        goal, counts, calls = case.score(solve().x) - 0.05, {}, {}
        for name, choices in METHODS.items():
            counts[name], (method, metric) = _fewest_steps(goal, case, noise, args.prior, choices)
            calls[name] = partial(solve, method=method, metric=metric, tol=0, max_iter=counts[name])
        seconds = median_times(calls, args.repeats)  # type: ignore[arg-type]
        cells = (
            f"{'over ' * (n == MOST_GRADIENTS)}{n}, {1e3 * seconds[name]:.0f} ms"
            for name, n in counts.items()
        )
        ratios = seconds["ifbs"] / seconds["default"], counts["FISTA"] / counts["default"]
        row(kind, blur, noise, *cells, *(f"{ratio:.1f}" for ratio in ratios))


def cost(args: argparse.Namespace) -> None:
    """Whole calls, with the automatic weight."""
    table("Pictures", "Blur", "Noise", "TV, ms", "Learned, ms", "Ratio")
    for names, cases in _groups(args):
        calls = {prior: partial(_restore, cases[:4], prior) for prior in ("tv", args.prior)}
        tv, learned = (1e3 * t / len(cases[:4]) for t in median_times(calls, args.repeats).values())  # type: ignore[arg-type]
        row(*names, f"{tv:.0f}", f"{learned:.0f}", f"{learned / tv:.1f}")


def _groups(args: argparse.Namespace) -> Iterator[tuple[tuple[str, str, float], list[Case]]]:
    every = itertools.product(KINDS.items(), blurs(args.data).items(), NOISE_LEVELS)
    for (kind, make), (blur, kernels), noise in itertools.islice(every, 1 if args.quick else None):
        yield (kind, blur, noise), _few(make(args.data, kernels, noise), args)


def _few(cases: Iterator[Case], args: argparse.Namespace) -> list[Case]:
    return list(itertools.islice(cases, 1 if args.quick else None))


def _gains(args: argparse.Namespace, groups: Iterator[tuple[Any, list[Case]]]) -> None:
    table("Pictures", "Blur", "Noise", "TV, dB", "Mean gain", "Least gain", "Iterations")
    for names, cases in groups:
        (tv, _), (learned, iterations) = _solve(cases, "tv"), _solve(cases, args.prior)
        gains = learned - tv
        row(
            *names,
            f"{tv.mean():.2f}",
            f"{gains.mean():+.2f}",
            f"{gains.min():+.2f}",
            f"{iterations.mean():.0f}",
        )


def _restore(cases: list[Case], prior: Any) -> list[qn.Restoration]:
    return [qn.deblur(case.blurred, case.kernel, regularizer=prior) for case in cases]


def _solve(cases: list[Case], prior: Any) -> np.ndarray:
    """The scores, and the iterations."""
    results = zip(cases, _restore(cases, prior), strict=True)
    return np.array([(case.score(result.x), int(result.iterations)) for case, result in results]).T


def _fewest_steps(goal: float, case: Case, mu: float, prior: Any, choices: list[Any]) -> tuple[int, Any]:
    b = torch.from_numpy(case.blurred)
    blur = qn.Blur(torch.from_numpy(case.kernel).float(), "valid")
    problem = build_problem(b[(None,) * (4 - b.ndim)], blur, mu, cropped=True, regularizer=prior)
    start, best = tv_warm_start(problem, fused=True), (MOST_GRADIENTS, choices[0])
    for method, metric in choices:
        stepper = start_stepper(problem, method, metric, True, start)
        for count in range(1, best[0]):
            stepper.advance(1)
            if case.score(problem.to_caller(stepper.image()).view(b.shape).numpy()) >= goal:
                best = count, (method, metric)
                break
    return best


PARTS = {"levin": levin, "gain": gain, "extremes": extremes, "methods": methods, "cost": cost}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, required=True, help="a folder with set12/ and levin09/")
    parser.add_argument("--bank", type=Path, help="a file from train_prior.py, in place of the shipped one")
    parser.add_argument("--quick", action="store_true", help="one picture, to see that it runs")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    if not all((args.data / name).is_dir() for name in ("set12", "levin09")):
        parser.error(f"{args.data} must hold set12/ and levin09/")
    args.prior = qn.FilterBank.load(args.bank).requires_grad_(False) if args.bank else "learned"
    args.repeats = 1 if args.quick else args.repeats
    for name in args.parts or PARTS:
        print(f"\n## {name}\n")
        PARTS[name](args)


if __name__ == "__main__":
    main()
