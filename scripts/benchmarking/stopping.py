"""How well `tol` predicts the true error, and what stopping costs."""

import itertools
import random
import statistics
import warnings
from argparse import Namespace

import torch_qnfbs as qn

from .cases import make_case

PICTURES = ["camera", "astronaut", "coffee", "gravel", "text", "retina", "hubble_deep_field", "page", "coins"]
KERNELS = [
    "shake:3",
    "shake:5",
    "shake:8",
    "gaussian:1.5",
    "gaussian:2.5",
    "disk:2",
    "disk:5",
    "motion:11,70",
]
BOUNDARIES = ["circular", "valid", "valid", "symmetric", "valid", "reflect", "replicate", "zeros"]
TOLERANCES = (1e-3, 1e-4, 1e-5)


def tolerance(args: Namespace) -> None:
    choose = random.Random(0).choice
    rows: dict[float, list[tuple[float, float, bool]]] = {tol: [] for tol in TOLERANCES}
    for _, name, boundary in zip(
        range(8 * args.problems), itertools.cycle(PICTURES), itertools.cycle(BOUNDARIES)
    ):
        mu, noise = choose([3e-4, 1e-3, 3e-3, 1e-2]), choose([0.003, 0.01, 0.03])
        scale, bounded = choose([1e-6, 1, 255, 65535]), choose([False, False, True])
        case = make_case(
            name, choose(KERNELS), mu, args.data, args.size // 4, boundary, noise, scale, bounded
        )
        solve, optimum = case.solver(args.device), case.optimum(6000)
        for tol in TOLERANCES:
            with warnings.catch_warnings(action="ignore", category=qn.ConvergenceWarning):
                solution = solve(tol=tol, metric=args.metric)
            count = needed = int(solution.iterations)
            while (fewer := int(0.95 * needed)) and case.objective(
                solve(tol=0, max_iter=fewer, metric=args.metric).x
            ) <= optimum * (1 + tol):
                needed = fewer
            error = case.objective(solution.x) / optimum - 1
            rows[tol].append((error / tol, count / needed, bool(solution.converged)))
    print("| `tol` | Runs | Error below `tol` | Worst error / `tol` | Iterations / needed, median | Warned |")
    print("|---" * 6 + "|")
    for tol, results in rows.items():
        errors, excess, converged = zip(*results, strict=True)
        print(
            f"| {tol:.0e} | {len(errors)} | {statistics.mean(error <= 1 for error in errors):.0%} "
            f"| {max(errors):.2f} | {statistics.median(excess):.2f} | {converged.count(False)} |"
        )
