"""The Triton backend."""

from .fft import BufferedFourier as fourier
from .kernels import divergence, measure_regularizer, update_pointwise, update_regularizer, update_spectrum

__all__ = [
    "divergence",
    "fourier",
    "measure_regularizer",
    "update_pointwise",
    "update_regularizer",
    "update_spectrum",
]
