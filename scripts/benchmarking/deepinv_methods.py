"""The ways to solve an inverse problem with TV in deepinv, and the search for the best steps of each."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import deepinv as dinv
import torch
from torch import Tensor

from .inverse_problems import InverseProblem, differences, divergence

Steps = tuple[float, ...]
MOST_ITERATIONS = 3000


def data_prox(problem: InverseProblem, steps: Steps, count: int) -> Any:
    """PDCP with the physics's own prox, for those that have it in closed form."""
    return dinv.optim.PDCP(
        K=differences,
        K_adjoint=divergence,
        data_fidelity=dinv.optim.L2(),
        prior=dinv.optim.L12Prior(),
        lambda_reg=problem.mu,
        stepsize=steps[0],
        stepsize_dual=1 / (8 * steps[0]),
        max_iter=count,
        g_first=True,
        custom_init=lambda y, physics: {"est": (x := _start(y, physics), x, 0 * differences(x))},
    )


def both_dual(problem: InverseProblem, steps: Steps, count: int) -> Any:
    """PDCP with the data term and TV in the dual, which is plain PDHG. The steps are the two dual ones."""
    (sigma, balance), physics, y = (steps[0], math.sqrt(steps[1] / steps[0])), problem.physics, problem.y
    shape = differences(problem.x).shape

    def split(u: Tensor) -> tuple[Tensor, Tensor]:
        return u[:, : y.numel()].view(y.shape), u[:, y.numel() :].view(shape)

    def stacked(x: Tensor) -> Tensor:
        return torch.cat([physics.A(x).flatten(1), balance * differences(x).flatten(1)], 1)

    def adjoint(u: Tensor) -> Tensor:
        return physics.A_adjoint(split(u)[0]) + balance * divergence(split(u)[1])

    class Both(dinv.optim.DataFidelity):
        def prox_conjugate(self, u: Tensor, *_: Any, gamma: float = 1.0, **__: Any) -> Tensor:
            (fit, p), radius = split(u), problem.mu / balance
            p = p * (radius / p.square().sum(-1, keepdim=True).sqrt().clamp_min(radius))
            return torch.cat([((fit - gamma * y) / (1 + gamma)).flatten(1), p.flatten(1)], 1)

    return dinv.optim.PDCP(
        K=stacked,
        K_adjoint=adjoint,
        data_fidelity=Both(),
        stepsize=1 / (sigma * problem.squared_norm + 8 * steps[1]),
        stepsize_dual=sigma,
        max_iter=count,
        custom_init=lambda y, physics: {
            "est": (x := _start(y, physics), x, y.new_zeros(1, y.numel() + shape.numel()))
        },
    )


def fista(problem: InverseProblem, steps: Steps, count: int) -> Any:
    """Its TV takes each channel alone, so it is for grey problems. The step is its inner iterations."""
    return dinv.optim.FISTA(
        data_fidelity=dinv.optim.L2(),
        prior=dinv.optim.TVPrior(n_it_max=max(round(steps[0]), 1)),
        lambda_reg=problem.mu,
        stepsize=1 / problem.squared_norm,
        max_iter=count,
        custom_init=lambda y, physics: {"est": (x := _start(y, physics), x)},
    )


METHODS: dict[str, Callable[[InverseProblem, Steps, int], Any]] = {
    "PDCP with the data's prox": data_prox,
    "PDCP with both in the dual": both_dual,
    "FISTA": fista,
}


def candidates(problem: InverseProblem) -> dict[str, Steps]:
    """The methods that apply, with steps to search from."""
    found: dict[str, Steps] = {"PDCP with both in the dual": (0.1, 8 * problem.mu)}
    if problem.name in ("MRI", "Downsampling", "Inpainting", "Demosaicing"):
        found["PDCP with the data's prox"] = (0.02 / problem.mu,)
    elif problem.x.shape[1] == 1:
        found["FISTA"] = (4.0,)
    return found


def run(problem: InverseProblem, method: str, steps: Steps, count: int, goal: float | None = None) -> Any:
    """The image after `count` iterations, or with a `goal` the iterations to that objective."""
    model, done = METHODS[method](problem, steps, count), []
    # Or it would evaluate its objective at every step.
    model.has_cost = model.fixed_point.iterator.has_cost = False
    model.fixed_point.iterator.cost_fn = None

    def observe(_: object, __: object, output: dict[str, Any]) -> None:
        done.append(1)
        if len(done) % (1 + len(done) // 30) == 0 and problem.objective(output["est"][0]) <= goal:  # type: ignore[operator]
            raise StopIteration

    if goal is not None:
        model.fixed_point.iterator.register_forward_hook(observe)
    with torch.no_grad(), contextlib.suppress(StopIteration):
        x = model(problem.y, problem.physics)
        return x if goal is None else math.inf
    return len(done)


def search(cost: Callable[[Steps, float], float], steps: Steps) -> tuple[Steps, float]:
    """The least cost on a grid of factors of 2, by descent. `cost` may give up at its second argument."""
    costs = {steps: cost(steps, math.inf)}
    while True:
        best = min(costs, key=costs.__getitem__)
        around = [(*best[:i], best[i] * f, *best[i + 1 :]) for i in range(len(best)) for f in (0.5, 2.0)]
        untried = [point for point in around if point not in costs]
        if not untried:
            return best, costs[best]
        costs[untried[0]] = cost(untried[0], costs[best])


def _start(y: Tensor, physics: Any) -> Tensor:
    """The multiple of the back-projection that fits best, as we start from."""
    x = physics.A_adjoint(y)
    prediction = physics.A(x)
    return x * (prediction * y).sum() / prediction.square().sum()
