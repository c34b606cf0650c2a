"""Sums of priors, TGV and robust data terms: beside tuned deepinv and SCICO, and their automatic mu."""

import argparse
import importlib.util
import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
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
    parser.add_argument("--batch", type=int, default=8, help="of the race")
    parser.add_argument("--cases", type=int, default=56, help="for each row of the weight's table")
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
        problem, solve = make_composite(kind, scene, args.size, args.batch)
        objective, result = Saddle(problem, torch).objective, solve(tol=TOL)
        best = variables(problem, solve(tol=0, max_iter=800))
        tuned = {name: _tuned(peer, problem, best) for name, peer in peers.items()}
        calls = {name: partial(run, count, None) for name, (run, count) in tuned.items()}
        seconds = median_times({"ours": partial(solve, tol=TOL), **calls}, args.repeats)
        speedups.append(min(seconds[name] for name in peers) / seconds["ours"])
        cells = [f"{kind}, {scene}", f"{int(result.iterations.max())}, {1e3 * seconds['ours']:.0f}"]
        cells += [f"{objective(variables(problem, result)) / objective(best) - 1:.0e}"]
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


def make_composite(
    kind: str, scene: str, size: int, batch: int
) -> tuple[Composite, Callable[..., qn.Restoration]]:
    """The scene, turned and mirrored, at its first sample's automatic mu, and our call that solves it.

    L1 gets 10% of salt and pepper.
    """
    random, kernel, samples = np.random.default_rng(0), SCENES[scene], []
    blur, x = qn.Blur(kernel, "circular"), as_picture(getattr(data, scene)(), size).mean(1, keepdim=True)
    for index in range(batch):
        b = blur((x.mT if index // 4 % 2 else x).rot90(index, (2, 3)))[0, 0].numpy()
        b = b + 0.01 * random.standard_normal(b.shape, np.float32)
        if "L1" in kind:
            b = np.where(random.random(b.shape) < 0.1, random.integers(2, size=b.shape), b)
        samples.append(b)
    b = np.stack(samples).astype(np.float32)
    basis = torch.tensor(Composite(kind, b, kernel.numpy(), 0).basis)
    wavelets = qn.Sparsity((lambda x: basis @ x @ basis.T, lambda p: basis.T @ p @ basis))
    models: list[dict[str, Any]] = [{"regularizer": "tv" + WAVELETS * wavelets}, {"regularizer": "tgv"}]
    solve = partial(
        qn.deblur, torch.tensor(b)[:, None], blur, **[*models, {"noise": "l1"}][KINDS.index(kind)]
    )
    mu = float(solve(tol=0, max_iter=1).mu[0])
    return Composite(kind, b, kernel.float().numpy(), mu), partial(solve, mu)


def variables(problem: Composite, result: qn.Restoration) -> Tensor:
    """The image, and TGV's slopes. Those follow its five dual planes, whose unit is the image's here."""
    x = result.x.transpose(0, 1)
    return torch.cat([x, result.dual[:, 0, 5:7].transpose(0, 1)]) if problem.kind == "TGV" else x


def _tuned(peer: Callable[..., Run], problem: Composite, best: Tensor) -> tuple[Run, int]:
    """The peer with the octaves of steps that suit the first sample best, and its iterations on the batch."""
    first = 16 * problem.mu
    second = {"TGV": 2 * first, "TV with L1": 16.0}.get(problem.kind, first)
    steps, _ = search(partial(_count, peer, replace(problem, b=problem.b[:1]), best[:, :1]), (first, second))
    return peer(problem, *steps), int(_count(peer, problem, best, steps, math.inf))


def _count(peer: Callable[..., Run], problem: Composite, best: Tensor, steps: Steps, limit: float) -> float:
    """The iterations until the objective is within `TOL` of that at `best`."""
    saddle, taken, reached = Saddle(problem, torch), itertools.count(1), [math.inf]
    goal = saddle.objective(best) * (1 + TOL)

    def watch(u: Any) -> bool:
        k = next(taken)
        if k % (1 + k // 30) == 0:
            planes = torch.tensor(np.asarray(u)).view(saddle.start.shape)
            reached[0] = k if saddle.objective(planes) <= goal else math.inf
        return reached[0] == k

    peer(problem, *steps)(int(min(limit, MOST_ITERATIONS)), watch)
    return reached[0]


TABLES = {"race": race, "weight": weight}
