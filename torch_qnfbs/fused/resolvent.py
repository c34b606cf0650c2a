"""The resolvent in the scalar metric, by kernels. The ordinary `step` calls it, so it serves every method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor

from ..functions.data import DataTerm
from ..functions.regularizer import Regularizer
from ..operators import Blur, Gradient
from ..operators.fourier import fast_size
from ..operators.padding import fold, kernel_widths, pad
from ..points import Point
from ..quasi_newton.equation import ProxResponse
from ..solvers.splitting import PrimalDual
from .backend import Backend
from .duals import FusedDuals

Map = Callable[[Tensor], Tensor]


class Convolution:
    """A blur over `unit`, for images like `like`, whose transfer function is made once."""

    def __init__(self, backend: Backend, blur: Blur, unit: Tensor, like: Tensor) -> None:
        taps, circular = blur.kernel_size, blur.boundary == "circular"
        self.boundary = blur.boundary
        self.widths = [] if circular or blur.boundary == "valid" else kernel_widths(taps)
        self.size = [n + (k - 1) * bool(self.widths) for n, k in zip(like.shape[2:], taps, strict=True)]
        self.frame = self.size if circular else [n - k + 1 for n, k in zip(self.size, taps, strict=True)]
        self.fourier = backend.fourier(self.size if circular else [fast_size(n) for n in self.size], like)
        kernel = blur.kernel_for(like)
        centre = [k // 2 if circular else k - 1 for k in taps]
        self.transfer = self.fourier.transfer(kernel / unit[: kernel.shape[0]], centre)
        self.conjugate = self.transfer.conj().resolve_conj()

    @staticmethod
    def suits(operator: object) -> TypeGuard[Blur]:
        """A few taps are quicker without an FFT, and a subclass may be another map."""
        return type(operator) is Blur and math.prod(operator.kernel_size) > 4

    def forward(self, x: Tensor) -> Tensor:
        x = pad(x, self.widths, self.boundary)
        return self.fourier.inverse(self.fourier.forward(x).mul_(self.transfer), self.frame)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.fourier.inverse(self.fourier.forward(y).mul_(self.conjugate), self.size)
        return fold(x, self.widths, self.boundary)


class FusedScalarResolvent(FusedDuals):
    """For `fidelity(L x) + regularizer(gradient(x))` at points like `z`. `maps` are `L` and its adjoint.

    Its relaxation stays zero, so the kernels write new blocks and leave the old ones as they are.
    """

    def __init__(
        self,
        backend: Backend,
        maps: tuple[Map, Map],
        fidelity: DataTerm,
        gradient: Gradient,
        regularizer: Regularizer,
        z: Point,
    ) -> None:
        super().__init__(backend, gradient, regularizer, z[1])
        (self._forward, self._adjoint), self._fidelity = maps, fidelity
        self._data = self._data_arguments(fidelity) if len(z) > 2 else None

    def stand_in(self, splitting: PrimalDual) -> PrimalDual:
        """The same splitting on the kernels. It takes the place of the last one."""
        for column, sigma in enumerate(splitting.sigma):
            assert isinstance(sigma, Tensor)
            self.steps[:, column] = sigma.flatten()
        gradient = None if splitting.gradient is None else self._data_gradient
        return _Fused(**{**vars(splitting), "adjoint": self.descent, "gradient": gradient}, kernels=self)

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
            buffers = map(self._volume, (old[1], new[1], self._forward(x).contiguous()))
            self.backend.update_pointwise(*buffers, *self._data, True)()
        return new

    def _data_gradient(self, z: Point) -> Point:
        return (self._adjoint(self._fidelity.gradient(self._forward(z[0]))),)


@dataclass(frozen=True, kw_only=True)
class _Fused(PrimalDual):
    """`w` must have no dual part, which holds for the named methods."""

    kernels: FusedScalarResolvent

    def primal_response(self, z: Point, w: Point) -> ProxResponse:
        assert isinstance(self.tau, Tensor)
        point = self.kernels.descent(z[1:], *w)
        return ProxResponse(torch.addcmul(z[0], self.tau, point, value=-1, out=point), self.tau, self.prox_g)

    def complete(self, z: Point, w_dual: Point, x_next: Tensor) -> Point:
        assert not w_dual
        return (x_next, *self.kernels.ascend(z[1:], z[0].lerp(x_next, 2.0)))
