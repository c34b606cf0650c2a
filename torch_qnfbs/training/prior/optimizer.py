"""Adam in the eigenvectors of each matrix's gradient covariances, after SOAP (Vyas et al., 2024).

A filter's taps are strongly correlated, which slows plain Adam, and the matrices are too small to cost much.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY, REFRESH_EVERY = 0.9, 0.99, 10


class RotatedAdam:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.states = [_State(parameter) for parameter in parameters]
        self.count = 0

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Move the parameters, and clear their gradients."""
        self.count += 1
        for state in self.states:
            state.parameter -= learning_rate * state.direction(self.count).view_as(state.parameter)
            state.parameter.grad = None


class _State:
    """A parameter is seen as a stack of matrices, and a vector as a matrix of one row."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean = torch.zeros_like(torch.atleast_2d(parameter), dtype=torch.float64)
        self.square = torch.zeros_like(self.mean)
        self.covariances = [self.mean @ self.mean.mT, self.mean.mT @ self.mean]
        self.bases = [torch.eye(c.shape[-1], dtype=c.dtype).expand_as(c) for c in self.covariances]

    def direction(self, count: int) -> Tensor:
        assert self.parameter.grad is not None
        gradient = self.parameter.grad.double().view_as(self.mean)
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_((left.mT @ gradient @ right).square(), 1 - MEMORY)
        spread = (self.square / (1 - MEMORY**count)).sqrt() + 1e-12
        rotated = (left.mT @ self.mean @ right) / (1 - MOMENTUM**count) / spread
        direction = left @ rotated.clamp(-1, 1) @ right.mT

        self.covariances[0].lerp_(gradient @ gradient.mT, 1 - MEMORY)
        self.covariances[1].lerp_(gradient.mT @ gradient, 1 - MEMORY)
        if count % REFRESH_EVERY == 0:
            self.bases = [torch.linalg.eigh(covariance)[1] for covariance in self.covariances]
            # Carry the second moments over to the new axes.
            self.square = (
                (self.bases[0].mT @ left).square() @ self.square @ (right.mT @ self.bases[1]).square()
            )
        return direction.to(self.parameter.dtype)
