"""A stand-in for a prox that is costly or unknown, such as a denoiser, while a root is sought."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensor_tuples import Scalar
from ..functions.proxes import PiecewiseLinearProx


@dataclass(frozen=True)
class RecalledProx(PiecewiseLinearProx):
    """It moves a point as the last call did. An entry that came out the same twice is taken to be held there.

    At a fixed point this is exact, so the root that it gives vanishes where the true one does.
    """

    argument: Tensor
    result: Tensor
    result_before: Tensor

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        return torch.where(self.passes(v, step), v + (self.result - self.argument), self.result)

    def passes(self, v: Tensor, step: Scalar) -> Tensor:
        return self.result != self.result_before
