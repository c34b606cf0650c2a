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
        self.count = self.states[0].mean.new_zeros(())

    def step(self, learning_rate: float) -> None:
        self.move(learning_rate)
        if self.count % REFRESH_EVERY == 0:
            self.refresh()

    @torch.no_grad()
    def move(self, learning_rate: float | Tensor) -> None:
        """Move the parameters, and clear their gradients. A CUDA graph can hold this."""
        self.count += 1
        debiasing = 1 - MOMENTUM**self.count, 1 - MEMORY**self.count
        for state in self.states:
            state.parameter -= learning_rate * state.direction(*debiasing).view_as(state.parameter)
            state.parameter.grad = None

    def refresh(self) -> None:
        """Turn to the covariances' present eigenvectors, and carry the second moments over."""
        for state in self.states:
            left, right = (torch.linalg.eigh(covariance)[1] for covariance in state.covariances)
            turns = left.mT @ state.bases[0], state.bases[1].mT @ right
            state.square.copy_(turns[0].square() @ state.square @ turns[1].square())
            state.bases[0][:], state.bases[1][:] = left, right


class _State:
    """A parameter is seen as a stack of matrices, and a vector as a matrix of one row."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean = torch.zeros_like(torch.atleast_2d(parameter), dtype=torch.float64)
        self.square = torch.zeros_like(self.mean)
        self.covariances = [self.mean @ self.mean.mT, self.mean.mT @ self.mean]
        self.bases = [c + torch.eye(c.shape[-1]).to(c) for c in self.covariances]

    def direction(self, mean_weight: Tensor, square_weight: Tensor) -> Tensor:
        assert self.parameter.grad is not None
        gradient = self.parameter.grad.double().view_as(self.mean)
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_((left.mT @ gradient @ right).square(), 1 - MEMORY)
        spread = (self.square / square_weight).sqrt() + 1e-12
        rotated = (left.mT @ self.mean @ right) / mean_weight / spread
        direction = left @ rotated.clamp(-1, 1) @ right.mT

        self.covariances[0].lerp_(gradient @ gradient.mT, 1 - MEMORY)
        self.covariances[1].lerp_(gradient.mT @ gradient, 1 - MEMORY)
        return direction.to(self.parameter.dtype)
