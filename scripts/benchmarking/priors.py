"""Sums of priors, TGV and robust data terms: beside tuned deepinv and SCICO, and their automatic mu."""

import argparse
import importlib.util
import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data
from torch import Tensor

import torch_qnfbs as qn

from . import prior_peers
from .cases import median_times
from .deepinv_methods import MOST_ITERATIONS, Steps, search
from .inverse_problems import as_picture
from .peers import Run
from .prior_peers import KINDS, WAVELETS, Composite, Saddle
from .prior_problems import random_cases

TOL = 1e-3
SCENES = {"camera": qn.gaussian_kernel(1.5), "astronaut": qn.motion_kernel(9, 30)}
PICTURES = ("camera", "astronaut", "chelsea", "coffee", "coins", "rocket")
PEERS = {"deepinv": prior_peers.deepinv, "SCICO": prior_peers.scico}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=f"any of {', '.join(TABLES)}")
    parser.add_argument(
        "--size", type=int, default=128, help="of the race's pictures; the others have 3/4 of it"
    )
    parser.add_argument("--cases", type=int, default=14, help="for each row of the weight's table")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data", type=Path, help="not needed: the pictures come with scikit-image")
    args = parser.parse_args(argv)
    for table in args.tables:
        TABLES[table](args)
        print()


@torch.no_grad()
def race(args: argparse.Namespace) -> None:
    """Ours is a whole call. A peer gets its best steps, its ideal iteration count and its set-up for free."""
    peers = {name: peer for name, peer in PEERS.items() if importlib.util.find_spec(name.lower())}
    heads = ["Problem", "Ours: iterations, ms", "Its error", *(f"{name}: iterations, ms" for name in peers)]
    print("|", " | ".join(heads), "| Speed-up |\n" + "|---" * (len(heads) + 1) + "|")
    speedups = []
    for kind, scene in itertools.product(KINDS, SCENES):
        problem, solve = make_composite(kind, scene, args.size)
        objective, result = Saddle(problem, torch).objective, solve(tol=TOL)
        optimum = objective(variables(problem, solve(tol=0, max_iter=800)))
        tuned = {name: _tuned(peer, problem, optimum * (1 + TOL)) for name, peer in peers.items()}
        calls = {name: partial(run, count, None) for name, (run, count) in tuned.items()}
        seconds = median_times({"ours": partial(solve, tol=TOL), **calls}, args.repeats)
        speedups.append(min(seconds[name] for name in peers) / seconds["ours"])
        cells = [f"{kind}, {scene}", f"{int(result.iterations)}, {1e3 * seconds['ours']:.0f}"]
        cells += [f"{objective(variables(problem, result)) / optimum - 1:.0e}"]
        cells += [f"{tuned[name][1]}, {1e3 * seconds[name]:.0f}" for name in peers]
        print("|", " | ".join(cells), f"| {speedups[-1]:.1f}x |", flush=True)
    print(f"\n{statistics.geometric_mean(speedups):.1f}x in the geometric mean.")


@torch.no_grad()
def weight(args: argparse.Namespace) -> None:
    print("| Model | dB lost against the best mu: mean | Worst |\n|---|---|---|")
    pictures = [getattr(data, name)() for name in PICTURES]
    for seed, (option, name) in enumerate([("regularizer", "tgv"), ("noise", "l1"), ("noise", "huber")], 10):
        cases = random_cases(pictures, args.cases, args.size * 3 // 4, seed, **{option: name})
        losses = [float(scores.max() - scores[len(scores) // 2]) for _, scores in (c.scores() for c in cases)]
        print(f'| `{option}="{name}"` | {statistics.mean(losses):.2f} | {max(losses):.2f} |', flush=True)


def make_composite(kind: str, scene: str, size: int) -> tuple[Composite, Callable[..., qn.Restoration]]:
    """The problem at its automatic mu, and our call that solves it. L1 gets 10% of salt and pepper."""
    random, kernel = np.random.default_rng(0), SCENES[scene]
    blur = qn.Blur(kernel, "circular")
    b = blur(as_picture(getattr(data, scene)(), size).mean(1, keepdim=True))[0, 0].numpy()
    b = b + 0.01 * random.standard_normal(b.shape, np.float32)
    if "L1" in kind:
        b = np.where(random.random(b.shape) < 0.1, random.integers(2, size=b.shape), b).astype(np.float32)
    basis = torch.tensor(Composite(kind, b, kernel.numpy(), 0).basis)
    wavelets = qn.Sparsity((lambda x: basis @ x @ basis.T, lambda p: basis.T @ p @ basis))
    models: list[dict[str, Any]] = [{"regularizer": "tv" + WAVELETS * wavelets}, {"regularizer": "tgv"}]
    solve = partial(qn.deblur, torch.tensor(b), blur, **[*models, {"noise": "l1"}][KINDS.index(kind)])
    mu = float(solve(tol=0, max_iter=1).mu)
    return Composite(kind, b, kernel.float().numpy(), mu), partial(solve, mu)


def variables(problem: Composite, result: qn.Restoration) -> Tensor:
    """The image, and TGV's slopes. Those follow its five dual planes, whose unit is the image's here."""
    x = result.x[None]
    return torch.cat([x, result.dual[0, 0, 5:7]]) if problem.kind == "TGV" else x


def _tuned(peer: Callable[..., Run], problem: Composite, goal: float) -> tuple[Run, int]:
    """The peer with its best steps on a grid of octaves, and the iterations that it needs."""
    saddle = Saddle(problem, torch)

    def count(steps: Steps, limit: float) -> float:
        taken, reached = itertools.count(1), [math.inf]

        def watch(u: Any) -> bool:
            k = next(taken)
            if k % (1 + k // 30) == 0:
                planes = torch.tensor(np.asarray(u)).view(saddle.start.shape)
                reached[0] = k if saddle.objective(planes) <= goal else math.inf
            return reached[0] == k

        peer(problem, *steps)(int(min(limit, MOST_ITERATIONS)), watch)
        return reached[0]

    first = 16 * problem.mu
    second = {"TGV": 2 * first, "TV with L1": 16.0}.get(problem.kind, first)
    steps, least = search(count, (first, second))
    return peer(problem, *steps), int(least)


TABLES = {"race": race, "weight": weight}
