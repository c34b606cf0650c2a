"""Linear maps as modules."""

from .base import LinearMap, LinearOperator
from .blur import Blur
from .downsample import Downsample
from .gradient import Gradient
from .masked_fourier import MaskedFourier
from .varying_blur import VaryingBlur

__all__ = ["Blur", "Downsample", "Gradient", "LinearMap", "LinearOperator", "MaskedFourier", "VaryingBlur"]
