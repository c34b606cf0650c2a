"""`minimize`: a smooth function plus a penalty with a prox, with nothing to tune."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.autodiff import has_other_leaves, value_and_gradient
from ..core.checks import require
from ..core.devices import full_precision
from ..functions.proxes import takes_step
from ..quasi_newton.batching import Variable, batching_for
from .descent import MEMORY, WINDOW, Descent
from .implicit_gradient import with_implicit_gradient
from .loop import REASONS, Status, warn_unless_converged
from .results import Iterate, Monitor, Result
from .splitting import Composite
from .step import State

_REASONS = REASONS | {
    Status.DIVERGED: "diverged; the objective may have no minimum",
    Status.PRECISION: f"{REASONS[Status.PRECISION]}, unless f has a kink or the prox is wrong",
}


def minimize(
    f: Callable[[Variable], Tensor],
    x0: Variable,
    prox: Callable[..., Variable] | Sequence[Callable[..., Tensor] | None] | None = None,
    penalty: Callable[[Variable], Tensor] | None = None,
    tol: float = 1e-6,
    *,
    max_iter: int = 10_000,
    batched: bool = False,
    memory: int = MEMORY,
    callback: Callable[[Iterate], Any] | None = None,
    history: bool = False,
) -> Result:
    """Minimise `f(x) + g(x)` by forward-backward steps in a limited-memory BFGS metric.

    Each iteration evaluates `f` and its gradient once. The result is differentiable in the tensors that `f`
    and `prox` use, by the implicit function theorem. `f` sees only outputs of the prox.

    The Jacobian of your own prox, and of `L2Ball`, comes from finite differences, at about `2 * memory` more
    calls a step. If that is costly, lower `memory`, or give it a method `jacobian(v, x, step, directions)`.
    A prox that shows no signature, such as torch's `softshrink`, needs a `lambda v, step:` around it.

    Unknowns of very different scales are rescaled if the prox treats each real entry alone: none,
    `SoftThreshold`, `ElasticNet`, `Box`, or yours with `entrywise = True`, which then gets a tensor as its
    step. With any other prox, scale them yourself, as small ones count for little in the stop.

    Args:
        f: A differentiable torch function with one real value. It may be infinite or NaN outside its domain.
            If it is not convex, the result is a stationary point.
        x0: The starting point: a real or complex tensor, or a tuple of them, which `f` gets as a tuple.
        prox: The prox of `g`, as `prox(v, step)`. A projection may take `v` alone. For a tuple, a tuple with
            a prox or None for each tensor. None is `g = 0`.
        penalty: `g` itself. It is needed only if `g` is neither convex nor a constraint.
        tol: Stop when the point has moved by less than this fraction of its length in the last five steps,
            or the last tenth of them. Once the objective falls by no more than rounding, one plain step is
            measured instead. 0 runs exactly `max_iter` iterations.
        max_iter: Reaching it with `tol > 0` gives a `ConvergenceWarning`.
        batched: Whether the first axis runs over separate problems, each with its own metric and stop. `f`
            and `penalty` then give one value for each, and the prox gets a step for each.
        memory: The number of BFGS pairs. Each takes two copies of `x`, and two more during a step.
        callback: Called with an `Iterate` after each iteration.
        history: Whether to record each iteration, with what the callback returned.
    """
    monitor: Monitor[State] = Monitor(tol, max_iter, batched, callback, history)
    if not (isinstance(memory, int) and memory >= 0):
        raise ValueError(f"memory must be a whole number that is not negative, got {memory}")
    if penalty is not None and prox is None:
        raise ValueError("a penalty needs its prox; if it is differentiable, add it to f")
    if isinstance(x0, list) and all(isinstance(block, Tensor) for block in x0):
        x0 = tuple(x0)
    batching = batching_for(x0, "x0", batched, flat=True)
    x = batching.tensor(x0, "x0")
    smooth = _Values(f, "f", x)
    rough = None if penalty is None else _Values(penalty, "penalty", x)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        # The conversions stay out of the graph, whose every node costs time.
        value, gradient = value_and_gradient(smooth, batching.drop(x))
        if rough is not None:
            value = value.flatten() + rough(batching.drop(x)).flatten()
        return value, batching.lift(gradient)

    # A projection's penalty is zero.
    proxes = prox if isinstance(prox, Sequence) else [prox]
    objective = Composite(
        evaluate=evaluate,
        prox=batching.prox(prox, None, "prox"),
        values_penalty=penalty is not None or not any(callable(p) and takes_step(p) for p in proxes),
    )
    with full_precision(x.device):
        with torch.no_grad():
            descent = Descent(objective, x, memory, every=1 if monitor.watched else None)
            first_look = 1 if monitor.watched else WINDOW
            outcome = monitor.run(descent, descent.start, first_look, lambda z: (batching.drop(z[0]), None))
        (x, step), prox_g = outcome.point, objective.prox
        if torch.is_grad_enabled() and (smooth.has_parameters or (prox_g and prox_g(x, step).requires_grad)):
            x = with_implicit_gradient(
                lambda x: smooth(batching.drop(x)), prox_g, x, step, tol, monitor.max_iter
            )
            outcome = outcome._replace(point=(x,))
    warn_unless_converged(outcome.status, outcome.residual, tol, _REASONS)
    return monitor.result(outcome, descent.method.name)


class _Values:
    """A caller's function, checked to give one value for each sample."""

    def __init__(self, function: Callable[[Variable], Tensor], name: str, rows: Tensor) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        self.function, self.name, self.rows, self.count = function, name, rows, len(rows)
        self.has_parameters: bool | None = None
        """Whether the first value depended on other tensors that need a gradient."""

    def __call__(self, x: Variable) -> Tensor:
        value = self.function(x)
        if isinstance(value, int | float):
            value = self.rows.new_full((self.count,), value)
        if not (isinstance(value, Tensor) and not value.is_complex() and value.numel() == self.count):
            found = (
                f"{tuple(value.shape)} {value.dtype}" if isinstance(value, Tensor) else type(value).__name__
            )
            each = f" for each of the {self.count} samples" if self.count > 1 else ""
            raise ValueError(f"{self.name} must give a tensor with one real value{each}, but gave {found}")
        if self.has_parameters is None and self.name == "f":
            points = x if isinstance(x, tuple) else (x,)
            self.has_parameters, depends = has_other_leaves(value, *points), value.requires_grad
            if self.has_parameters:
                slopes = torch.autograd.grad(value.sum(), points, retain_graph=True, allow_unused=True)
                depends = any(slope is not None for slope in slopes)
            if not depends:
                message = "f has no gradient: compute it from its argument, by torch operations"
                require(value, lambda v: ~v.isfinite(), message)
        return value if value.dtype == self.rows.dtype else value.to(self.rows.dtype)
