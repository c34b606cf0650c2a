"""What every linear operator offers, and an operator made from callables."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..points import Scalar, per_sample, safe_sqrt, sample_sum


class LinearOperator(nn.Module):
    """A linear map that acts on each sample of a batch."""

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def norm_bound(self, shape: Sequence[int]) -> Scalar:
        """An upper bound on the norm for inputs of this shape: one for all samples, or one for each."""
        raise NotImplementedError

    def norm_bound_for(self, x: Tensor) -> Tensor:
        """The bound for each sample of `x`, in its dtype and on its device."""
        bound = self.norm_bound(x.shape)
        return x.new_ones(x.shape[0]) * (bound.to(x) if isinstance(bound, Tensor) else bound)


class LinearMap(LinearOperator):
    """An operator from two callables or modules, `forward` and its `adjoint`.

    `norm` is an upper bound on its norm. Without one, each solve estimates the norm by 20 power iterations
    and adds a tenth, which is nearly always enough but is not a proof.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        norm: float | None = None,
    ) -> None:
        super().__init__()
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("forward and adjoint must be callable")
        if norm is not None and not 0 < norm < float("inf"):
            raise ValueError(f"norm must be positive and finite, not {norm}")
        self.map, self.adjoint_map, self.norm = forward, adjoint, norm

    def forward(self, x: Tensor) -> Tensor:
        return self.map(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.adjoint_map(y)

    def norm_bound(self, shape: Sequence[int]) -> Scalar:
        return self.norm_bound_for(torch.empty(tuple(shape))) if self.norm is None else self.norm

    def norm_bound_for(self, x: Tensor) -> Tensor:
        if self.norm is not None:
            return super().norm_bound_for(x)
        # A chirp holds every frequency, and leaves the random generator alone.
        index = torch.arange(x[0].numel(), device=x.device)
        v = (0.5 + torch.sin((index * index % 65521).to(x.dtype))).reshape(x.shape[1:]).expand(x.shape)
        for _ in range(20):
            v = self.adjoint(self(v / per_sample(_norm(v), v)))
        return 1.1 * _norm(v).sqrt()


def _norm(v: Tensor) -> Tensor:
    return safe_sqrt(sample_sum(v * v)).clamp_min(1e-30)
