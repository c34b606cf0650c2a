"""Which way leads to a picture's kernel."""

from argparse import Namespace

import torch

from ...io import Picture
from ..options import OPTICS
from ..shared import Shared
from ..sources import OPEN_SHAPES, POINTS, way_of
from ..subject import has_pages
from .found import from_picture, from_points
from .given import fitted
from .optics import from_optics, read_optics
from .psf import Psf


def check_kernel(outline: Picture, subject: str | None, shared: Shared, settings: Namespace) -> None:
    """Refuse what the file's header already shows to be hopeless."""
    way = choose_way(outline, subject, settings)
    if way is None:
        shared.check_room(outline)
    elif way == "optics":
        read_optics(outline, settings)
    elif settings.region:
        left, top, width, height = settings.region
        if left + width > outline.size("X") or top + height > outline.size("Y"):
            raise ValueError(
                f"--region, which is LEFT TOP WIDTH HEIGHT, reaches past the picture: that is "
                f"{outline.size('X')} wide and {outline.size('Y')} high"
            )


def find_kernel(
    picture: Picture, way: str | None, shared: Shared, settings: Namespace, device: torch.device
) -> Psf:
    if way is None:
        return fitted(shared.kernels, picture, settings)
    if way == "optics":
        return from_optics(picture, settings)
    if way in POINTS:
        return from_points(picture, way, shared, settings)
    return from_picture(picture, OPEN_SHAPES.get(way), shared, settings, device)


def choose_way(picture: Picture, subject: str | None, settings: Namespace) -> str | None:
    """None if the kernel is given. "auto" then stands for any blur that a single picture shows."""
    way = way_of(settings.kernel)
    if way != "auto":
        return way
    if any(getattr(settings, name) is not None for name in OPTICS):
        return "optics"
    if subject == "astronomy":
        return "stars"
    return "optics" if has_pages(picture) or any(one.na or one.emission for one in picture.optics) else "auto"
