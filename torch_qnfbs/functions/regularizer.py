"""The regulariser of the imaging problems, as a function of the image's differences."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..points import Scalar, safe_sqrt, sample_sum, scale
from .projections import project_ball


@dataclass(frozen=True)
class Regularizer:
    """`sum mu |p|`, or with `softness = 1 / W^2` its infimal convolution with `0.5 ||W p||^2`.

    `p` has shape `(B, C, len(size), *size)`. `mu` and `softness` broadcast against `(B, C, *size)`. With
    `coupled`, a length spans the channels too.
    """

    mu: Tensor
    coupled: bool = True
    softness: Tensor | None = None

    @property
    def dim(self) -> tuple[int, ...]:
        return (1, 2) if self.coupled else (2,)

    def __call__(self, p: Tensor) -> Tensor:
        length = safe_sqrt((p * p).sum(self.dim, keepdim=True)).squeeze(2)
        if self.softness is None:
            return sample_sum(self.mu * length)
        slope = torch.minimum(length / self.softness, self.mu)
        return sample_sum(slope * (length - 0.5 * self.softness * slope))

    def scaled(self, factor: Scalar) -> "Regularizer":
        """The same with mu times a number, or times one for each sample."""
        return replace(self, mu=scale(factor, (self.mu,))[0])

    def conjugate(self, y: Tensor) -> Tensor:
        """The convex conjugate at a point of its domain."""
        if self.softness is None:
            return y.new_zeros(y.shape[0])
        return 0.5 * sample_sum(self.softness.unsqueeze(2) * y * y)

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        if self.softness is not None:
            v = v / (1 + sigma * self.softness.unsqueeze(2))
        return project_ball(v, self.mu.unsqueeze(2), self.dim)
