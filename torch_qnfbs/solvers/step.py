"""One iteration of the paper's Algorithms 1 and 2."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, add, dot, lerp, scale, select, subtract
from ..functions.proxes import has_jacobian
from ..quasi_newton.bfgs import BFGS, SecantPairs
from ..quasi_newton.equation import RootEquation
from ..quasi_newton.low_rank import LowRank, underflow_guard
from ..quasi_newton.numbers import Number, inner_products, larger, numbers, smaller, where
from ..quasi_newton.recalled import RecalledProx
from ..quasi_newton.update import Memory
from .inertia import Nesterov
from .methods import Method, Projection
from .splitting import Composite, PrimalDual

SHORTENING, RECOVERY = 0.4, 1.25
PLAIN_BELOW = 0.1
"""After refusals have cut the length to this, a step leaves out the low-rank term, which may be at fault."""
CAREFUL_STEPS = 5
"""The number of steps after a refusal in which the root is sought more exactly."""
SCALE_CHANGE = 30.0
"""The most that one pair changes the metric's scale, so that a wild trial does not freeze the steps."""


class Search(NamedTuple):
    """What the steps on a smooth objective carry from one to the next."""

    value: Tensor
    """The objective at `z`."""
    gradient: Point
    length: Tensor
    """The share of the next step that will be tried."""
    accepted: Tensor
    """Whether the last step was accepted."""
    aim: Point
    """Where that step would have ended at its full length."""


class Trial(NamedTuple):
    """A step on a smooth objective that has yet to be evaluated."""

    hoped: "State"
    """The state if it is accepted, but with the search's last value, gradient and length."""
    shortening: Scalar
    """The factor on the length if it is refused."""


class LocalModel(NamedTuple):
    """What the steps on a `Composite` know of it at `z`."""

    value: Number
    gradient: Tensor
    pairs: SecantPairs
    length: Number
    """The share of the next step that will be tried."""
    streak: Number
    """The steps accepted since the last refusal."""
    rounding: Number
    """The change in the value that cannot be told from rounding error."""


class State(NamedTuple):
    iteration: int
    z: Point
    previous: Point
    estimate: Point
    """The last output of the resolvent, or their running average. Unlike `z`, it meets the constraints."""
    memory: Memory = Memory()
    search: Search | None = None
    last_call: Point = ()
    """The primal prox's last argument and its last two results, if the root is sought without calling it."""
    local: LocalModel | None = None
    restarted: int = 0
    """The iteration from which `Nesterov` inertia counts."""
    trial: Trial | None = None
    """The next step, if it has been proposed."""


def init(splitting: PrimalDual, method: Method, z: Point) -> State:
    memory = Memory() if method.metric is None else method.metric.start(splitting, z)
    return with_objective(splitting, State(0, z, z, z, memory))


def with_objective(splitting: PrimalDual, state: State) -> State:
    """The state from which to go on when the objective is new."""
    if splitting.evaluate is None:
        return state
    value, gradient = splitting.evaluate(state.z)
    search = state.search or Search(
        value, gradient, torch.ones_like(value), torch.ones_like(value, dtype=torch.bool), state.z
    )
    return state._replace(search=search._replace(value=value, gradient=gradient), trial=None)


def step(splitting: PrimalDual | Composite, method: Method, state: State) -> State:
    if isinstance(splitting, Composite):
        return _descend_with_prox(splitting, method, state)
    if splitting.evaluate is not None:
        return _descend(splitting, method, state)
    k, z, inertia = state.iteration, state.z, method.inertia
    share = inertia.share(k - state.restarted) if isinstance(inertia, Nesterov) else None
    splitting = splitting.holding(min(method.hessian_share, share or math.inf))
    centre, w, secant_end = _forward_step(splitting, method, state)

    term, memory = None, state.memory
    if method.metric is not None:
        term, memory = method.metric.update(splitting, memory, k, *secant_end)
    last_call: Point = ()
    tolerates_any_root = method.root is None and getattr(method.metric, "tolerates_any_root", False)
    if tolerates_any_root and is_opaque(splitting.prox_g):
        resolved, shift, last_call = _one_call_step(splitting, method, centre, w, term, state.last_call)
    else:
        resolved, shift = _backward_step(splitting, method, k, centre, w, term)
    if method.error is not None:
        resolved = add(resolved, method.error(k, resolved))

    if isinstance(method.relaxation, Projection):
        following = _project(splitting, method.relaxation, centre, add(w, shift), resolved)
    else:
        following = resolved if method.relaxation == 1 else lerp(centre, resolved, method.relaxation)
    estimate = resolved if share is None else lerp(state.estimate, resolved, share)
    return State(k + 1, following, z, estimate, memory, None, last_call, restarted=state.restarted)


def propose(splitting: PrimalDual, method: Method, state: State) -> Trial:
    """Algorithm 1 on a smooth objective, up to its one evaluation. `z` is the inertial point."""
    assert state.search is not None
    k, z, (_, w, length, accepted, _) = state.iteration, state.z, state.search
    term, memory = None, state.memory
    if method.metric is not None:
        term, memory = method.metric.update(splitting, memory, k, z, w)
    aim = _backward_step(splitting, method, k, z, w, term)[0]
    if method.error is not None:
        aim = add(aim, method.error(k, aim))
    relaxation = method.relaxation.factor if isinstance(method.relaxation, Projection) else method.relaxation
    trial = iterate = lerp(z, aim, length * relaxation)
    shortening: Scalar = SHORTENING
    if method.inertia and k > 0:
        if isinstance(inertia := method.inertia, Nesterov):
            alpha: Scalar = 1 - inertia.share(k)
        else:
            alpha = inertia(k, subtract(iterate, state.previous)) if callable(inertia) else inertia
        trial = lerp(iterate, state.previous, -accepted.to(length.dtype) * alpha)
    if (method.inertia and k > 0) or isinstance(term, LowRank):
        # If this fails, the next step goes without inertia and SR1's term before it goes shorter.
        shortening = torch.where(accepted, 1.0, SHORTENING).to(length)
    return Trial(State(k + 1, trial, iterate, trial, memory, state.search._replace(aim=aim)), shortening)


def _descend(splitting: PrimalDual, method: Method, state: State) -> State:
    """A sample whose objective would rise stays where it is, and tries less next time. So no step waits for a
    search.
    """
    hoped, shortening = state.trial or propose(splitting, method, state)
    assert splitting.evaluate is not None and hoped.search is not None
    value, w, length, _, aim = hoped.search
    trial_value, trial_w = splitting.evaluate(hoped.z)
    accepted = trial_value <= value
    # A metric that sets its own scale needs no memory of the length.
    sets_scale = method.metric is not None and method.metric.root is None
    recovery = 1 / torch.finfo(length.dtype).eps if sets_scale else RECOVERY
    length = torch.where(accepted, (recovery * length).clamp_max(1), shortening * length)
    z, w = select(accepted, hoped.z, state.z), select(accepted, trial_w, w)
    search = Search(torch.where(accepted, trial_value, value), w, length, accepted, aim)
    return hoped._replace(z=z, estimate=z, search=search)


def _descend_with_prox(objective: Composite, method: Method, state: State) -> State:
    """Algorithm 1 in the BFGS metric, at one evaluation a step.

    A sample whose objective would rise stays where it is, but its metric learns from the trial.
    """
    assert state.local is not None and isinstance(method.metric, BFGS)
    (z,), (value, w, pairs, length, streak, rounding) = state.z, state.local
    size, precision = length * pairs.scale, torch.finfo(z.dtype)
    trial, argument = pairs.resolve(
        objective.prox, z, w, size, used=length > PLAIN_BELOW, careful=streak < CAREFUL_STEPS
    )
    trial_value, trial_w = objective.evaluate(trial)
    trial_value, s, y = numbers(trial_value, kind=value), trial - z, trial_w - w
    (ss, sy, slope, penalty_rise), (_, yy, _, _), *_ = inner_products(s, y, w, argument - trial, kind=value)

    # The prox gives a subgradient at the trial, and so a bound on the rise of a convex penalty.
    penalty_rise = penalty_rise / size
    rise = trial_value - value if objective.values_penalty else trial_value - value + penalty_rise
    # Once the values differ by rounding alone, the trapezoid rule on the gradients decides.
    estimate = slope + sy / 2 + penalty_rise
    finite = abs(rise + estimate) < math.inf
    accepted = finite & (where(abs(rise) > rounding, rise, estimate) <= 0)

    # Under a prox much of y falls on entries that stay put, so the usual scale <s, y> / <y, y> is too short.
    usable = finite & (sy > (precision.eps * ss) ** 0.5 * yy**0.5 + precision.tiny)
    scale = ss**0.5 / (yy**0.5 + precision.tiny)
    if objective.prox is None:
        scale = where(usable, sy / (yy + precision.tiny), scale)
    scale = smaller(larger(scale, pairs.scale / SCALE_CHANGE), pairs.scale * SCALE_CHANGE)
    scale = where(finite & (ss > 0) & (abs(scale + 1 / scale) < precision.max**0.7), scale, pairs.scale)
    factor = usable / where(usable, sy, 1.0)
    pairs = pairs.with_pair(where(usable, s, w), where(usable, y, w), factor, scale, method.metric.memory)

    length = where(accepted, smaller(4 * length, 1.0), larger(length / 2, precision.eps))
    z, value, w = where(accepted, trial, z), where(accepted, trial_value, value), where(accepted, trial_w, w)
    local = LocalModel(value, w, pairs, length, accepted * (streak + 1), rounding)
    return State(state.iteration + 1, (z,), state.z, (z,), local=local)


def _forward_step(
    splitting: PrimalDual, method: Method, state: State
) -> tuple[Point, Point, tuple[Point, Point]]:
    """Where the resolvent starts, the value of `B` that it uses, and the end of the next secant."""
    z, inertia = state.z, method.inertia
    centre = probe = z
    if isinstance(inertia, Nesterov):
        probe = lerp(state.estimate, z, inertia.share(state.iteration - state.restarted))
    elif inertia is not None:
        alpha = inertia(state.iteration, subtract(z, state.previous)) if callable(inertia) else inertia
        centre = probe = lerp(z, state.previous, -alpha)
        if getattr(method.metric, "joins_iterates", False):
            value = splitting.forward(z)
            w = lerp(value, state.memory.value, -alpha) if splitting.affine else splitting.forward(probe)
            return centre, w, (z, value)
    w = splitting.forward(probe)
    return centre, w, (probe, w)


def _backward_step(
    splitting: PrimalDual, method: Method, iteration: int, z: Point, w: Point, term: Any
) -> tuple[Point, Point]:
    """The resolvent in the metric `M0 + term`, and the shift that makes it one in `M0`."""
    if term is None:
        return splitting.resolve(z, w), ()
    assert method.metric is not None
    if method.metric.root is None:
        return (z[0] - term.direction(splitting.tau, w[0]),), ()
    primal = splitting.primal_response(z, w)

    def respond(shift: Point) -> Point:
        return splitting.complete(z, add(w[1:], shift[1:]), primal(shift)[0])

    equation = RootEquation(term, z, primal if len(term.columns) == 1 else respond)
    tol = 0.0 if method.root_tol is None else method.root_tol(iteration)
    shift = term.shift(term.limited((method.root or method.metric.root)(equation, tol)))
    return respond(shift), shift


def is_opaque(prox: object) -> bool:
    """Whether the prox is a caller's own, with no Jacobian. It may be costly, or really be a denoiser."""
    return prox is not None and not has_jacobian(prox)


def _one_call_step(
    splitting: PrimalDual, method: Method, z: Point, w: Point, term: LowRank | None, last_call: Point
) -> tuple[Point, Point, Point]:
    """`_backward_step` with one call of the primal prox. The root is sought on a model of its last call."""
    primal = splitting.primal_response(z, w)
    shift: Point = ()
    if term is not None and last_call and method.metric is not None and method.metric.root is not None:
        equation = RootEquation(term, z, replace(primal, prox=RecalledProx(*last_call)))
        shift = term.shift(term.limited(method.metric.root(equation)))
    (x,) = primal(shift)
    before = last_call[1] if last_call else z[0]
    return splitting.complete(z, w[1:], x), shift, (primal.argument(shift), x, before)


def _project(splitting: PrimalDual, projection: Projection, z: Point, force: Point, resolved: Point) -> Point:
    """Algorithm 2's move towards a half-space that holds every solution."""
    move = subtract(z, resolved)
    # This is `M (z - z~) - (Bz - Bz~)`. It lies in `(A + B) z~` even if the root was inexact.
    normal = add(splitting.metric(move), subtract(splitting.forward(resolved), force))
    direction = splitting.inverse_diagonal(normal) if projection.weighted else normal
    squared = dot(normal, direction)
    length = dot(move, normal).clamp_min(0) / (squared + underflow_guard(squared))
    return subtract(z, scale(projection.factor * length, direction))
