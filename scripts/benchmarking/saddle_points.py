"""`solve` with no step and no Lipschitz constant, against plain PDHG whose steps are the best of a grid.

Both are counted to an error of 1e-3: relative in the objective, or for a game in the duality gap, with
payoffs of about 1. The count of `solve` includes the gradients by which it finds the constant.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from skimage import data, transform
from torch import Tensor

import torch_qnfbs as qn
from torch_qnfbs.functions.shrinkage import Simplex
from torch_qnfbs.solvers.adaptation import PROBES, REFRESHES
from torch_qnfbs.solvers.results import Iterate

from .large import row, table

ERROR, MOST_STEPS = 1e-3, 20_000


@dataclass
class Case:
    problem: qn.SaddlePoint
    start: Tensor
    value: Callable[[Tensor, Tensor], Tensor]
    """The objective, or the duality gap if there is no gradient."""
    lipschitz: float
    squared_norm: float

    def steps(self, problem: qn.SaddlePoint, method: str, goal: float, limit: int) -> int | None:
        """To within five."""

        def watch(iterate: Iterate) -> None:
            if self.value(iterate.x, iterate.dual) <= goal:
                raise StopIteration(iterate.iteration)

        try:
            qn.solve(problem, self.start, method=method, tol=0, max_iter=limit, callback=watch, check_every=5)
        except StopIteration as stop:
            return int(stop.value)
        return None

    def tuned(self, goal: float, guess: int) -> tuple[int | None, float]:
        """The fewest steps and their `sigma`, on a grid of half decades."""
        unit = self.lipschitz / 4 / self.squared_norm if self.lipschitz else self.squared_norm**-0.5
        grid = [
            unit * 10 ** (k / 2) for k in sorted(range(-10, 5) if self.lipschitz else range(-2, 3), key=abs)
        ]
        best: tuple[int | None, float] = (None, 0.0)
        for limit in (guess, 3 * guess, 9 * guess):
            for sigma in grid:
                tau = 1 / (1.001 * sigma * self.squared_norm + 0.505 * self.lipschitz)
                count = self.steps(replace(self.problem, tau=tau, sigma=sigma), "fbs", goal, best[0] or limit)
                best = (count, sigma) if count else best
            if best[0]:
                break
        return best


def least_squares(
    a: Tensor, b: Tensor, k: qn.LinearMap, penalty: Callable[..., Tensor], **proxes: Callable[..., Tensor]
) -> Case:
    problem = qn.SaddlePoint(k, grad_G=lambda x: a.T @ (a @ x - b), **proxes)  # type: ignore[arg-type]
    lipschitz = float(torch.linalg.matrix_norm(a, 2)) ** 2
    assert k.norm is not None
    return Case(
        problem, 0 * a[0], lambda x, _: 0.5 * (a @ x - b).square().sum() + penalty(k(x)), lipschitz, k.norm**2
    )


def fused_lasso(weight: float, random: np.random.Generator) -> Case:
    a = torch.from_numpy(random.standard_normal((120, 100))) / 120**0.5
    b = a @ torch.from_numpy(random.standard_normal(10).repeat(10)) + 0.05 * torch.from_numpy(
        random.standard_normal(120)
    )
    differences = qn.LinearMap(torch.diff, lambda y: -torch.nn.functional.pad(y, (1, 1)).diff(), 2.0)
    return least_squares(a, b, differences, lambda d: weight * d.abs().sum(), prox_f=qn.Box(-weight, weight))


def tomography(weight: float, random: np.random.Generator, size: int = 32, views: int = 10) -> Case:
    """Each pixel falls on the two nearest bins of each view."""
    (rows, columns), pixels, blocks = (
        np.indices((size, size)).reshape(2, -1) - (size - 1) / 2,
        np.arange(size**2),
        [],
    )
    for angle in np.arange(views) * np.pi / views:
        share, left = np.modf(rows * np.cos(angle) + columns * np.sin(angle) + 0.75 * size)
        entries = np.r_[1 - share, share], (np.r_[left, left + 1].astype(int), np.r_[pixels, pixels])
        blocks.append(sparse.coo_array(entries))
    a = torch.from_numpy(sparse.vstack(blocks).toarray())
    b = a @ torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (size, size))).flatten()
    b = b + 0.01 * b.max() * torch.from_numpy(random.standard_normal(len(b)))
    gradient = qn.Gradient()
    k = qn.LinearMap(
        lambda x: gradient(x.view(1, 1, size, size)), lambda y: gradient.adjoint(y).flatten(), 8**0.5
    )
    return least_squares(
        a,
        b,
        k,
        lambda d: weight * d.square().sum(2).sqrt().sum(),
        prox_f=qn.L2Ball(weight),
        prox_g=qn.Box(0, None),
    )


def game(rows: int, columns: int, random: np.random.Generator) -> Case:
    a = torch.from_numpy(random.standard_normal((rows, columns)))
    problem = qn.SaddlePoint(a, prox_g=Simplex(), prox_f=Simplex())
    squared_norm = float(torch.linalg.matrix_norm(a, 2)) ** 2
    return Case(
        problem,
        torch.ones_like(a[0]) / columns,
        lambda x, y: (a @ x).max() - (y @ a).min(),
        0.0,
        squared_norm,
    )


def cases(seed: int) -> Iterator[tuple[str, Case]]:
    for weight in (1e-4, 1e-3, 1e-2, 0.1, 1):
        yield f"Fused lasso, weight {weight:g}", fused_lasso(weight, np.random.default_rng(seed))
    for weight in (0.1, 1):
        yield f"TV on CT, weight {weight:g}", tomography(weight, np.random.default_rng(seed))
    for shape in ((80, 120), (200, 50)):
        yield "Matrix game, {} x {}".format(*shape), game(*shape, np.random.default_rng(seed))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--problems", type=int, help="run only the first so many")
    args = parser.parse_args(argv)
    table("Problem", "solve", "Tuned PDHG", "Its sigma", "solve over PDHG")
    for name, case in itertools.islice(cases(args.seed), args.problems):
        goal = ERROR
        if case.lipschitz:
            best = qn.solve(case.problem, case.start, tol=0, max_iter=3000)
            goal = (1 + ERROR) * float(case.value(best.x, best.dual))
        ours = case.steps(case.problem, "auto", goal, MOST_STEPS) or MOST_STEPS
        ours += PROBES[0] + 1 + (PROBES[1] + 1) * sum(k < ours for k in REFRESHES) if case.lipschitz else 0
        tuned, sigma = case.tuned(goal, ours)
        row(name, ours, tuned or f"over {9 * ours}", f"{sigma:.1e}", f"{ours / (tuned or 9 * ours):.2f}")
