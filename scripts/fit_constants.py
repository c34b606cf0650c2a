"""Fit the constants of the step rules, and of several automatic weights, on a folder of pictures."""

import argparse
import itertools
import math
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from benchmarking.inverse_problems import NAMES, as_picture, make_problem
from benchmarking.operators import best_weight
from benchmarking.prior_problems import FACTORS, random_cases
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize

import torch_qnfbs as qn
from torch_qnfbs.calibration import any_operator, robust_weight
from torch_qnfbs.core.options import Model
from torch_qnfbs.formulations import balance
from torch_qnfbs.formulations.building import build_problem, observe, read_data
from torch_qnfbs.formulations.problem import Problem
from torch_qnfbs.formulations.spectral import Spectral
from torch_qnfbs.fused.steppers import start_stepper
from torch_qnfbs.operators import probing
from torch_qnfbs.operators.reading import read_operator
from torch_qnfbs.regularizers import hessian, tgv
from torch_qnfbs.stepping.minimise import StopOnObjectiveError
from torch_qnfbs.training.prior.examples import shake_kernel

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
            ) < least - 0.003:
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


def varied_problems(pictures: list[np.ndarray]) -> dict[str, Problem]:
    """Mostly blurs with circular or unknown borders, and one or two of each other kind."""
    random, problems = np.random.default_rng(0), {}
    shapes = [qn.disk_kernel(3), qn.motion_kernel(11, 20), qn.gaussian_kernel(1.5), qn.disk_kernel(5)]
    models: list[tuple[str, dict[str, Any]]] = [("circular", {}), ("valid", {})] * 12
    models[::6] = [("valid", {"bounds": (0, 1)})] * 4
    models += [("symmetric", {}), ("valid", {"bounds": (0.2, 0.7)}), ("valid", {"regularizer": "hessian"})]
    models += [("valid", {"noise": "poisson", "gain": gain}) for gain in (0.01, 0.001)]
    for index, (boundary, model) in enumerate(models):
        x = as_picture(pictures[index % len(pictures)][100:260, 100:260], 2 * SIZE).mean(1, keepdim=True)
        kernel = shake_kernel(random.uniform(6, 24), random) if index % 4 < 2 else shapes[index // 4 % 4]
        blur = qn.Blur(kernel, boundary)
        b, mu = blur(x) + 0.01 * torch.randn_like(blur(x)), (3e-4, 1e-3, 3e-3, 1e-3, 6e-3)[index // 2 % 5]
        if "gain" in model:
            b, mu = torch.poisson(blur(x) / model["gain"]) * model["gain"], 0.3 / model["gain"] ** 0.5
        problems[f"{index}: {boundary} {model}"] = build_problem(b, blur, mu, **model)
    for index, name in enumerate(NAMES):
        case = make_problem(name, SIZE, pictures[-index % len(pictures)])
        operator, y = read_operator(case.operator, case.y)
        problems[name] = build_problem(y, operator, case.mu)
    return problems


@torch.no_grad()
def pace(pictures: list[np.ndarray]) -> None:
    """For the least error at the iterations where solves typically stop."""
    problems = varied_problems(pictures)

    def objectives(problem: Problem, counts: tuple[int, ...]) -> list[float]:
        iteration = StopOnObjectiveError(start_stepper(problem, "auto", "auto", True), warm=False)
        ends = (iteration.advance(start, end - start) for start, end in itertools.pairwise((0, *counts)))
        return [float(reading.fit + reading.penalty) for reading in map(iteration.read, ends)]

    optima = {name: objectives(problem, (800,))[0] for name, problem in problems.items()}

    for in_dual, start in balance.PACES.items():
        names = [name for name, problem in problems.items() if Spectral(problem).data_in_dual == in_dual]

        def as_pace(values: list[float], start: balance.Pace = start) -> balance.Pace:
            rest = iter(values)
            return balance.Pace(*(tuple(itertools.islice(rest, len(field))) for field in start))

        def cost(values: list[float], names: list[str] = names, in_dual: bool = in_dual) -> float:
            with mock.patch.dict(balance.PACES, {in_dual: as_pace(values)}):
                return statistics.mean(
                    log_error(objective, optima[name])
                    for name in names
                    for objective in objectives(problems[name], (25, 38, 47, 58, 72, 90))
                )

        print(f"balance.PACES[{in_dual}] = {as_pace(descend(cost, [*itertools.chain(*start)], (1.5,)))}")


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
    power, logarithm = statistics.linear_regression(*zip(*rows, strict=True))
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


def tgv_weight(pictures: list[np.ndarray]) -> None:
    factors = FACTORS[1:-2]
    with mock.patch.object(tgv, "WEIGHT", 1.0):
        scores = [case.scores(factors)[1] for case in random_cases(pictures, 21, SIZE, 0, regularizer="tgv")]
    print(f"tgv.WEIGHT = {factors[torch.stack(scores).mean(0).argmax()]:.2f}")


def robust_term_weight(pictures: list[np.ndarray]) -> None:
    """For the least mean loss of PSNR, which is interpolated between the weights that were tried."""
    rows, curves = [], []
    for seed, noise in enumerate(("l1", "huber")):
        # Without blur mu matters most, so there are more of those cases.
        more = enumerate(random_cases(pictures, 175, SIZE, seed + 2, noise=noise))
        unblurred = [case for index, case in more if index % 7 in (0, 5)]
        for case in [*random_cases(pictures, 70, SIZE, seed, noise=noise), *unblurred]:
            observation = observe(read_data(case.y, case.operator, Model(**case.options)))
            force, _, terms = robust_weight.robust_evidence(observation, True, None)
            mus, scores = case.scores()
            tried = (mus / (force * observation.units.mu.flatten())).log()
            rows.append([float(term) for term in terms.values()])
            curves.append(PchipInterpolator(tried, scores.max() - scores))

    def loss(table: np.ndarray) -> float:
        total = 0.0
        for curve, chosen in zip(curves, np.array(rows) @ table, strict=True):
            inside = np.clip(chosen, curve.x[0], curve.x[-1])
            total += curve(inside) + 3 * abs(chosen - inside)
        return total / len(rows) + 0.01 * table @ table

    start = np.array([robust_weight.TABLE.get(name, 0.0) for name in terms])
    best = minimize(loss, start).x
    print(f"mean loss from {loss(start):.2f} to {loss(best):.2f} dB")
    print(f"robust_weight.TABLE = {dict(zip(terms, best.round(2).tolist(), strict=True))}")


PARTS = {
    "pace": pace,
    "symbol-steps": symbol_steps,
    "weight": any_operator_weight,
    "hessian": hessian_weight,
    "tgv": tgv_weight,
    "robust": robust_term_weight,
}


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
