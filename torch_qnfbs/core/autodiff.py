"""Hand-written backward passes, for the few operations where autograd's own is several times slower."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .internals import transformed

X = TypeVar("X", Tensor, tuple[Tensor, ...])


def recorded(*values: object) -> bool:
    """Whether plain reverse-mode autograd records an operation on these. Compilers do better on their own."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not torch.is_grad_enabled():
        return False
    tensors = [value for value in values if isinstance(value, Tensor)]
    return any(tensor.requires_grad for tensor in tensors) and not transformed(*tensors)


def linear(function: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function(x)`, for a linear function with no parameters. Its backward pass is one call of `adjoint`."""
    return _Linear.apply(function, adjoint, x) if recorded(x) else function(x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], Tensor], adjoint: Any, x: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        return function(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.adjoint(gradient)


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of the sum of `function(x)`, in any mode, and itself differentiable."""
    return pull_back(lambda x: function(x).sum(), x, None)


def pull_back(function: Callable[[Tensor], Tensor], x: Tensor, cotangent: Tensor | None) -> Tensor:
    """The transposed Jacobian of `function` at `x`, times `cotangent`. That is 1 if it is `None`."""
    if torch.compiler.is_compiling() or transformed(x) or _inferring():
        value, pull = torch.func.vjp(function, x)[:2]
        return pull(torch.ones_like(value) if cotangent is None else cotangent)[0]
    differentiable = torch.is_grad_enabled()
    # With hooks of its own, a checkpoint around this call is not replayed for each gradient.
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        point = x if differentiable and x.requires_grad else x.detach().clone().requires_grad_()
        value = function(point)
        if differentiable and point is not x:
            # With nothing else to differentiate, a graph would only hold on to memory.
            differentiable = has_other_leaves(value, point) or (
                cotangent is not None and cotangent.requires_grad
            )
        return torch.autograd.grad(value, point, cotangent, create_graph=differentiable)[0]


def value_and_gradient(function: Callable[[X], Tensor], x: X) -> tuple[Tensor, X]:
    """`function(x)` and the gradient of its sum, in any mode, with no graph behind them."""
    if torch.is_inference_mode_enabled():
        if _func_works_in_inference_mode():
            value, pull = torch.func.vjp(function, x)[:2]
            return value, pull(torch.ones_like(value))[0]
        with torch.inference_mode(False):
            copy = x.clone() if isinstance(x, Tensor) else tuple(t.clone() for t in x)
            return value_and_gradient(function, copy)
    points = tuple(t.detach().requires_grad_() for t in ((x,) if isinstance(x, Tensor) else x))
    with torch.enable_grad():
        value = function(points[0] if isinstance(x, Tensor) else points)
        total = value.sum() if value.ndim else value
    if total.requires_grad:
        gradients = torch.autograd.grad(total, points, materialize_grads=True)
    else:
        gradients = tuple(map(torch.zeros_like, points))
    return value.detach(), gradients[0] if isinstance(x, Tensor) else gradients


def _inferring() -> bool:
    """In inference mode only `torch.func` takes tensors that were made there, and older releases do not."""
    return torch.is_inference_mode_enabled() and _func_works_in_inference_mode()


@functools.cache
def _func_works_in_inference_mode() -> bool:
    return bool(torch.func.grad(torch.sin)(torch.zeros((), device="cpu")))


def has_other_leaves(value: Tensor, *points: Tensor) -> bool:
    """Whether `value` depends on a tensor that needs a gradient, other than `points`."""
    waiting, seen = [value.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if hasattr(node, "variable") and not any(node.variable is point for point in points):
                return True
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return False
