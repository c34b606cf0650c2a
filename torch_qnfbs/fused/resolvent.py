"""The resolvent in the scalar metric, by kernels. The ordinary `step` calls it, so it serves every method."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..core.tensor_tuples import Point
from ..formulations.scalar import ScalarSteps
from ..quasi_newton.equation import ProxResponse
from ..regularizers.tv import Variation
from ..solvers.splitting import PrimalDual
from .backend import Backend
from .duals import FusedDuals


class FusedScalarResolvent(FusedDuals):
    """Its relaxation stays zero, so the kernels write new blocks and leave the old ones as they are."""

    def __init__(self, backend: Backend, form: ScalarSteps) -> None:
        super().__init__(backend, cast(Variation, form.term), form.term.zero_dual(form.problem.guess))
        self._forward, self._adjoint = form.maps
        self._data = self._data_arguments(form.problem.fidelity) if form.data_in_dual else None

    def stand_in(self, splitting: PrimalDual) -> PrimalDual:
        """The same splitting on the kernels. It takes the place of the last one."""
        for column, sigma in enumerate(splitting.sigma):
            assert isinstance(sigma, Tensor)
            self.steps[:, column] = sigma.flatten()
        return _Fused(**{**vars(splitting), "adjoint": self.descent}, kernels=self)

    def descent(self, y: Point, w: Tensor | None = None) -> Tensor:
        """`K* y + w`."""
        if len(y) > 1:
            w = self._adjoint(y[1]) if w is None else self._adjoint(y[1]) + w
        out = y[0].new_empty((*y[0].shape[:2], *self.size))
        image, extra = self._volume(out), self._volume(out if w is None else w.contiguous())
        dual = self._directions(y[0].contiguous())
        self.backend.divergence(image, dual, extra, self._weights, w is not None)()
        return out

    def ascend(self, y: Point, x: Tensor) -> Point:
        """The dual steps from `y`, at the extrapolated image `x`."""
        old = [block.contiguous() for block in y]
        new = tuple(torch.empty_like(block) for block in old)
        self._bind_regularizer(old[0], new[0], x.contiguous(), True)()
        if self._data is not None:
            buffers = map(self._data_volume, (old[1], new[1], self._forward(x).contiguous()))
            self.backend.update_pointwise(*buffers, *self._data, True)()
        return new


@dataclass(frozen=True, kw_only=True)
class _Fused(PrimalDual):
    """`w` must have no dual part, which holds unless a low-rank term reaches into the dual."""

    kernels: FusedScalarResolvent

    def primal_response(self, z: Point, w: Point) -> ProxResponse:
        assert isinstance(self.tau, Tensor)
        point = self.kernels.descent(z[1:], *w)
        return ProxResponse(torch.addcmul(z[0], self.tau, point, value=-1, out=point), self.tau, self.prox_g)

    def complete(self, z: Point, w_dual: Point, x_next: Tensor) -> Point:
        assert not w_dual
        return (x_next, *self.kernels.ascend(z[1:], z[0].lerp(x_next, 2.0)))
