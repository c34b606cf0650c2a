"""Fit a kernel file to an image: centre it, bring it to the image's pixels, and crop it."""

import warnings
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from ...io import Picture
from ...io.picture import sizes_of
from ...psf.preparation import centre_psf, crop_psf, is_off_centre, psf_offset, resample_psf
from ..layout import channels_first, room_for
from ..sources import file_of
from .psf import Psf, by_channel, times

SAME_SIZE = 0.01
FURTHEST_SIZE = 20.0
"""Pixels that differ by a larger factor show a false calibration."""


def fitted(kernels: Sequence[tuple[str, Picture]], picture: Picture | None, settings: Namespace) -> Psf:
    """From the kernels as they were read, with their names. Shapes are in pixels, and stay as they are."""
    channels = []
    notes: list[str] = []
    for source, kernel in kernels:
        weights = channels_first(kernel, picture, settings.volume if picture else True)
        if len(kernels) > 1 and len(weights) > 1:
            raise ValueError("kernels for single channels must be grey, and either all 2-D or all 3-D")
        own = list(weights)
        if file_of(source):
            own = _centred(own, source, settings.centre_kernel, notes)
            if picture is not None:
                own = _resampled(own, source, kernel, picture, settings, notes)
                own = _cropped(own, picture, notes)
        channels += own
    notes = list(dict.fromkeys(notes))
    if len(kernels) == 1 and not notes:
        return Psf(kernels[0][1], "given")
    return Psf(by_channel(channels), "given", f"the kernel was {', and '.join(notes)}" if notes else "")


def _centred(channels: list[np.ndarray], source: str, is_asked: bool, notes: list[str]) -> list[np.ndarray]:
    if is_asked:
        notes.append("centred")
        return [centre_psf(one).numpy() for one in channels]
    if (moved := next(filter(is_off_centre, channels), None)) is not None:
        offset = ", ".join(f"{round(step, 1) + 0:g}" for step in psf_offset(moved))
        warnings.warn(
            f"{source}: the kernel's core lies ({offset}) pixels from its centre, so the result will move; "
            "--centre-kernel prevents that",
            stacklevel=1,
        )
    return channels


def _resampled(
    channels: list[np.ndarray],
    source: str,
    kernel: Picture,
    picture: Picture,
    settings: Namespace,
    notes: list[str],
) -> list[np.ndarray]:
    own, wanted = _sizes(kernel, picture, settings)
    axes = "ZYX"[-channels[0].ndim :]
    is_section = picture.size("Y") == 1 < picture.size("Z")
    across = "ZX" if is_section and axes == "YX" else axes
    pairs = [
        (own[axis], wanted[other]) if axis in own and other in wanted else (1.0, 1.0)
        for axis, other in zip(axes, across, strict=True)
    ]
    if not settings.resample_kernel or all(abs(new / old - 1) < SAME_SIZE for old, new in pairs):
        return channels
    old, new = zip(*pairs, strict=True)
    unit = kernel.unit or picture.unit or "units"
    change = f"from {times(old)} to {times(new)} {unit} a pixel"
    if not all(1 / FURTHEST_SIZE < b / a < FURTHEST_SIZE for a, b in pairs):
        warnings.warn(
            f"{source}: the kernel is not resampled {change}, as one of these must be wrong; "
            "--kernel-spacing and --spacing correct them",
            stacklevel=1,
        )
        return channels
    notes.append(f"resampled {change}")
    return [resample_psf(one, old, new).numpy() for one in channels]


def _sizes(
    kernel: Picture, picture: Picture, settings: Namespace
) -> tuple[dict[str, float], dict[str, float]]:
    """The kernel's and the image's extents by axis, as far as they can be compared."""
    own, wanted = _by_axis(settings.kernel_spacing) or sizes_of(kernel), sizes_of(picture)
    given = _by_axis(settings.spacing)
    if settings.kernel_spacing:
        if not (given or wanted):
            raise ValueError(
                "--kernel-spacing needs the image's pixel size, which its file lacks: add --spacing"
            )
        return own, wanted | given
    if not own or (kernel.unit is None and set(own.values()) == {1}):
        return {}, {}
    if kernel.unit != picture.unit:
        wanted = {}
    # --spacing may hold mere ratios, such as 3 1 1.
    if given and (given["X"] == 1 or not 1 / 8 < given["X"] / own["X"] < 8):
        given = {axis: size / given["X"] * wanted.get("X", own["X"]) for axis, size in given.items()}
    return own, wanted | given


def _by_axis(sizes: Sequence[float] | None) -> dict[str, float]:
    return dict(zip("XYZ", reversed(sizes or ()), strict=False))


def _cropped(channels: list[np.ndarray], picture: Picture, notes: list[str]) -> list[np.ndarray]:
    room = room_for(picture, channels[0].ndim)
    is_flat = len(room) == 3 and room[0] == 1
    if is_flat or any(taps <= n for taps, n in zip(channels[0].shape, room, strict=True)):
        return channels
    together = by_channel(channels).pixels
    cropped = crop_psf(together, room).numpy()
    notes.append(f"cropped to {times(cropped.shape[-len(room) :], 'd')}")
    return list(cropped) if len(channels) > 1 else [cropped]
