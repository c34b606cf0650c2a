"""The Numba backend."""

from collections.abc import Sequence

from torch import Tensor

from ...operators.fourier import Fourier
from .fft import PanelFourier
from .fields import add_differences, update_lengths
from .filters import FusedFilterBank
from .kernels import divergence, measure_regularizer, update_pointwise, update_regularizer, update_spectrum
from .reverse import reverse_regularizer
from .root_curvature import roughness
from .root_gradient import root_gradient

__all__ = [
    "FusedFilterBank",
    "add_differences",
    "divergence",
    "fourier",
    "measure_regularizer",
    "reverse_regularizer",
    "root_gradient",
    "roughness",
    "update_lengths",
    "update_pointwise",
    "update_regularizer",
    "update_spectrum",
]


def fourier(grid: Sequence[int], like: Tensor) -> Fourier:
    return (PanelFourier if PanelFourier.suits(grid) else Fourier)(grid, like)
