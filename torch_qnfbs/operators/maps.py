"""What operators hand to the solver."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .pairs import from_pairs, to_pairs

Map = Callable[[Tensor], Tensor]


class Maps(NamedTuple):
    forward: Map
    adjoint: Map

    def real(self, complex_images: bool, complex_data: bool) -> "Maps":
        """These maps on real tensors: images as pairs of channels, and data with a last axis of two."""
        if not (complex_images or complex_data):
            return self

        def forward(x: Tensor) -> Tensor:
            y = self.forward(from_pairs(x) if complex_images else x)
            return torch.view_as_real(y.resolve_conj()) if complex_data else y

        def adjoint(y: Tensor) -> Tensor:
            x = self.adjoint(torch.view_as_complex(y.contiguous()) if complex_data else y)
            return to_pairs(x) if complex_images else x

        return Maps(forward, adjoint)


class Symbol(NamedTuple):
    """A Fourier multiplier on a periodic grid that holds the image in its corner."""

    power: Tensor
    """`(1 or B, 1 or C, *frequencies)`, in the order of torch's FFT."""
    grid: tuple[int, ...]
    exact: bool = False
    """Whether it equals `A* A`, and the grid is the image's own. Otherwise it is an upper bound."""
