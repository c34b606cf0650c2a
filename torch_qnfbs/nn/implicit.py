"""Take the last point for a fixed point `z = T(z)`, and differentiate that equation."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..checks import readable
from ..devices import full_precision
from ..formulations.formulation import Formulation, Tuning
from ..points import Point, add, dot, scale, subtract
from ..quasi_newton.low_rank import underflow_guard
from ..solvers.loop import ConvergenceWarning
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from ..solvers.step import State, init
from .schedule import Recording, Schedule, record

UNSETTLED = 0.05
"""The relative distance from a fixed point beyond which its gradient says little about the output."""

Map = Callable[[Point], Point]
AdjointSolver = Callable[[Map, Point, int], tuple[Point, Point]]
"""From `T'(z)*`, `g` and a number of terms: the `v` with `v = g + T'(z)* v`, and its residual."""


def implicit(schedule: Schedule) -> tuple[Formulation, State]:
    # A fixed point depends on neither the start nor the steps, so their gradients are zero. A denoiser's does
    # depend on the regulariser's step.
    term, (mu, *steps) = schedule.problem.regularizer.as_dual(), schedule.tunings[0]
    live = steps[:1] if term is not None and not term.has_value else []
    idle = [value for value in (schedule.start, *steps[len(live) :]) if isinstance(value, Tensor)]
    tuning = Tuning(mu, *live, *(factor.detach() for factor in idle[1:]))
    recording = record(replace(schedule, tunings=[tuning]))
    splitting, form = recording.splitting, recording.form
    with torch.no_grad():
        if schedule.resume is None:
            stepper = schedule.infer()
            z = form.resume(stepper.form.export(stepper.estimate))
            del stepper  # Its buffers would add to the peak.
        else:
            z = Recording(recording.schedule, form).finish().estimate
        z = tuple(block.detach() for block in z)

    solver: AdjointSolver = _sum_series
    method = form.method("auto") if form.metric == "spectral" else Method()

    def fixed_point_map(*z: Tensor) -> Point:
        if splitting.evaluate is not None:
            return subtract(z, splitting.forward(z))
        return recording.take(splitting, method, init(splitting, method, z), 1).z

    following = fixed_point_map(*z)
    move = subtract(following, z)
    if splitting.evaluate is not None:
        solver, move = partial(_conjugate_gradients, splitting), splitting.inverse_diagonal(move)
    # Where the error falls like a power of the count, this many more moves would bring it down to little.
    _warn_if_unsettled(
        "steps have", _relative_size(splitting, move, z) * schedule.iterations, schedule.iterations
    )
    looks = readable(z[0])
    z = _FixedPoint.apply(fixed_point_map, solver, schedule.iterations, looks, len(z), *z, *following, *idle)
    return form, State(schedule.iterations, z, z, z)


class _FixedPoint(torch.autograd.Function):
    """Returns `z`. For a gradient `g`, it passes the solution of `v = g + T'(z)* v` on to `T(z)`."""

    @staticmethod
    def forward(
        ctx: Any,
        function: Callable[..., Point],
        solver: AdjointSolver,
        terms: int,
        looks: bool,
        blocks: int,
        *tensors: Tensor,
    ) -> Point:
        ctx.function, ctx.solver, ctx.terms, ctx.looks, ctx.blocks = function, solver, terms, looks, blocks
        ctx.save_for_backward(*tensors[:blocks], *tensors[2 * blocks :])
        return tuple(block.clone() for block in tensors[:blocks])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *g: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        z, idle = saved[: ctx.blocks], saved[ctx.blocks :]
        with full_precision(z[0].device):
            v, left = ctx.solver(_pull_back(ctx.function, z), g, ctx.terms)
        if ctx.looks:
            share = (dot(left[:1], left[:1]) / (dot(g[:1], g[:1]) + underflow_guard(g[0]))).sqrt()
            _warn_if_unsettled("gradient has", share, ctx.terms)
        return *(None,) * (5 + ctx.blocks), *v, *(torch.zeros_like(t) for t in idle)


def _sum_series(pull_back: Map, g: Point, terms: int) -> tuple[Point, Point]:
    v = last = g
    for _ in range(terms - 1):
        last = pull_back(last)
        v = add(v, last)
    return v, last


def _conjugate_gradients(splitting: PrimalDual, pull_back: Map, g: Point, terms: int) -> tuple[Point, Point]:
    """For `T(z) = z - gradient(z)`, the equation is `Hessian v = g`. The base metric preconditions it."""
    v, left = scale(0.0, g), g
    direction = splitting.inverse_diagonal(left)
    size = first = dot(left, direction)
    for _ in range(terms):
        image = subtract(direction, pull_back(direction))
        curvature = dot(direction, image)
        # A sample stops once it is down to rounding, or meets a direction with no curvature.
        going = (curvature > 0) & (size > torch.finfo(size.dtype).eps ** 2 * first)
        length = torch.where(going, size / curvature, 0)
        v, left = add(v, scale(length, direction)), subtract(left, scale(length, image))
        preconditioned = splitting.inverse_diagonal(left)
        size, before = dot(left, preconditioned), size
        direction = add(preconditioned, scale(torch.where(going, size / before, 0), direction))
    return v, left


def _pull_back(function: Callable[..., Point], z: Point) -> Map:
    """The transposed Jacobian. The compiler takes only `torch.func`, and fused kernels only autograd."""
    if torch.compiler.is_compiling():
        return torch.func.vjp(function, *z)[1]
    with torch.enable_grad():
        z = tuple(block.detach().requires_grad_() for block in z)
        return partial(torch.autograd.grad, function(*z), z, retain_graph=True)


@torch.no_grad()
def _relative_size(splitting: PrimalDual, move: Point, z: Point) -> Tensor:
    """The largest over the image and the regulariser's dual variable."""
    sizes = [dot((m,), (m,)) / (dot((b,), (b,)) + 1e-12) for m, b in zip(move[:2], z, strict=False)]
    return torch.stack(sizes).amax(0).sqrt()


def _warn_if_unsettled(what: str, distance: Tensor, iterations: int) -> None:
    if readable(distance) and not (distance <= UNSETTLED).all():
        warnings.warn(
            f"backward='implicit' differentiates a fixed point, which the {what} not reached in {iterations} "
            "iterations, so the gradients may be far off: raise iterations, or use backward='checkpoint'",
            ConvergenceWarning,
            stacklevel=2,
        )
