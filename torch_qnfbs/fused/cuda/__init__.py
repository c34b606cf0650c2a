"""The Triton backend."""

from .fft import BufferedFourier as fourier
from .kernels import divergence, measure_regularizer, update_pointwise, update_regularizer, update_spectrum
from .reverse import reverse_regularizer

__all__ = [
    "divergence",
    "fourier",
    "measure_regularizer",
    "reverse_regularizer",
    "update_pointwise",
    "update_regularizer",
    "update_spectrum",
]
