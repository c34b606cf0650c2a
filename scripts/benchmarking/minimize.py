"""`minimize` against restarted FISTA, SciPy's L-BFGS-B and scikit-learn, to an objective error of 1e-6.

FISTA is given its Lipschitz constant and a gradient written by hand. `solve` gets only the gradient, and
`minimize` neither. Each is timed for just the iterations, or at the loosest tolerance, that reach the error.
"""

import argparse
import itertools
import statistics
import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from scipy import optimize
from scipy.sparse.linalg import svds
from torch import Tensor
from torch.nn.functional import softplus, softshrink

import torch_qnfbs as qn
from torch_qnfbs.solvers.results import Iterate

from .large import row, table

ERROR, GROUP = 1e-6, 10
MOST_STEPS, TIMED_STEPS = 4000, 200
"""FISTA is counted up to the first. Its steps all cost the same, so no more than the second are timed."""
SIZES = {"small": (300, 1000), "large": (2000, 4000)}
# The correlation of neighbouring columns, and the weight over the least one that gives x = 0.
KINDS = {
    "lasso": (0.0, 0.05),
    "correlated lasso": (0.9, 0.02),
    "tall lasso": (0.95, 0.002),
    "L1 logistic": (0.5, 0.02),
    "non-negative": (0.0, 0.0),
    "group lasso": (0.5, 0.02),
}


class Problem:
    """A twentieth of the true coefficients are not zero, and the data has 10% of noise."""

    def __init__(self, kind: str, shape: tuple[int, int], dtype: torch.dtype, seed: int) -> None:
        random, (correlation, share) = np.random.default_rng(seed), KINDS[kind]
        rows, columns = shape[::-1] if kind == "tall lasso" else shape
        self.kind, self.group = kind, GROUP if kind == "group lasso" else 1
        a = random.standard_normal((columns, rows)) / rows**0.5
        for j in range(1, columns):
            a[j] = correlation * a[j - 1] + (1 - correlation**2) ** 0.5 * a[j]
        x = random.standard_normal(columns) * (random.random(columns // self.group) < 0.05).repeat(self.group)
        a, x = (np.abs(a), np.abs(x)) if kind == "non-negative" else (a, x)
        b = x @ a + 0.1 * (x @ a).std() * random.standard_normal(rows)
        self.logistic = kind == "L1 logistic"
        self.a = torch.tensor(a.T, dtype=dtype).contiguous()
        self.b = torch.tensor(np.sign(b) if self.logistic else b, dtype=dtype)
        self.exact, self.start = (self.a.double(), self.b.double()), self.a.new_zeros(columns)
        self.lipschitz = float(svds(a, 1, return_singular_vectors=False)[0]) ** 2 / (
            4 if self.logistic else 1
        )
        self.weight = share * float(self.gradient(self.start).view(-1, self.group).norm(dim=1).max())

    def loss(self, x: Tensor) -> Tensor:
        a, b = self.exact if x.dtype == torch.float64 else (self.a, self.b)
        return softplus(-b * (a @ x)).sum() if self.logistic else 0.5 * (a @ x - b).square().sum()

    def gradient(self, x: Tensor) -> Tensor:
        a, b = self.a, self.b
        return a.T @ (-b * torch.sigmoid(-b * (a @ x)) if self.logistic else a @ x - b)

    def objective(self, x: Tensor | np.ndarray) -> float:
        x = torch.as_tensor(x).double()
        return float(self.loss(x) + self.weight * x.view(-1, self.group).norm(dim=1).sum())

    @cached_property
    def prox(self) -> Callable[..., Tensor]:
        if self.group > 1:
            return qn.GroupThreshold(self.weight, GROUP)
        return qn.SoftThreshold(self.weight) if self.weight else qn.Box(0, None)

    def minimize(self, max_iter: int, callback: Callable[[Iterate], None] | None = None) -> None:
        qn.minimize(self.loss, self.start, self.prox, tol=1e-12, max_iter=max_iter, callback=callback)

    def solve(self, max_iter: int, callback: Callable[[Iterate], None] | None = None) -> None:
        problem = qn.Inclusion(self.prox, self.gradient, is_gradient=True)
        qn.solve(problem, self.start, tol=1e-12, max_iter=max_iter, callback=callback)

    def fista(self) -> Iterator[Tensor]:
        """With O'Donoghue and Candes's gradient restart."""
        x, y, t, step = self.start, self.start, 1.0, 1 / self.lipschitz
        while True:
            z = torch.add(y, self.gradient(y), alpha=-step)
            if self.group > 1:
                z = z.view(-1, self.group)
                z = (z * (1 - step * self.weight / z.norm(dim=1, keepdim=True)).relu()).flatten()
            else:
                z = softshrink(z, step * self.weight) if self.weight else z.relu()
            move = z - x
            t = 1.0 if (y - z) @ move > 0 else t
            t, before = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
            x, y = z, torch.add(z, move, alpha=(before - 1) / t)
            yield x

    def scipy(self, goal: float) -> int | None:
        """The gradients that L-BFGS-B needs. An L1 penalty is linear in the parts of each sign."""

        def evaluate(parts: np.ndarray) -> tuple[float, np.ndarray]:
            fit = a @ (parts[:n] - parts[n:] if self.weight else parts)
            value = np.logaddexp(0, -b * fit).sum() if self.logistic else 0.5 * (fit - b) @ (fit - b)
            slope = (-b / (1 + np.exp(b * fit)) if self.logistic else fit - b) @ a
            slope = np.concatenate([slope, -slope]) + self.weight if self.weight else slope
            return value + self.weight * parts.sum(), slope

        def stop(intermediate_result: optimize.OptimizeResult) -> None:
            if intermediate_result.fun <= goal:
                raise StopIteration

        (a, b), n = (t.numpy() for t in self.exact), len(self.start)
        start, options = np.zeros(2 * n if self.weight else n), {"ftol": 0, "gtol": 0}
        bounds = optimize.Bounds(0, np.inf)
        found = optimize.minimize(
            evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options=options
        )
        return found.nfev if found.fun <= goal else None

    def sklearn(self, columns: np.ndarray, tol: float) -> np.ndarray:
        """Coordinate descent, liblinear, or an active set."""
        from sklearn import linear_model as models

        if self.logistic:
            model = models.LogisticRegression(l1_ratio=1, C=1 / self.weight, solver="liblinear", tol=tol)
        elif self.weight:
            model = models.Lasso(self.weight / len(self.b), tol=tol, max_iter=100_000)
        else:
            model = models.LinearRegression(positive=True)
        return model.set_params(fit_intercept=False).fit(columns, self.b.numpy()).coef_.ravel()


def steps_of(solver: Callable[..., None], problem: Problem, goal: float) -> int:
    def watch(iterate: Iterate) -> None:
        if problem.objective(iterate.x) <= goal:
            raise StopIteration(iterate.iteration)

    try:
        solver(MOST_STEPS, watch)
    except StopIteration as stop:
        return int(stop.value)
    raise RuntimeError(f"{solver.__name__} did not reach the error on the {problem.kind}")


def steps_of_fista(problem: Problem, goal: float) -> int:
    """To within 1%. It stops counting at `MOST_STEPS`."""
    for k, x in enumerate(itertools.islice(problem.fista(), MOST_STEPS), 1):
        if k % (1 + k // 100) == 0 and problem.objective(x) <= goal:
            break
    return k


def measure(problem: Problem, repeats: int, peers: bool) -> tuple[dict[str, int], dict[str, float]]:
    """Each solver's gradients and seconds. One that does not apply, or misses the error, is left out."""
    goal = (1 + ERROR) * problem.objective(qn.minimize(problem.loss, problem.start.double(), problem.prox).x)
    counts = {"FISTA": (fista := steps_of_fista(problem, goal))}
    calls: dict[str, Callable[[], object]] = {
        "FISTA": lambda: next(itertools.islice(problem.fista(), min(fista, TIMED_STEPS) - 1, None))
    }
    for solver in (problem.minimize, problem.solve):
        steps = steps_of(solver, problem, goal)
        counts[solver.__name__], calls[solver.__name__] = steps + 1, partial(solver, steps)
    if peers and problem.group == 1:
        if count := problem.scipy(goal):
            counts["L-BFGS-B"], calls["L-BFGS-B"] = count, partial(problem.scipy, goal)
        columns = np.asfortranarray(problem.a.numpy())
        fits = (partial(problem.sklearn, columns, 10.0**-digits) for digits in range(1, 9))
        if fit := next((fit for fit in fits if problem.objective(fit()) <= goal), None):
            calls["scikit-learn"] = fit
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    rounds = [[timeit.timeit(call, timer=clock, number=1) for call in calls.values()] for _ in range(repeats)]
    seconds = dict(zip(calls, np.min(rounds, 0), strict=True))
    return counts, seconds | {"FISTA": seconds["FISTA"] * max(1, fista / TIMED_STEPS)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--problems", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float64")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peers", action="store_true", help="leave out SciPy and scikit-learn")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", qn.ConvergenceWarning)
    names = ("minimize", "solve", "FISTA", "L-BFGS-B", "scikit-learn")
    for size in args.sizes:
        print(f"\n## {SIZES[size][0]} x {SIZES[size][1]}, {args.dtype}: gradients, and milliseconds\n")
        table("Problem", *names, "FISTA over minimize")
        ratios = []
        for kind in args.problems:
            problem = Problem(kind, SIZES[size], getattr(torch, args.dtype), args.seed)
            counts, seconds = measure(problem, 5 if size == "small" else 1, not args.no_peers)
            ratios.append([values["FISTA"] / values["minimize"] for values in (counts, seconds)])
            cells = (
                f"{counts.get(name, '-')}, {1e3 * seconds[name]:.0f}" if name in seconds else ""
                for name in names
            )
            row(kind, *cells, "{:.1f}, {:.1f}".format(*ratios[-1]))
        means = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
        row("Geometric mean", *[""] * len(names), "{:.1f}, {:.1f}".format(*means))
