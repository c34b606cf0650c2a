"""`solve`: any monotone inclusion or saddle-point problem."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.devices import full_precision
from ..core.tensor_tuples import Point, dot, subtract
from ..functions.proxes import Prox, has_jacobian
from ..operators.probing import chirp
from ..quasi_newton.batching import Variable, batching_for
from .adaptation import RETUNINGS
from .descent import Descent
from .inertia import Nesterov
from .loop import Report, warn_unless_converged
from .methods import WEIGHTS, Method, named_method
from .problems import Inclusion, SaddlePoint, Setup
from .results import Iterate, Monitor, Result
from .splitting import Composite
from .step import State, init, is_opaque, step

RESTARTED_CAP, RESTART_AGE = 0.99, 10
"""Inertia that restarts may grow to this cap. A restart sets it back to what it was at this iteration."""
DESCENT_STEPS = 2000
"""The BFGS steps after which a minimisation goes on by a method that is sure to converge."""


def solve(
    problem: Inclusion | SaddlePoint,
    x0: Variable,
    dual0: Variable = None,
    *,
    method: str | Method = "auto",
    tol: float = 1e-6,
    max_iter: int = 10_000,
    batched: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    history: bool = False,
    check_every: int | None = None,
) -> Result:
    """Solve a monotone inclusion `0 in Az + Bz`, or a saddle-point problem.

    The named methods rescale the primal step as they need to. Where norm bounds cannot show that the steps
    are short enough, as for an `OperatorStep`, they drop the low-rank term and use an inertia of 0.2, and
    "ifbs", "iqn" and "rqn" need steps that hold the whole Lipschitz constant. A `Method` keeps your steps,
    unless it has `Nesterov` inertia or another `hessian_share`.

    An `Inclusion` with `is_gradient=True` and no `step` takes the steps of `minimize` under "auto", "qn",
    "iqn" and "rqn", unless `tol=0` or a gradient is to flow. A prox with no Jacobian gets them only by those
    three names and outside a batch, and is otherwise called once an iteration.

    Args:
        problem: An `Inclusion` or a `SaddlePoint`.
        x0: The starting point: a real or complex tensor, or a tuple of them. It sets the shape, dtype and
            device.
        dual0: The starting dual variable of a saddle-point problem, zero by default.
        method: "fbs", "ifbs", "qn", "iqn", "rqn", "auto", or a `Method`. The result's `method` says what
            ran.
        tol: Stop when a plain step would move the point by this fraction of its length (or of the first such
            move, if that is longer). This is not the objective's error, as `reconstruct`'s `tol` is: on an
            ill-conditioned problem that error can be hundreds of times larger. 0 runs exactly `max_iter`
            iterations.
        max_iter: Reaching it with `tol > 0` gives a `ConvergenceWarning`.
        batched: Whether the first axis of `x0` runs over separate problems, each with its own steps, metric
            and stop. Callables get and give tensors with that axis.
        callback: Called with an `Iterate` at each look.
        history: Whether to record each look, with what the callback returned.
        check_every: The iterations between looks, each of which costs one plain step. By default 1 with a
            callback or a history, and otherwise 10.
    """
    if not isinstance(problem, Inclusion | SaddlePoint):
        raise TypeError(f"problem must be an Inclusion or a SaddlePoint, not {type(problem).__name__}")
    monitor: Monitor[State] = Monitor(tol, max_iter, batched, callback, history)
    every = (1 if monitor.watched else 10) if check_every is None else check_every
    if not (isinstance(every, int) and every >= 1):
        raise ValueError(f"check_every must be a whole number of at least 1, got {every}")
    batching = batching_for(x0, "x0", batched)
    x = batching.tensor(x0, "x0")

    def unpack(z: Point) -> tuple[Variable, Variable]:
        if isinstance(problem, Inclusion) or isinstance(iteration.running, Descent):
            return batching.drop(z[0]), None
        duals = tuple(b.drop(block) for b, block in zip(iteration.running.duals, z[1:], strict=True))
        return batching.drop(z[0]), duals if problem.stacked else duals[0]

    def splitting_from(x: Tensor) -> _Splitting:
        return _Splitting(problem, problem.set_up(x, dual0, batching), method, every)

    with full_precision(x.device):
        descent = _descent(problem, x0, method, batched, every) if tol > 0 and dual0 is None else None
        iteration = _Iteration(descent, splitting_from, x)
        outcome = monitor.run(iteration, iteration.start, every, unpack)
    warn_unless_converged(outcome.status, outcome.residual, tol)
    return monitor.result(outcome, iteration.running.method.name)


def _descent(
    problem: Inclusion | SaddlePoint, x0: Variable, method: str | Method, batched: bool, every: int
) -> Descent | None:
    """The steps of `minimize`, for a minimisation with no step given through which no gradient is to flow."""
    if not (isinstance(problem, Inclusion) and problem.is_gradient and problem.operator) or problem.has_steps:
        return None
    batching = batching_for(x0, "x0", batched, flat=True)
    x, gradient = batching.tensor(x0, "x0"), batching.function(problem.operator, "operator")
    prox = batching.prox(problem.resolvent, None, "resolvent")
    if prox is None or has_jacobian(prox):
        suits = method in ("auto", *WEIGHTS)
    else:
        # An unknown prox may be too costly for finite differences, or take no step for each sample.
        suits = method in tuple(WEIGHTS) and not batched and _is_true_prox(prox, x)
    if not suits:
        return None
    if problem.cocoercivity is not None:
        batching.constant(problem.cocoercivity, "cocoercivity", x)
    zero = x.new_zeros(len(x))
    descent = Descent(Composite(lambda x: (zero, gradient(x)), prox), x, has_values=False, every=every)
    assert descent.start.local is not None
    recorded = any(t.requires_grad for t in (x, *descent.start.z, descent.start.local.gradient))
    return None if recorded else descent


def _is_true_prox(prox: Prox, x: Tensor) -> bool:
    """Whether it is a projection under a vanishing step. A denoiser is not, and so needs a fixed step."""
    step = torch.finfo(x.dtype).eps ** 2
    once = prox(x + chirp(x), step)
    return bool((prox(once, step) - once).norm() <= 1e-4 * once.norm())


class _Iteration:
    """Splitting from `x`, or first `DESCENT_STEPS` of a descent if there is one."""

    def __init__(
        self, descent: Descent | None, splitting_from: Callable[[Tensor], "_Splitting"], x: Tensor
    ) -> None:
        self.splitting_from, self.shape = splitting_from, x.shape
        self.running = descent or splitting_from(x)
        self.start = self.running.start

    def advance(self, state: State, count: int) -> State:
        if isinstance(self.running, Descent) and state.iteration >= DESCENT_STEPS:
            self.running = self.splitting_from(self.inspect(state).point[0])
            state = self.running.start
        return self.running.advance(state, count)

    def inspect(self, state: State) -> Report:
        report = self.running.inspect(state)
        if isinstance(self.running, Descent):
            return report._replace(point=(report.point[0].view(self.shape),))
        return report


class _Splitting:
    """Forward-backward steps, with the adaptation of any that the caller left open."""

    def __init__(
        self, problem: Inclusion | SaddlePoint, setup: Setup, method: str | Method, every: int
    ) -> None:
        (splitting, start, self.duals, self.adaptation), is_gradient = setup, problem.is_gradient
        # A restart changes the step, on which the fixed point depends if the prox is really a denoiser.
        may_restart = self.adaptation is not None and not is_opaque(splitting.prox_g)
        self.restarts = isinstance(method, str) and may_restart
        if not isinstance(method, Method):
            smooth, known_slack = splitting.gradient is not None, splitting.slack is not None
            method = named_method(method, smooth=smooth, known_slack=known_slack, is_gradient=is_gradient)
            if self.restarts and isinstance(method.inertia, Nesterov):
                method = replace(method, inertia=Nesterov(cap=RESTARTED_CAP))
        elif not problem.has_steps:
            method = method.for_chosen_steps()
        self.splitting, self.method, self.every = splitting, method, every
        value = splitting.forward(start)
        _require_shapes(value, start, "operator or gradient")
        stepped = splitting.resolve(start, value)
        _require_shapes(stepped, start, "resolvent, prox or adjoint")
        self.first_move, self.start = self._length(subtract(start, stepped)), init(splitting, method, start)

    def advance(self, state: State, count: int) -> State:
        adaptation = self.adaptation
        for _ in range(count):
            if adaptation is None:
                state = step(self.splitting, self.method, state)
                continue
            state = step(adaptation.observed(self.splitting), self.method, state)
            if state.iteration in RETUNINGS:
                # An unknown prox may need its step as a number, through which no gradient can pass.
                known = not any(map(is_opaque, (self.splitting.prox_g, *self.splitting.prox_f)))
                adaptation.retune(state.iteration, tuple(z if known else z.detach() for z in state.estimate))
                if self.restarts:
                    state = state._replace(restarted=state.iteration - RESTART_AGE)
                if self.method.is_stationary and adaptation.balances:
                    # A relaxed point oscillates in a way that only its own metric ignores.
                    state = state._replace(z=state.estimate)
            if adaptation.estimates or state.iteration in RETUNINGS:
                self.splitting = adaptation.with_steps(self.splitting)
        return state

    def inspect(self, state: State) -> Report:
        z = state.estimate
        stepped = self.splitting.resolve(z, self.splitting.forward(z))
        size, precision = torch.maximum(self._length(z), self.first_move), torch.finfo(z[0].dtype)
        residual = self._length(subtract(z, stepped)) / size.clamp_min(precision.tiny)
        residual = torch.where(size.isfinite() & residual.isfinite(), residual, math.nan)
        # An average has lost the exact zeros and active bounds that a prox gives.
        seen = stepped if isinstance(self.method.inertia, Nesterov) else z
        return Report(seen, residual, self.every, stalled=residual < precision.eps)

    def _length(self, v: Point) -> Tensor:
        return dot(v, self.splitting.diagonal(v)).detach().sqrt()


def _require_shapes(given: Point, start: Point, source: str) -> None:
    for block, expected in zip(given, start, strict=False):
        if block.shape != expected.shape or block.dtype != expected.dtype:
            raise ValueError(
                f"the {source} must keep the shape and dtype of its point, but (with the batch axis) "
                f"{tuple(expected.shape)} {expected.dtype} became {tuple(block.shape)} {block.dtype}"
            )
