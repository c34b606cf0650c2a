"""TIFF through tifffile: single images, stacks, ImageJ hyperstacks and OME."""

from .reader import read
from .writer import write

__all__ = ["read", "write"]
