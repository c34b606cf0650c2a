"""A fixed number of preconditioned conjugate-gradient steps, for each sample."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_sum


def conjugate_gradients(
    matrix: Callable[[Tensor], Tensor], right: Tensor, precondition: Callable[[Tensor], Tensor], steps: int
) -> Tensor:
    """Approximately solve `matrix(x) = right`. `precondition` is near the inverse; both are symmetric."""
    x, residual, direction = torch.zeros_like(right), right, precondition(right)
    square = sample_sum(residual * direction)
    # Once only rounding is left the steps fade out, and so their derivatives stay finite.
    guard = 1e-9 * square + 1e-15
    for remaining in reversed(range(steps)):
        mapped = matrix(direction)
        length = per_sample(square / (sample_sum(direction * mapped) + guard), x)
        x = torch.addcmul(x, length, direction)
        if remaining:
            residual = torch.addcmul(residual, -length, mapped)
            preconditioned = precondition(residual)
            square, previous = sample_sum(residual * preconditioned), square
            direction = torch.addcmul(preconditioned, per_sample(square / (previous + guard), x), direction)
    return x
