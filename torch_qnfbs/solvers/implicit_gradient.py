"""Gradients of a minimiser, from the fixed-point equation `x = prox(x - t grad f(x), t)`.

With `J` the prox's Jacobian and `H` the Hessian, the adjoint equation is `v / t = g + (I / t - H) J v`. Times
`J` it is symmetric and semi-definite, so `Descent` solves it as a quadratic problem.
"""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.devices import full_precision
from ..functions.proxes import Prox
from .descent import WINDOW, Descent
from .loop import ConvergenceWarning, run
from .splitting import Composite

UNSOLVED = 1e-3
"""The relative residual of the adjoint equation that earns a warning, unless `tol` is looser still."""


def with_implicit_gradient(
    f: Callable[[Tensor], Tensor], prox: Prox | None, x: Tensor, step: Tensor, tol: float, max_iter: int
) -> Tensor:
    """The rows `x`, which minimise `f` plus the prox's penalty, joined to the graphs of both."""
    point = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(f(point).sum(), point, create_graph=True)
    argument = (x - step * gradient.detach()).requires_grad_()
    result = x
    # A prox outside autograd, as in NumPy, is a fault only once a gradient is asked for.
    with contextlib.suppress(RuntimeError):
        result = argument.clone() if prox is None else prox(argument, step)
    equation = _Adjoint(point, gradient, argument, result, step, tol, max_iter)
    return _FixedPoint.apply(equation, x, gradient, result)


@dataclass(frozen=True)
class _Adjoint:
    point: Tensor
    gradient: Tensor
    argument: Tensor
    result: Tensor
    step: Tensor
    tol: float
    max_iter: int

    def solve(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """What passes back to the gradient of `f`, and to the prox's result."""
        if not self.result.requires_grad:
            raise RuntimeError("gradients of the solution need a prox that autograd can differentiate")
        size = g.abs().amax(1, keepdim=True).clamp_min(torch.finfo(g.dtype).tiny)
        right = self._through_prox(g / size)

        def evaluate(v: Tensor) -> tuple[Tensor, Tensor]:
            slope = self._through_prox(v / self.step - self._through_step(self._through_prox(v))) - right
            return torch.linalg.vecdot(v, slope - right) / 2, slope

        descent = Descent(Composite(evaluate), self.step * right)
        outcome = run(descent, descent.start, tol=self.tol, max_iter=self.max_iter, first_look=WINDOW)
        left = evaluate(outcome.point[0])[1].norm(dim=1)
        if readable(left) and not (left <= max(UNSOLVED, 10 * self.tol) * right.norm(dim=1)).all():
            message = "the gradient of the solution is inexact: the minimum may be flat, or not yet reached"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        passed = size * self._through_prox(outcome.point[0])
        return -passed, g + self._through_step(passed)

    def _through_prox(self, v: Tensor) -> Tensor:
        return _pull_back(self.result, self.argument, v)

    def _through_step(self, v: Tensor) -> Tensor:
        return v / self.step - _pull_back(self.gradient, self.point, v)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, equation: _Adjoint, x: Tensor, gradient: Tensor, result: Tensor) -> Tensor:
        ctx.equation = equation
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(g.device):
            return None, None, *ctx.equation.solve(g)


def _pull_back(output: Tensor, point: Tensor, v: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(v)
    return torch.autograd.grad(output, point, v, retain_graph=True, materialize_grads=True)[0]
