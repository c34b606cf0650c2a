"""A picture's kernel: given, or found from the picture, its beads or stars, or its optics."""

from .choice import check_kernel, choose_way, find_kernel
from .psf import Psf

__all__ = ["Psf", "check_kernel", "choose_way", "find_kernel"]
