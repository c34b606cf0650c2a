"""`reconstruct` and the layer on seven inverse problems, beside the fastest tuned method of deepinv."""

import argparse
import json
import math
import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from skimage import data
from torch import Tensor

import torch_qnfbs as qn

from . import deepinv_methods as peer
from .cases import median_times
from .inverse_problems import NAMES, InverseProblem, make_problem

TOL = 1e-3
PICTURES = ("camera", "astronaut", "chelsea")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--problems", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--cache", type=Path, help="a JSON file that keeps the optima and the peer's best steps"
    )
    parser.add_argument("--data", type=Path, help="not needed: the pictures come with scikit-image")
    args = parser.parse_args(argv)
    for table in args.tables:
        TABLES[table](args)
        print()


def race(args: argparse.Namespace) -> None:
    print(
        "| Problem | Ours: iterations, ms | Its error | deepinv's fastest | Iterations, ms | Speed-up |\n"
        + "|---" * 6
        + "|"
    )
    speedups = []
    for name in args.problems:
        problem = make_problem(name, args.size)
        tuned = _tuned(problem, args)
        calls = {
            method: partial(peer.run, problem, method, *best) for method, best in tuned["methods"].items()
        }
        seconds = median_times({"ours": partial(problem.solve, tol=TOL), **calls}, args.repeats)
        ours, fastest = problem.solve(tol=TOL), min(calls, key=seconds.__getitem__)
        speedups.append(seconds[fastest] / seconds["ours"])
        cells = [name, f"{int(ours.iterations)}, {1e3 * seconds['ours']:.0f}"]
        cells += [f"{problem.objective(ours.x) / tuned['optimum'] - 1:.0e}", fastest]
        cells += [f"{tuned['methods'][fastest][1]}, {1e3 * seconds[fastest]:.0f}", f"{speedups[-1]:.1f}x"]
        print("|", " | ".join(cells), "|", flush=True)
    print(f"\n{statistics.geometric_mean(speedups):.1f}x in the geometric mean.")


def calls(args: argparse.Namespace) -> None:
    problem, counted = make_problem("CT", args.size), []

    def counting(function: Any, x: Tensor) -> Tensor:
        counted.append(1)
        return function(x)  # type: ignore[no-any-return]

    maps = partial(counting, problem.physics.A), partial(counting, problem.physics.A_adjoint)
    qn.reconstruct(problem.y, qn.LinearMap(*maps), problem.mu, tol=TOL)
    theirs = 2 * _tuned(problem, args)["methods"]["PDCP with both in the dual"][1]
    print(f"CT: {len(counted)} calls of the operator or its adjoint, against {theirs} for grid-tuned PDHG.")


@torch.no_grad()
def layer(args: argparse.Namespace) -> None:
    """The peer gets as many iterations as fit into the layer's time, and the best steps for that many."""
    print(
        "| Problem | The layer, 10 iterations: dB, ms | `PDCP` in that time: dB, iterations |\n|---|---|---|"
    )
    for name in args.problems:
        problem = make_problem(name, args.size)
        ours = qn.QNPDHGLayer(iterations=10, mu=problem.mu)
        call = partial(qn.DeepinvModel(ours), problem.y, problem.physics)
        if name == "Varying blur":
            call = partial(ours, problem.y, operator=problem.operator)
        methods = {method: steps for method, steps in peer.candidates(problem).items() if "PDCP" in method}
        runs = {method: partial(peer.run, problem, method, steps, 20) for method, steps in methods.items()}
        seconds, scores = median_times({"ours": call, **runs}, args.repeats), []
        for method, steps in methods.items():
            count = math.ceil(20 * seconds["ours"] / seconds[method])
            _, loss = peer.search(partial(_loss, problem, method, count), steps)
            scores.append((-loss, count))
        cells = f"{problem.psnr(call()):.2f}, {1e3 * seconds['ours']:.1f}", "{:.2f}, {}".format(*max(scores))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def weight(args: argparse.Namespace) -> None:
    print("| Problem | dB lost with the noise level given | With it estimated |\n|---|---|---|")
    rows = []
    for name in args.problems:
        losses = []
        for picture, noise in zip(PICTURES * 2, (0.01, 0.03, 0.01, 0.03, 0.003, 0.03), strict=True):
            problem = make_problem(name, args.size, getattr(data, picture)(), noise)
            chosen = [problem.solve(mu="auto", noise_level=level, tol=TOL) for level in (problem.noise, None)]
            scores = [problem.psnr(result.x) for result in chosen]
            best = max(best_weight(problem, float(chosen[0].mu))[1], *scores)
            losses.append([best - score for score in scores])
        rows.append(torch.tensor(losses).mean(0).tolist())
        print("| {} | {:.2f} | {:.2f} |".format(name, *rows[-1]), flush=True)
    print("| Mean | {:.2f} | {:.2f} |".format(*torch.tensor(rows).mean(0).tolist()))


def best_weight(problem: InverseProblem, guess: float) -> tuple[float, float]:
    """The best mu on a grid of factors of sqrt 2, and its PSNR."""
    steps, loss = peer.search(
        lambda s, _: -round(problem.psnr(problem.solve(mu=guess * s[0] ** 0.5, tol=TOL).x), 2), (1.0,)
    )
    return guess * steps[0] ** 0.5, -loss


def _loss(problem: InverseProblem, method: str, count: int, steps: peer.Steps, _: float) -> float:
    return -round(problem.psnr(peer.run(problem, method, steps, count)), 2)


def _tuned(problem: InverseProblem, args: argparse.Namespace) -> dict[str, Any]:
    """The optimum, and each method's best steps and iterations. The search is slow, so it can be stored."""
    stored = json.loads(args.cache.read_text()) if args.cache and args.cache.exists() else {}
    key = f"{problem.name} {args.size}"
    if key not in stored:
        optimum = problem.objective(problem.solve(tol=0, max_iter=1500).x)
        found: dict[str, tuple[peer.Steps, int]] = {}

        def cost(method: str, steps: peer.Steps, limit: float) -> float:
            # FISTA's inner iterations cost about a third of an outer one each.
            each = 1 + steps[0] / 3 if method == "FISTA" else 1
            # No method's iteration is half as costly as another's, so more than this cannot win.
            most = min((2 * count for _, count in found.values()), default=peer.MOST_ITERATIONS)
            count = int(min(limit / each, most))
            return each * peer.run(problem, method, steps, count, optimum * (1 + TOL))  # type: ignore[no-any-return]

        for method, start in peer.candidates(problem).items():
            steps, least = peer.search(partial(cost, method), start)
            if least < math.inf:
                found[method] = (
                    steps,
                    peer.run(problem, method, steps, peer.MOST_ITERATIONS, optimum * (1 + TOL)),
                )
        stored[key] = {"optimum": optimum, "methods": found}
        if args.cache:
            args.cache.write_text(json.dumps(stored))
    return stored[key]  # type: ignore[no-any-return]


TABLES = {"race": race, "calls": calls, "layer": layer, "weight": weight}
