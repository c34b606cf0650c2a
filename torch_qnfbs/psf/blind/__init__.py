"""Find the blur of a picture from the picture alone. docs/blind.md describes the method."""

from .estimate import estimate_kernel, find_blur
from .found import FoundBlur

__all__ = ["FoundBlur", "estimate_kernel", "find_blur"]
