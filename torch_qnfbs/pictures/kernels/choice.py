"""Choose how a picture's kernel is found, and find it."""

from contextlib import suppress
from dataclasses import replace

import torch

from ...io import Picture
from ...io.kernel import check_kernel_room
from ..layout import channel_count, stack_axes
from ..options import Options
from ..sources import OPEN_SHAPES, POINTS, way_of
from ..subject import has_pages, states_optics, subject_of
from .found import from_picture, from_points, shows_points
from .given import check_kernels
from .optics import read_optics
from .psf import Psf
from .records import BUILDERS, build_psf


def choose_way(picture: Picture, options: Options) -> str:
    """How to get the kernel: one of `WAYS`, or "given". "auto" is the search in a single picture."""
    if (way := way_of(options.kernel)) != "auto":
        return way or "given"
    if subject_of(picture, options) == "astronomy":
        return "stars"
    return "optics" if options.has_optics or has_pages(picture) or states_optics(picture) else "auto"


def check_kernel_source(outline: Picture, options: Options) -> None:
    """Refuse what the file's header already shows to be hopeless."""
    way = choose_way(outline, options)
    if way == "given":
        check_kernels(options, outline)
    elif way == "optics":
        read_optics(outline, options)
    elif options.kernel_size:
        check_kernel_room([options.kernel_size] * 2, [outline.size("Y"), outline.size("X")])
    if options.region and (options.only_region or way not in BUILDERS):
        left, top, width, height = options.region
        if left + width > outline.size("X") or top + height > outline.size("Y"):
            raise ValueError(
                f"`region=`, which is LEFT TOP WIDTH HEIGHT, reaches past the picture: that is "
                f"{outline.size('X')} wide and {outline.size('Y')} high"
            )


def find_psf(picture: Picture, options: Options, device: torch.device) -> Psf:
    way = choose_way(picture, options)
    if way in BUILDERS:
        return build_psf(way, picture, options)
    if way in POINTS:
        return from_points(picture, way, options)
    return from_picture(picture, OPEN_SHAPES.get(way), options, device)


def find_psf_or_beads(picture: Picture, options: Options, device: torch.device) -> Psf:
    """`find_psf` for a picture that may have been taken to measure the PSF."""
    if may_show_beads(picture, options):
        if has_pages(picture) and not states_optics(picture):
            return from_points(picture, "beads", options)
        if shows_points(picture):
            with suppress(ValueError):
                return from_points(picture, "beads", options)
    # A kernel on its own carries no map of where it fits.
    return find_psf(picture, replace(options, keep_sharp=False), device)


def may_show_beads(picture: Picture, options: Options) -> bool:
    """A colour photograph's lamps are no beads. An outline will do."""
    is_open = way_of(options.kernel) == "auto" and not options.has_optics
    is_grey = channel_count(picture) == 1 or bool(stack_axes(picture))
    return is_open and is_grey and choose_way(picture, options) != "stars"
