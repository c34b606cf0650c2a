"""Linear maps as modules."""

from .base import LinearMap, LinearOperator
from .blur import Blur
from .gradient import Gradient

__all__ = ["Blur", "Gradient", "LinearMap", "LinearOperator"]
