"""Measure the learned prior: its pictures, its solver and its cost. No picture here was in its training."""

import argparse
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data as samples

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.fused.steppers import start_stepper

from .cases import median_times
from .photographs import Case, from_pixels, photograph, photographs, psnr, scenes, synthetic

NOISE_LEVELS = (0.01, 0.03)
MOST_GRADIENTS = 400
METHODS: dict[str, dict[str, Any]] = {
    "default": {"method": "auto", "metric": "spectral"},
    "ifbs": {"method": "ifbs", "metric": "spectral"},
    "ifbs, Nesterov": {"method": qn.Method(inertia=qn.Nesterov()), "metric": "spectral"},
    "FISTA": {"method": qn.Method(inertia=qn.Nesterov(cap=0.99)), "metric": "scalar"},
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
    for picture, kernel in zip(pictures, kernels, strict=False):
        blurred, sharp = photograph(from_pixels(picture[20:276, 120:376]), kernel, noise, in_light=False)
        yield Case(blurred, kernel, partial(psnr, truth=sharp))


def levin(args: argparse.Namespace) -> None:
    print("| Prior | PSNR | Iterations |\n|---|---|---|")
    for name, prior in (("TV", "tv"), ("learned", args.prior)):
        results = [_solve(case, regularizer=prior) for case in _few(photographs(args.data), args)]
        print(f"| {name} | {np.mean(results, 0)[0]:.2f} | {np.mean(results, 0)[1]:.0f} |")


def gain(args: argparse.Namespace) -> None:
    print(
        "| Pictures | Blur | Noise | TV, dB | Gain | Least | Iterations | Gain after 100 |"
        + "\n"
        + "|---" * 8
        + "|"
    )
    kinds = {"grey": grey_cases, "colour": colour_cases}
    for (kind, make), (blur, kernels), noise in itertools.product(
        kinds.items(), blurs(args.data).items(), NOISE_LEVELS
    ):
        cases = _few(make(args.data, kernels, noise), args)
        tv, learned, further = (
            np.array([_solve(case, **options) for case in cases]).T
            for options in (
                {},
                {"regularizer": args.prior},
                {"regularizer": args.prior, "tol": 0, "max_iter": 100},
            )
        )
        gains = learned[0] - tv[0]
        print(
            f"| {kind} | {blur} | {noise} | {tv[0].mean():.2f} | {gains.mean():+.2f} | {gains.min():+.2f} | "
            f"{learned[1].mean():.0f} | {(further[0] - tv[0]).mean():+.2f} |",
            flush=True,
        )


def methods(args: argparse.Namespace) -> None:
    """Gradients and time until the picture is within 0.05 dB of that of a default call."""
    print(f"| Blur | Noise | {' | '.join(METHODS)} |\n" + "|---" * (2 + len(METHODS)) + "|")
    for (blur, kernels), noise in itertools.product(blurs(args.data).items(), NOISE_LEVELS):
        case = next(grey_cases(args.data, kernels, noise))
        solve = partial(qn.deblur, case.blurred, case.kernel, noise, regularizer=args.prior)
        goal = case.score(solve().x) - 0.05
        counts = {name: _steps_to(goal, case, noise, args.prior, **how) for name, how in METHODS.items()}
        calls = {name: partial(solve, tol=0, max_iter=counts[name], **how) for name, how in METHODS.items()}
        seconds = median_times(calls, args.repeats)  # type: ignore[arg-type]
        cells = (
            f"{'over ' * (n == MOST_GRADIENTS)}{n}, {1e3 * seconds[name]:.0f} ms"
            for name, n in counts.items()
        )
        print(f"| {blur} | {noise} | {' | '.join(cells)} |", flush=True)


def cost(args: argparse.Namespace) -> None:
    """Whole calls, with the automatic weight."""
    print("| Pictures | Blur | Noise | TV, ms | Learned, ms | Ratio |\n" + "|---" * 6 + "|")
    kinds = {"grey": grey_cases, "colour": colour_cases}
    for (kind, make), (blur, kernels), noise in itertools.product(
        kinds.items(), blurs(args.data).items(), NOISE_LEVELS
    ):
        cases = _few(make(args.data, kernels, noise), args)[:4]

        def call(prior: Any, cases: list[Case] = cases) -> Callable[[], object]:
            return lambda: [qn.deblur(case.blurred, case.kernel, regularizer=prior) for case in cases]

        tv, learned = (
            1e3 * t / len(cases)
            for t in median_times({0: call("tv"), 1: call(args.prior)}, args.repeats).values()
        )
        print(f"| {kind} | {blur} | {noise} | {tv:.0f} | {learned:.0f} | {learned / tv:.1f} |", flush=True)


def _few(cases: Iterator[Case], args: argparse.Namespace) -> list[Case]:
    return list(itertools.islice(cases, args.pictures))


def _solve(case: Case, **options: Any) -> tuple[float, int]:
    result = qn.deblur(case.blurred, case.kernel, **options)
    return case.score(result.x), int(result.iterations)


def _steps_to(goal: float, case: Case, mu: float, prior: Any, method: Any, metric: str) -> int:
    b, blur = (
        torch.from_numpy(case.blurred)[None, None],
        qn.Blur(torch.from_numpy(case.kernel).float(), "valid"),
    )
    problem = build_problem(b, blur, mu, cropped=True, regularizer=prior)
    stepper = start_stepper(problem, method, metric, fused=True)
    for count in range(1, MOST_GRADIENTS):
        stepper.advance(1)
        if case.score(problem.to_caller(stepper.image())[0, 0].numpy()) >= goal:
            return count
    return MOST_GRADIENTS


PARTS = {"levin": levin, "gain": gain, "methods": methods, "cost": cost}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, required=True, help="a folder with set12/ and levin09/")
    parser.add_argument("--bank", type=Path, help="a file from train_prior.py, in place of the shipped one")
    parser.add_argument("--pictures", type=int, help="at most this many for each row, for a quick run")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    if not all((args.data / name).is_dir() for name in ("set12", "levin09")):
        parser.error(f"{args.data} must hold set12/ and levin09/")
    args.prior = qn.FilterBank.load(args.bank).requires_grad_(False) if args.bank else "learned"
    for name in args.parts or PARTS:
        print(f"\n## {name}\n")
        PARTS[name](args)


if __name__ == "__main__":
    main()
