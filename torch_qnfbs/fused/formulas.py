"""The arithmetic at one pixel, written once for every backend.

A backend compiles each function with its own `sqrt`, `minimum` and `maximum`. A data term is fused if it
names a kind here as its `formula`. Any other takes the plain step.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from numpy import maximum, minimum, sqrt

GAUSSIAN, POISSON, INTERVAL, WEIGHTED, ABSOLUTE, HUBER = range(6)
KINDS = {"gaussian": GAUSSIAN, "poisson": POISSON, "weighted": WEIGHTED, "l1": ABSOLUTE, "huber": HUBER}


def conjugate_prox(kind: Any, v: Any, sigma: Any, first: Any, second: Any) -> Any:
    """`first` and `second` are the data and its background, weight or slope, or an interval's ends."""
    if kind == GAUSSIAN:
        y = (v - sigma * first) / (1.0 + sigma)
    elif kind == POISSON:
        v = v + sigma * second
        y = 2.0 * (v - sigma * first) / (v + 1.0 + sqrt((v - 1.0) * (v - 1.0) + 4.0 * sigma * first))
    elif kind == WEIGHTED:
        y = second * (v - sigma * first) / (second + sigma)
    elif kind == ABSOLUTE:
        y = minimum(maximum(v - sigma * first, 0.0 - second), second)
    elif kind == HUBER:
        y = minimum(maximum((v - sigma * first) / (1.0 + sigma), 0.0 - second), second)
    else:
        y = v - minimum(maximum(v, sigma * first), sigma * second)
    return y


def ball_factor(squared: Any, sigma: Any, mu: Any, softness: Any) -> Any:
    """What the regulariser's dual prox multiplies a vector of this squared length by."""
    return mu / maximum(sqrt(squared), maximum(mu * (1.0 + sigma * softness), 1e-30))


def ball_slopes(squared: Any, paired: Any, sigma: Any, mu: Any, softness: Any) -> Any:
    """For the backward pass of `factor * v`, where `paired` is the inner product of `v` and the gradient.

    The factor; the multiple of `v` that the gradient loses; the gradients of mu and of `sigma * softness`.
    """
    edge = maximum(mu * (1.0 + sigma * softness), 1e-30)
    length = maximum(sqrt(squared), edge)
    inverse = 1.0 / length
    outside = minimum((length - edge) * inverse * 1e30, 1.0)
    factor, radial = mu * inverse, outside * paired * inverse
    return factor, radial * inverse, radial, (outside - 1.0) * paired * factor * factor


def regularizer_value(squared: Any, mu: Any, softness: Any) -> Any:
    length = sqrt(squared)
    slope = minimum(length / maximum(softness, 1e-30), mu)
    return slope * (length - 0.5 * softness * slope)


def hidden_unit(t: Any) -> Any:
    """The learned prior's smooth step, and its slope."""
    t = minimum(maximum(t, -1.0), 1.0)
    return t * (1.0 - t * t * (1 / 3)), 1.0 - t * t


def root_pull(root: Any, weight: Any, other_root: Any, other_weight: Any) -> Any:
    """Good's roughness between two pixels: the force on the first's magnitude, and its share of the value."""
    slope = maximum(root, 0.0 - root) - maximum(other_root, 0.0 - other_root)
    return (weight + other_weight) * slope, 0.25 * (weight + other_weight) * slope * slope


def sign(x: Any) -> Any:
    return x / maximum(maximum(x, 0.0 - x), 1e-30)


def relax(old: Any, new: Any, relaxation: Any) -> Any:
    return old + relaxation * (new - old)


def with_names(formula: Callable[..., Any], **names: Any) -> Callable[..., Any]:
    """A copy of a formula that sees other global names."""
    return FunctionType(formula.__code__, {**formula.__globals__, **names})
