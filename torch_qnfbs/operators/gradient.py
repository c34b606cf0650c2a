"""Forward differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.autodiff import linear
from ..core.checks import require_choice, require_images
from ..core.options import read_spacing
from .base import StructuredOperator
from .fourier import Fourier
from .maps import Maps, Symbol


class Gradient(StructuredOperator):
    """Forward differences along each spatial axis: `(B, C, *size)` to `(B, C, len(size), *size)`.

    Args:
        boundary: "neumann" makes the last difference zero, and "circular" wraps it around.
        spacing: The distance between pixels along each axis; 1 by default.
    """

    def __init__(self, boundary: str = "neumann", *, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        require_choice("boundary", boundary, ("neumann", "circular"))
        self.boundary, self.spacing = boundary, read_spacing(spacing)

    def spacing_for(self, dims: int) -> tuple[float, ...]:
        if self.spacing is not None and len(self.spacing) != dims:
            raise ValueError(f"spacing has {len(self.spacing)} values, but the image has {dims} spatial axes")
        return self.spacing or (1.0,) * dims

    def forward(self, x: Tensor) -> Tensor:
        require_images(x)
        return linear(self._differences, self._negative_divergence, x)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 4 or y.shape[2] != y.ndim - 3:
            raise ValueError(f"expected differences of shape (B, C, len(size), *size), got {tuple(y.shape)}")
        return linear(self._negative_divergence, self._differences, y)

    def norm_bound(self, shape: Sequence[int]) -> float:
        return math.sqrt(sum(4 / h**2 for h in self.spacing_for(len(shape) - 2)))

    def normal_symbol(self, maps: Maps, like: Tensor, fourier: Fourier) -> Symbol:
        return Symbol(fourier.laplacian(self.spacing_for(like.ndim - 2))[None, None], fourier.grid)

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}" + (f", spacing={self.spacing}" if self.spacing else "")

    def _differences(self, x: Tensor) -> Tensor:
        differences = []
        for axis, h in enumerate(self.spacing_for(x.ndim - 2), 2):
            size = x.shape[axis]
            beyond = x.narrow(axis, 0 if self.boundary == "circular" else size - 1, 1)
            difference = torch.cat([x.narrow(axis, 1, size - 1), beyond], axis).sub_(x)
            differences.append(difference if h == 1 else difference / h)
        return torch.stack(differences, 2)

    def _negative_divergence(self, y: Tensor) -> Tensor:
        terms = []
        for axis, (p, h) in enumerate(zip(y.unbind(2), self.spacing_for(y.ndim - 3), strict=True), 2):
            inner, last = p.split([p.shape[axis] - 1, 1], axis)
            if self.boundary == "neumann":
                last = torch.zeros_like(last)
                p = torch.cat([inner, last], axis)
            term = torch.cat([last, inner], axis).sub_(p)
            terms.append(term if h == 1 else term / h)
        return sum(terms[1:], terms[0])
