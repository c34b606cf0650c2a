"""One iteration of forward-backward splitting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..points import Point, Scalar, lerp, subtract
from .splitting import Splitting


@dataclass(frozen=True)
class Method:
    """`inertia` maps the iteration count and the last move to the extrapolation weight."""

    inertia: Callable[[int, Point], Scalar] | None = None
    relaxation: float = 1.0


class State(NamedTuple):
    iteration: int
    z: Point
    previous: Point
    estimate: Point
    """The last output of the resolvent. Unlike a relaxed `z`, it meets the constraints."""


def init(splitting: Splitting, method: Method, z: Point) -> State:
    return State(0, z, z, z)


def step(splitting: Splitting, method: Method, state: State) -> State:
    z = state.z
    if method.inertia is not None:
        z = lerp(z, state.previous, -method.inertia(state.iteration, subtract(z, state.previous)))
    estimate = splitting.resolve(z, splitting.forward(z))
    z = estimate if method.relaxation == 1 else lerp(z, estimate, method.relaxation)
    return State(state.iteration + 1, z, state.z, estimate)
