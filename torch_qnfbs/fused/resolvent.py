"""Resolvents on kernels, for the scalar metric and for sums. The plain `step` calls them."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..formulations.scalar import ScalarSteps
from ..formulations.summed import Summed
from ..points import Point
from ..quasi_newton.equation import ProxResponse
from ..quasi_newton.steps import times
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
        return self.divergence(y[0], w)

    def ascend(self, y: Point, x: Tensor) -> Point:
        """The dual steps from `y`, at the extrapolated image `x`."""
        if self._data is None:
            return (self.ascend_regularizer(y[0], x),)
        old = y[1].contiguous()
        new = torch.empty_like(old)
        buffers = map(self._data_volume, (old, new, self._forward(x).contiguous()))
        self.backend.update_pointwise(*buffers, *self._data, True)()
        return self.ascend_regularizer(y[0], x), new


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


@dataclass(frozen=True, kw_only=True)
class FusedSum(PrimalDual):
    """A sum whose first term is TV. That takes the kernels for as long as autograd has nothing to record."""

    form: Summed
    kernels: FusedDuals

    @classmethod
    def of(cls, plain: PrimalDual, form: Summed, kernels: FusedDuals) -> "FusedSum":
        def adjoint(y: Point) -> Tensor:
            return plain.adjoint(y) if y[0].requires_grad else form.adjoint(kernels.divergence(y[0]), y)

        kernels.steps[:, 0] = cast(Tensor, plain.sigma[0]).flatten()
        return cls(**{**vars(plain), "adjoint": adjoint}, form=form, kernels=kernels)

    def complete(self, z: Point, w_dual: Point, x_next: Tensor) -> Point:
        if w_dual or x_next.requires_grad:
            return super().complete(z, w_dual, x_next)
        x, *ascent = self.form.images(z[0].lerp(x_next, 2.0))
        blocks = zip(self.prox_f[1:], self.sigma[1:], z[2:], ascent, strict=True)
        others = (prox(y + times(sigma, change), sigma) for prox, sigma, y, change in blocks)
        return (x_next, self.kernels.ascend_regularizer(z[1], x), *others)
