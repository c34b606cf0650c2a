"""Fit the constants of the step rules, and of the weight for any operator, on a folder of pictures."""

import argparse
import itertools
import math
import statistics
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from benchmarking.inverse_problems import NAMES, as_picture, make_problem
from benchmarking.operators import best_weight

import torch_qnfbs as qn
from torch_qnfbs.formulations import balance
from torch_qnfbs.operators import probing
from torch_qnfbs.regularizers import hessian
from torch_qnfbs.tuning import any_operator

SIZE = 64
BUDGETS = {"MRI": 10, "8 coils": 20, "CT": 35, "Varying blur": 25}


def descend(
    cost: Callable[[list[float]], float], start: list[float], factors: tuple[float, ...]
) -> list[float]:
    """Scale one constant at a time, for as long as that helps."""
    best, least = start, cost(start)
    for factor, index in itertools.product(factors, range(len(start))):
        for change in (factor, 1 / factor):
            before = least
            while (
                value := cost(trial := [*best[:index], best[index] * change, *best[index + 1 :]])
            ) < least - 0.005:
                best, least = trial, value
            if least < before:
                break
    print(f"mean log10 error from {cost(start):.2f} to {least:.2f}")
    return [float(f"{value:.2g}") for value in best]


def log_error(objective: float, optimum: float) -> float:
    return math.log10(max(objective / optimum - 1, 3e-5))


def symbol_steps(pictures: list[np.ndarray]) -> None:
    """For the least error after the layer's ten iterations, and after about as many as 1e-3 needs."""
    cases = []
    for index, (name, factor) in enumerate(itertools.product(BUDGETS, (0.5, 2.0))):
        problem = make_problem(name, SIZE, pictures[index % len(pictures)], 0.01 * factor)
        problem.mu *= factor
        cases.append((problem, problem.objective(problem.solve(tol=0, max_iter=300).x)))

    def cost(values: list[float]) -> float:
        rule = mock.patch.object(balance, "SYMBOL_RULE", balance.SymbolRule(*values[1:]))
        with rule, mock.patch.object(probing, "FLOOR", values[0]):
            return statistics.mean(
                log_error(problem.objective(problem.solve(tol=0, max_iter=count).x), optimum)
                for problem, optimum in cases
                for count in (10, BUDGETS[problem.name])
            )

    floor, *rule = descend(cost, [probing.FLOOR, *balance.SYMBOL_RULE], (1.5,))
    print(f"probing.FLOOR = {floor}; balance.SYMBOL_RULE = {balance.SymbolRule(*rule)}")


def any_operator_weight(pictures: list[np.ndarray]) -> None:
    """A line through the best weights, in logarithms."""
    rows = []
    for index, (name, noise) in enumerate(itertools.product(NAMES, (0.003, 0.01, 0.03, 0.06))):
        problem, found = make_problem(name, SIZE, pictures[index % len(pictures)], noise), []
        for power in (0.0, 1.0):
            with mock.patch.multiple(any_operator, FACTOR=1.0, NOISE_POWER=power):
                found.append(float(problem.solve(mu="auto", noise_level=problem.noise, tol=0, max_iter=1).mu))
        best = best_weight(problem, found[0] / 2)[0]
        rows.append([math.log(found[1] / found[0]), math.log(best / found[0])])
        print(f"{name}, noise {noise}: the best weight is {best / found[0]:.2f} of the force")
    power, logarithm = np.polyfit(*np.transpose(rows), 1)
    print(f"any_operator.FACTOR, NOISE_POWER = {math.exp(logarithm):.2f}, {power:.2f}")


def hessian_weight(pictures: list[np.ndarray]) -> None:
    kernels = torch.ones(1, 1), qn.gaussian_kernel(1.5), qn.motion_kernel(9, 30), qn.disk_kernel(3)
    factors, scores = [2 ** (step / 2) for step in range(-5, 2)], []
    for index, (kernel, noise) in enumerate(itertools.product(kernels, (0.01, 0.04))):
        x = as_picture(pictures[index % len(pictures)], 2 * SIZE).mean(1, keepdim=True)
        b = qn.Blur(kernel)(x) + noise * torch.randn_like(x)
        with mock.patch.object(hessian, "WEIGHT", 1.0):
            results = [qn.deblur(b, kernel, regularizer="hessian", smoothing=f, tol=1e-3).x for f in factors]
        scores.append([-float((result - x).square().mean().log10()) for result in results])
    print(f"hessian.WEIGHT = {factors[int(np.mean(scores, 0).argmax())]:.2f}")


PARTS = {"symbol-steps": symbol_steps, "weight": any_operator_weight, "hessian": hessian_weight}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of sharp pictures; ours were Kodak's 24")
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    args = parser.parse_args()
    pictures = [qn.read_image(path).colour for path in sorted(args.images.iterdir())]
    for part in args.parts:
        torch.manual_seed(0)
        PARTS[part](pictures)


if __name__ == "__main__":
    main()
