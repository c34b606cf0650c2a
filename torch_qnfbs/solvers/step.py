"""One iteration of the paper's Algorithms 1 and 2."""

from typing import NamedTuple

from ..points import Point, add, dot, lerp, scale, subtract
from ..quasi_newton.equation import RootEquation
from ..quasi_newton.low_rank import LowRank, underflow_guard
from ..quasi_newton.sr1 import SR1
from ..quasi_newton.update import Memory
from .inertia import Nesterov
from .methods import Method, Projection
from .splitting import PrimalDual


class State(NamedTuple):
    iteration: int
    z: Point
    previous: Point
    estimate: Point
    """The last output of the resolvent, or their running average. Unlike `z`, it meets the constraints."""
    memory: Memory = Memory()


def init(splitting: PrimalDual, method: Method, z: Point) -> State:
    return State(0, z, z, z, Memory() if method.metric is None else method.metric.start(splitting, z))


def step(splitting: PrimalDual, method: Method, state: State) -> State:
    k, z, inertia = state.iteration, state.z, method.inertia
    if isinstance(inertia, Nesterov):
        splitting = splitting.holding(min(method.hessian_share, inertia.share(k)))
    else:
        splitting = splitting.holding(method.hessian_share)
    centre, w, secant_end = _forward_step(splitting, method, state)

    term, memory = None, state.memory
    if method.metric is not None:
        term, memory = method.metric.update(splitting, memory, k, *secant_end)
    resolved, shift = _backward_step(splitting, method, k, centre, w, term)
    if method.error is not None:
        resolved = add(resolved, method.error(k, resolved))

    if isinstance(method.relaxation, Projection):
        following = _project(splitting, method.relaxation, centre, add(w, shift), resolved)
    else:
        following = resolved if method.relaxation == 1 else lerp(centre, resolved, method.relaxation)
    estimate = lerp(state.estimate, resolved, inertia.share(k)) if isinstance(inertia, Nesterov) else resolved
    return State(k + 1, following, z, estimate, memory)


def _forward_step(
    splitting: PrimalDual, method: Method, state: State
) -> tuple[Point, Point, tuple[Point, Point]]:
    """Where the resolvent starts, the value of `B` that it uses, and the end of the next secant."""
    z, inertia = state.z, method.inertia
    centre = probe = z
    if isinstance(inertia, Nesterov):
        probe = lerp(state.estimate, z, inertia.share(state.iteration))
    elif inertia is not None:
        alpha = inertia(state.iteration, subtract(z, state.previous)) if callable(inertia) else inertia
        centre = probe = lerp(z, state.previous, -alpha)
        if isinstance(method.metric, SR1):
            # The paper's secants join iterates, not inertial points.
            value = splitting.forward(z)
            w = lerp(value, state.memory.value, -alpha) if splitting.affine else splitting.forward(probe)
            return centre, w, (z, value)
    w = splitting.forward(probe)
    return centre, w, (probe, w)


def _backward_step(
    splitting: PrimalDual, method: Method, iteration: int, z: Point, w: Point, term: LowRank | None
) -> tuple[Point, Point]:
    """The resolvent in the metric `M0 + term`, and the shift that makes it one in `M0`."""
    if term is None:
        return splitting.resolve(z, w), ()
    primal = splitting.primal_response(z, w)

    def respond(shift: Point) -> Point:
        return splitting.complete(z, add(w[1:], shift[1:]), primal(shift)[0])

    assert method.metric is not None
    equation = RootEquation(term, z, primal if len(term.columns) == 1 else respond)
    tol = 0.0 if method.root_tol is None else method.root_tol(iteration)
    shift = term.shift(term.limited((method.root or method.metric.root)(equation, tol)))
    return respond(shift), shift


def _project(splitting: PrimalDual, projection: Projection, z: Point, force: Point, resolved: Point) -> Point:
    """Algorithm 2's move towards a half-space that holds every solution."""
    move = subtract(z, resolved)
    # This is `M (z - z~) - (Bz - Bz~)`. It lies in `(A + B) z~` even if the root was inexact.
    normal = add(splitting.metric(move), subtract(splitting.forward(resolved), force))
    direction = splitting.inverse_diagonal(normal) if projection.weighted else normal
    squared = dot(normal, direction)
    length = dot(move, normal).clamp_min(0) / (squared + underflow_guard(squared))
    return subtract(z, scale(projection.factor * length, direction))
