"""Image and kernel files."""

from .formats import read_image, write_image
from .kernel import read_kernel
from .picture import Picture

__all__ = ["Picture", "read_image", "read_kernel", "write_image"]
