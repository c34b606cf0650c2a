"""A blur that changes across the picture."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import as_real_tensor, keep, require_images
from ..core.options import BOUNDARIES, require_choice
from .base import StructuredOperator
from .blur import check_kernel
from .convolution import Convolution
from .fourier import Fourier, Transform
from .maps import Maps, Symbol
from .pairs import on_parts
from .probing import probe_symbol


class VaryingBlur(StructuredOperator):
    """Each pixel is blurred by a blend of the nearest kernels of a grid. The cost grows with their number.

    Args:
        kernels: `(rows, columns, h, w)`, or with three axes of each kind for volumes. The grid's corners are
            the picture's, and the blend is linear between its nodes.
        boundary: As for `Blur`.
    """

    kernels: Tensor

    def __init__(self, kernels: Any, boundary: str = "symmetric") -> None:
        super().__init__()
        require_choice("boundary", boundary, BOUNDARIES)
        if not isinstance(kernels, nn.Parameter):
            kernels = as_real_tensor(kernels, "the kernels")
        if kernels.ndim not in (4, 6):
            raise ValueError(
                f"the kernels must have the shape (rows, columns, h, w), not {tuple(kernels.shape)}"
            )
        self.boundary, self.spatial_dims = boundary, kernels.ndim // 2
        check_kernel(kernels.flatten(0, kernels.ndim // 2 - 1)[None])
        keep(self, "kernels", kernels)

    def forward(self, x: Tensor) -> Tensor:
        return self._maps(x, Fourier).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        require_images(y, self.spatial_dims)
        growth = [(k - 1) * (self.boundary == "valid") for k in self._convolution(y).taps]
        size = [n + more for n, more in zip(y.shape[2:], growth, strict=True)]
        return self._maps(y.new_empty(()).expand(*y.shape[:2], *size), Fourier).adjoint(y)

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        return self._maps(like, transform)

    def normal_symbol(self, maps: Maps, like: Tensor, fourier: Fourier) -> Symbol:
        kernels = self._convolution(like).kernel
        transfer = fourier.transfer(kernels, [0] * (like.ndim - 2))
        return probe_symbol(maps, like, fourier, (transfer * transfer.conj()).real.amax(1, keepdim=True))

    def extra_repr(self) -> str:
        return f"kernels={tuple(self.kernels.shape)}, boundary={self.boundary!r}"

    def _convolution(self, like: Tensor) -> Convolution:
        """The convolution that has the grid's kernels as its channels."""
        kernels = self.kernels.to(like.device, like.real.dtype)
        return Convolution(kernels.flatten(0, kernels.ndim // 2 - 1)[None], self.boundary)

    def _maps(self, like: Tensor, transform: Transform) -> Maps:
        require_images(like, self.spatial_dims)
        convolution, planes = self._convolution(like), like.shape[:2]
        blend = _blend(self.kernels.shape[: like.ndim - 2], convolution.frame(like.shape[2:]), like.real)
        bank = convolution.maps(like[:1, :1], transform, sum_channels=True)

        def forward(x: Tensor) -> Tensor:
            return (bank.forward(x.flatten(0, 1)[:, None]) * blend).sum(1).unflatten(0, planes)

        def adjoint(y: Tensor) -> Tensor:
            return bank.adjoint(y.flatten(0, 1)[:, None] * blend).squeeze(1).unflatten(0, planes)

        return Maps(lambda x: on_parts(forward, x), lambda y: on_parts(adjoint, y))


def _blend(nodes: Sequence[int], size: Sequence[int], like: Tensor) -> Tensor:
    """Each kernel's share at each pixel, `(kernels, *size)`."""
    shares = like.new_ones(1)
    for count, n in zip(nodes, size, strict=True):
        places = torch.linspace(0, count - 1, n, dtype=like.dtype, device=like.device)
        hats = (1 - (places - torch.arange(count, device=like.device)[:, None]).abs()).clamp_min(0)
        hats = hats.reshape(count, *(1,) * (shares.ndim - 1), n)
        shares = (shares[:, None, ..., None] * hats).flatten(0, 1)
    return shares
