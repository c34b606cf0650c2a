"""Hand-written backward passes, for the few operations where autograd's own is several times slower."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .checks import transformed


def recorded(*values: object) -> bool:
    """Whether plain reverse-mode autograd records an operation on these. Compilers do better on their own."""
    if (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or transformed()
        or not torch.is_grad_enabled()
    ):
        return False
    return any(isinstance(value, Tensor) and value.requires_grad for value in values)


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
