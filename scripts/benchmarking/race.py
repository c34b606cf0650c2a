"""Time to a relative objective error of 1e-4, beside the peers."""

import importlib.util
import itertools
import json
import math
import statistics
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from . import peers
from .cases import Case, make_case, median_times

TOL = 1e-4
PROBLEMS = [
    ("camera", "shake:1", 1e-3),
    ("astronaut", "shake:4", 3e-4),
    ("brick", "disk:4", 1e-3),
    ("gravel", "motion:15,30", 3e-3),
    ("coffee", "disk:6", 3e-4),
    ("chelsea", "shake:6", 1e-2),
]
PEERS: dict[str, Callable[..., peers.Run]] = {
    "SCICO": peers.scico,
    "SPORCO": peers.sporco,
    "deepinv": peers.deepinv,
}


def race(args: Namespace, boundary: str) -> None:
    """Only SCICO can split off the mask of "valid" borders, and so keep a solve by FFT."""
    able = PEERS if boundary == "circular" else ["SCICO"]
    installed = [name for name in able if importlib.util.find_spec(name.lower())]
    print(
        "| Problem | Ours: iterations, ms | Error | To 1e-4: ours, tuned ADMM | FFT pairs an iteration |",
        end="",
    )
    print("".join(f" {name}: iterations, ms |" for name in installed), "Speed-up |")
    print("|---" * (6 + len(installed)) + "|")
    speedups = []
    for index, problem in enumerate(PROBLEMS[: args.problems]):
        case = make_case(*problem, args.data, args.size, boundary)
        tuned, solve = _tuned(case, installed, args), case.solver(args.device)
        image = torch.zeros(case.b.shape, device=args.device)
        calls: dict[str, Callable[[], object]] = {"ours": solve, "pair": partial(_fft_pair, image)}
        for name in installed:
            calls[name] = partial(PEERS[name](case, *tuned[name]["steps"]), len(tuned[name]["errors"]), None)
        seconds, solution = median_times(calls, args.repeats), solve()
        count = int(solution.iterations)
        errors = [
            case.objective(solve(tol=0, max_iter=k).x) / tuned["optimum"] - 1 for k in range(1, count + 1)
        ]
        needed = next((k for k, error in enumerate(errors, 1) if error <= TOL), math.inf)
        speedups.append(min((seconds[name] for name in installed), default=math.nan) / seconds["ours"])
        cells = [case.name, f"{count}, {1e3 * seconds['ours']:.0f}", f"{errors[-1]:.0e}"]
        cells += [
            f"{needed}, {len(tuned['ADMM']['errors'])}",
            f"{seconds['ours'] / count / seconds['pair']:.2f}",
        ]
        cells += [f"{len(tuned[name]['errors'])}, {1e3 * seconds[name]:.0f}" for name in installed]
        print("|", " | ".join(cells), f"| {speedups[-1]:.1f}x |", flush=True)
        if index == 0 and args.plot and boundary == "circular":
            curves = {name: tuned[name]["errors"] for name in installed}
            _plot(case, {"ours": errors, **curves}, seconds, args)
    if installed:
        print(
            f"\nAgainst the fastest peer: {statistics.geometric_mean(speedups):.1f}x in the geometric mean."
        )
    else:
        print("\nNo peer is installed: pip install '.[benchmark]'")


def _fft_pair(image: torch.Tensor) -> torch.Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(image), image.shape)


def _tuned(case: Case, installed: list[str], args: Namespace) -> dict[str, Any]:
    """The optimum, and each solver's best step with its errors. The search is slow, so it can be stored."""
    stored = json.loads(args.cache.read_text()) if args.cache and args.cache.exists() else {}
    tuned = stored.setdefault(f"{case.name}, {case.b.sum():.6f}", {})
    if not tuned:
        ours = case.optimum(2000)
        tuned["ADMM"] = _best_steps(
            case, peers.admm, ours, [30 * case.mu, 0.06][: 1 + (case.boundary == "valid")]
        )
        rho, *others = tuned["ADMM"]["steps"]
        independent = case.objective(peers.admm(case, 2 * rho, *others)(1200, None))
        if abs(independent / ours - 1) > TOL / 20:
            raise ArithmeticError(
                f"two solvers disagree on the optimum of {case.name}: {ours}, {independent}"
            )
        tuned["optimum"] = min(ours, independent)
    for name in installed:
        if name not in tuned:
            steps = tuned["ADMM"]["steps"]
            start = [0.25 / steps[0]] if name == "deepinv" else steps
            tuned[name] = _best_steps(case, PEERS[name], tuned["optimum"], start)
    if args.cache:
        args.cache.write_text(json.dumps(stored))
    return tuned


def _best_steps(
    case: Case, solver: Callable[..., peers.Run], optimum: float, steps: list[float]
) -> dict[str, Any]:
    """Walk a grid of half octaves from `steps`, each way for as long as that saves iterations."""

    def errors(steps: list[float], limit: int) -> list[float]:
        history: list[float] = []

        def watch(x: Any) -> bool:
            history.append(case.objective(x) / optimum - 1)
            return history[-1] <= TOL

        solver(case, *steps)(limit, watch)
        return history

    best = errors(steps, 3000)
    if best[-1] > TOL:
        raise ArithmeticError(f"{solver.__name__} did not reach {TOL} on {case.name}")
    for index, factor in itertools.product(range(len(steps)), (2**0.5, 2**-0.5)):
        while len(best) > 1:
            moved = [*steps[:index], steps[index] * factor, *steps[index + 1 :]]
            if (trial := errors(moved, len(best) - 1))[-1] > TOL:
                break
            steps, best = moved, trial
    return {"steps": steps, "errors": best}


def _plot(case: Case, curves: dict[str, list[float]], seconds: dict[str, float], args: Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, errors in curves.items():
        times = [seconds[name] * (k + 1) / len(errors) for k in range(len(errors))]
        axes.loglog(times, errors, label="torch_qnfbs" if name == "ours" else name)
    axes.axhline(TOL, color="grey", linestyle=":")
    axes.set(xlabel="seconds", ylabel="relative objective error", title=case.name)
    axes.legend()
    figure.savefig(args.plot, dpi=100)
