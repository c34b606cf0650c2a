"""Find the blur of a picture from the picture alone. docs/blind.md describes the method."""

from .area import blurred_area
from .estimate import estimate_kernel, find_blur
from .found import FoundBlur

__all__ = ["FoundBlur", "blurred_area", "estimate_kernel", "find_blur"]
