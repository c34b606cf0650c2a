"""The Triton backend."""

from .fft import BufferedFourier as fourier
from .filters import FusedFilterBank
from .kernels import divergence, measure_regularizer, update_pointwise, update_regularizer, update_spectrum
from .reverse import reverse_regularizer
from .root_gradient import root_gradient

__all__ = [
    "FusedFilterBank",
    "divergence",
    "fourier",
    "measure_regularizer",
    "reverse_regularizer",
    "root_gradient",
    "update_pointwise",
    "update_regularizer",
    "update_spectrum",
]
