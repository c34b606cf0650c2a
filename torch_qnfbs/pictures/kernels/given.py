"""Read a given kernel and fit it to an image: centre it, bring it to the image's pixels, and crop it."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ...io import Picture, read_kernel
from ...io.kernel import as_kernel, has_background
from ...io.picture import by_axis, sizes_of
from ...io.shapes import Shape
from ...psf.preparation import centre_psf, crop_psf, is_off_centre, psf_offset, resample_psf
from ...psf.shapes import check_kernel_size
from ..layout import channels_first, is_section, room_for
from ..options import Options
from ..sources import file_of, way_of
from ..values import times
from .psf import UNEQUAL_KERNELS, Psf, by_channel

COSTLY_VALUES = 2**20
SAME_SIZE = 0.01
FURTHEST_SIZE = 20.0
"""Pixels that differ by a larger factor show a false calibration."""


def read_kernels(options: Options, picture: Picture | None = None) -> list[tuple[str | None, Picture]]:
    """The given kernels, each with its name for messages. A shape has none. An outline will do."""
    kernels: list[tuple[str | None, Picture]] = []
    for source in options.kernel or ():
        name: str | None
        if isinstance(source, Picture):
            name, kernel = "`kernel=`", as_kernel(source, options.kernel_background)
        else:
            name = source if file_of(source) else None
            if name is None and picture is not None:
                _check_room(source, picture)
            kernel = read_kernel(source, background=options.kernel_background)
        if name and not options.kernel_background and has_background(kernel.pixels):
            hint = "much of the kernel is a level background; try `kernel_background='auto'`"
            warnings.warn(f"{name}: {hint}", stacklevel=1)
        kernels.append((name, kernel))
    return kernels


def check_kernels(options: Options, picture: Picture | None = None) -> None:
    """Refuse kernels that cannot be read. A shape is not built, as that may be costly."""
    for source in () if way_of(options.kernel) else options.kernel or ():
        if isinstance(source, Picture) or file_of(source):
            read_kernels(replace(options, kernel=(source,)))
        else:
            _check_room(source, picture)


def from_given(picture: Picture | None, options: Options) -> Psf:
    """The given kernels, fitted to the picture. Shapes are in pixels, and stay as they are."""
    kernels, channels = read_kernels(options, picture), []
    notes: list[str] = []
    for name, kernel in kernels:
        own = list(channels_first(kernel, picture, options.volume if picture else True))
        if len(kernels) > 1 and len(own) > 1:
            raise ValueError(UNEQUAL_KERNELS)
        if name:
            own = _centred(own, name, options, notes)
            if picture is not None:
                own = _cropped(_resampled(own, name, kernel, picture, options, notes), picture, notes)
        channels += own
    if len(kernels) == 1 and not notes:
        return Psf.of(kernels[0][1], "given")
    description = f"the kernel was {', and '.join(dict.fromkeys(notes))}" if notes else ""
    return Psf.of(by_channel(channels), "given", description)


def _check_room(shape: str, picture: Picture | None) -> None:
    """Refuse a shape that is costly to build, if it is larger than the picture along every axis."""
    check_kernel_size(size := Shape.parse(shape).least_size())
    if picture is None or math.prod(size) <= COSTLY_VALUES:
        return
    stack = [n for axis, n in zip(picture.axes, picture.pixels.shape, strict=True) if axis not in "YXS"]
    room = [max(stack, default=1), picture.size("Y"), picture.size("X")][-len(size) :]
    if all(taps > n for taps, n in zip(size, room, strict=True)) or room[:-2] == [1]:
        raise ValueError(
            f"the image is too small: it is {times(picture.pixels.shape)}, and the kernel {shape} is "
            f"about {times(size)}; a shape's sizes are in pixels"
        )


def _centred(channels: list[np.ndarray], source: str, options: Options, notes: list[str]) -> list[np.ndarray]:
    if options.centre_kernel:
        notes.append("centred")
        return [centre_psf(one).numpy() for one in channels]
    moved = next(filter(is_off_centre, channels), None)
    if moved is not None and options.regularizer != "clean":  # which leaves sources where they are
        offset = ", ".join(f"{round(step, 1) + 0:g}" for step in psf_offset(moved))
        warnings.warn(
            f"{source}: the kernel's core lies ({offset}) pixels from its centre, so the result will move; "
            "`centre_kernel=True` prevents that",
            stacklevel=1,
        )
    return channels


def _resampled(
    channels: list[np.ndarray],
    source: str,
    kernel: Picture,
    picture: Picture,
    options: Options,
    notes: list[str],
) -> list[np.ndarray]:
    own, wanted = _sizes(kernel, picture, options)
    axes = "ZYX"[-channels[0].ndim :]
    across = "ZX" if is_section(picture) and axes == "YX" else axes
    pairs = [
        (own[axis], wanted[other]) if axis in own and other in wanted else (1.0, 1.0)
        for axis, other in zip(axes, across, strict=True)
    ]
    if not options.resample_kernel or all(abs(new / old - 1) < SAME_SIZE for old, new in pairs):
        return channels
    old, new = zip(*pairs, strict=True)
    unit = kernel.unit or picture.unit or "units"
    change = f"from {times(old, '.3g')} to {times(new, '.3g')} {unit} a pixel"
    if not all(1 / FURTHEST_SIZE < b / a < FURTHEST_SIZE for a, b in pairs):
        warnings.warn(
            f"{source}: the kernel is not resampled {change}, as one of these must be wrong; "
            "`kernel_spacing=` and `spacing=` correct them",
            stacklevel=1,
        )
        return channels
    notes.append(f"resampled {change}")
    return [resample_psf(one, old, new).numpy() for one in channels]


def _sizes(kernel: Picture, picture: Picture, options: Options) -> tuple[dict[str, float], dict[str, float]]:
    """The kernel's and the image's extents by axis, as far as they can be compared."""
    own, wanted = by_axis(options.kernel_spacing) or sizes_of(kernel), sizes_of(picture)
    given = by_axis(options.spacing)
    if options.kernel_spacing:
        if not (given or wanted):
            raise ValueError(
                "`kernel_spacing=` needs the image's pixel size, which its file lacks: add `spacing=`"
            )
        return own, wanted | given
    if not own or (kernel.unit is None and set(own.values()) == {1}):
        return {}, {}
    if kernel.unit != picture.unit:
        wanted = {}
    # `spacing=` may hold mere ratios, such as 3 1 1.
    if given and (given["X"] == 1 or not 1 / 8 < given["X"] / own["X"] < 8):
        given = {axis: size / given["X"] * wanted.get("X", own["X"]) for axis, size in given.items()}
    return own, wanted | given


def _cropped(channels: list[np.ndarray], picture: Picture, notes: list[str]) -> list[np.ndarray]:
    room = room_for(picture, channels[0].ndim)
    is_flat = len(room) == 3 and room[0] == 1
    if is_flat or any(taps <= n for taps, n in zip(channels[0].shape, room, strict=True)):
        return channels
    together = by_channel(channels).pixels
    cropped = crop_psf(together, room).numpy()
    notes.append(f"cropped to {times(cropped.shape[-len(room) :])}")
    return list(cropped) if len(channels) > 1 else [cropped]
