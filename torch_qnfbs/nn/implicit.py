"""Take the last point for a fixed point `z = T(z)`, and differentiate that equation."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.devices import full_precision
from ..core.internals import transformed
from ..core.tensor_tuples import Point, add, dot, per_sample, subtract
from ..formulations.formulation import Tuning
from ..fused.recorded import start_recording
from ..quasi_newton.low_rank import underflow_guard
from ..solvers.loop import ConvergenceWarning
from ..solvers.methods import Method
from ..solvers.step import State
from .schedule import Ending, Schedule

UNSETTLED = 0.05
"""The relative distance from a fixed point beyond which its gradient says little about the output."""

Map = Callable[[Point], Point]


def implicit(schedule: Schedule) -> Ending:
    # A fixed point depends on neither the start nor the steps, so their gradients are zero. A denoiser's does
    # depend on the regulariser's step.
    term, (mu, *steps) = schedule.problems[0].regularizer.as_dual(), schedule.tunings[0]
    live = steps[:1] if term is not None and not term.has_value else []
    idle = [value for value in (schedule.start, *steps[len(live) :]) if isinstance(value, Tensor)]
    tuning = Tuning(mu, *live, *(factor.detach() for factor in idle[1:]))
    form, count = schedule.formulate(0), schedule.iterations
    with torch.no_grad():
        inferred, z = schedule.infer()
        z = tuple(block.detach() for block in form.resume(inferred.export(z)))
        del inferred  # Its buffers would add to the peak.

    method = form.method("auto") if form.metric == "spectral" else Method()
    if form.problem.is_smooth:
        splitting = form.splitting(tuning)
    else:
        stepper = start_recording(form, method, z, tuning, schedule.fused)
        splitting = stepper.splitting

    def fixed_point_map(*z: Tensor) -> Point:
        if form.problem.is_smooth:
            return subtract(z, splitting.forward(z))
        fork = stepper.fork(State(0, z, z, z))
        fork.advance(1)
        return fork.state.z

    following = fixed_point_map(*z)
    move = subtract(following, z)
    move = splitting.inverse_diagonal(move) if form.problem.is_smooth else move
    # Where the error falls like a power of the count, this many more moves would bring it down to little.
    _warn_if_unsettled("steps have", _relative_size(move, z) * count, count)
    looks, functional = readable(z[0]), torch.compiler.is_compiling() or transformed(*z)

    def backward(g: Point) -> Point:
        """The solution of `v = g + T'(z)* v` is the gradient of `T(z)`."""
        pull_back = _pull_back(fixed_point_map, z, functional)
        if form.problem.is_smooth:
            # As `T(z) = z - gradient(z)`, the equation is `Hessian v = g`.
            v, left = conjugate_gradients(
                lambda d: subtract(d, pull_back(d)), splitting.inverse_diagonal, g, count
            )
        else:
            v, left = _sum_series(pull_back, g, count)
        if looks:
            share = (dot(left[:1], left[:1]) / (dot(g[:1], g[:1]) + underflow_guard(g[0]))).sqrt()
            _warn_if_unsettled("gradient has", share, count)
        return *v, *(torch.zeros_like(value) for value in idle)

    fixed = with_backward(z, (*following, *idle), backward)
    return Ending(form, fixed, fixed)


def with_backward(values: Point, inputs: Point, backward: Map) -> Point:
    """`values` as a function of `inputs`, whose gradients `backward` makes from theirs."""
    return _WithBackward.apply(backward, len(values), *values, *inputs)  # type: ignore[no-any-return]


class _WithBackward(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(backward: Map, count: int, *tensors: Tensor) -> Point:
        return tuple(value.clone() for value in tensors[:count])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Point) -> None:
        ctx.rule, ctx.count = inputs[:2]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *g: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(g[0].device):
            return *(None,) * (2 + ctx.count), *ctx.rule(g)


def _sum_series(pull_back: Map, g: Point, terms: int) -> tuple[Point, Point]:
    v = last = g
    for _ in range(terms - 1):
        last = pull_back(last)
        v = add(v, last)
    return v, last


def conjugate_gradients(matrix: Map, precondition: Map, right: Point, steps: int) -> tuple[Point, Point]:
    """About the `v` with `matrix(v) = right`, and its residual. Not for autograd to record."""
    v, left, direction = tuple(map(torch.zeros_like, right)), right, precondition(right)
    size = first = dot(left, direction)
    for remaining in reversed(range(steps)):
        image = matrix(direction)
        curvature = dot(direction, image)
        # A sample stops once it is down to rounding, or meets a direction with no curvature.
        going = (curvature > 0) & (size > torch.finfo(size.dtype).eps ** 2 * first)
        length = torch.where(going, size / curvature, 0)
        v, left = _add_scaled(v, length, direction), _add_scaled(left, -length, image)
        if remaining:
            preconditioned = precondition(left)
            size, before = dot(left, preconditioned), size
            direction = _add_scaled(preconditioned, torch.where(going, size / before, 0), direction)
    return v, left


def _add_scaled(a: Point, factor: Tensor, b: Point) -> Point:
    return tuple(torch.addcmul(p, per_sample(factor, q), q) for p, q in zip(a, b, strict=True))


def _pull_back(function: Callable[..., Point], z: Point, functional: bool) -> Map:
    """The transposed Jacobian. Compilers and transforms take only `torch.func`, and kernels only autograd."""
    if functional:
        return torch.func.vjp(function, *z)[1]
    with torch.enable_grad():
        z = tuple(block.detach().requires_grad_() for block in z)
        return partial(torch.autograd.grad, function(*z), z, retain_graph=True)


@torch.no_grad()
def _relative_size(move: Point, z: Point) -> Tensor:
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
