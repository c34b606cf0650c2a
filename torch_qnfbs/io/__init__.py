"""Image and kernel files."""

from .kernel import read_kernel
from .losses import DroppedWarning
from .picture import Optics, Picture
from .reader import read_image, read_images
from .writer import write_image, write_images

__all__ = [
    "DroppedWarning",
    "Optics",
    "Picture",
    "read_image",
    "read_images",
    "read_kernel",
    "write_image",
    "write_images",
]
