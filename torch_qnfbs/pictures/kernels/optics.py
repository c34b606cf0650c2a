"""A microscope's PSF for each channel, from what its file and the options say of the optics."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...io import Optics, Picture
from ...psf.optics import microscope_psf
from ...psf.preparation import crop_psf
from ...psf.shapes import check_kernel_size
from ..layout import channel_count, is_section, room_for, stack_axes
from ..options import OPTICS, Options
from ..values import each_channel
from .psf import Psf, by_channel

SCANNING = ("confocal", "spinning disk")
COLOURS = (0.61, 0.54, 0.465)
"""The wavelengths of a colour camera's red, green and blue, in micrometres."""
USUAL_PINHOLE = 1.0
WIDEST_PINHOLE = 20.0
"""The pinhole, in Airy units, from which a confocal sees as a widefield microscope does."""
OTHER_WAYS = (
    "or give the PSF with `kernel=`: a file, which qnfbs psf makes from beads, or a shape such as gaussian:2"
)

Lens = dict[str, Any]
"""The values of the optics options for one channel, and its `modality`."""


def from_optics(picture: Picture | None, options: Options) -> Psf:
    lenses, spacing = read_optics(picture, options)
    room = None if picture is None else room_for(picture, len(spacing))
    shape = _stated_shape(options.kernel_size, room, len(spacing))
    unchanged = tuple(number for number, lens in enumerate(lenses) if lens is None)
    used = [lens for lens in lenses if lens is not None]
    kernels = [
        np.ones([1] * len(spacing)) if lens is None else _psf(lens, spacing, shape, room) for lens in lenses
    ]
    kernel = by_channel(kernels)
    if room is not None:
        kernel = replace(kernel, pixels=crop_psf(kernel.pixels, room).numpy())
    if any(lens["modality"] == "brightfield" for lens in used):
        warnings.warn("the file says brightfield, but the PSF is that of fluorescence", stacklevel=1)

    def listed(name: str, factor: float = 1) -> str:
        return " and ".join(dict.fromkeys(f"{factor * lens[name]:.3g}" for lens in used if lens[name]))

    kinds = " and ".join(dict.fromkeys(map(_kind, used)))
    parts = [
        f"NA {listed('na')}",
        f"{listed('wavelength', 1000)} nm",
        f"immersion {used[0]['immersion']:.4g}",
    ]
    if listed("pinhole"):
        parts.append(f"pinhole {listed('pinhole')} Airy units")
    description = f"a {kinds} PSF from the optics ({', '.join(parts)})"
    if unchanged:
        description += f", but transmitted light is left as it is (channel {', '.join(map(str, unchanged))})"
    sizes = {"voxel_size": tuple(spacing) if len(spacing) == 3 else None, "pixel_size": tuple(spacing[-2:])}
    facts = {"channels": lenses, "spacing": spacing}
    return Psf.of(replace(kernel, unit="um", **sizes), "optics", description, facts, unchanged)  # type: ignore[arg-type]


def read_optics(picture: Picture | None, options: Options) -> tuple[list[Lens | None], list[float]]:
    """Each channel's lens, or None for transmitted light, and the voxel's size. An outline will do."""
    given = {name: getattr(options, name) for name in OPTICS}
    lists = [len(value) for value in given.values() if isinstance(value, tuple)]
    count = max(lists, default=1) if picture is None else channel_count(picture)
    stated = picture.optics if picture is not None else ()
    stated = stated if len(stated) == count else (stated[0] if len(stated) == 1 else Optics(),) * count
    if picture is not None and count == picture.size("S") - picture.alpha == 3 and len(set(stated)) == 1:
        stated = tuple(replace(stated[0], emission=colour) for colour in COLOURS)
    columns = {name: each_channel(value, count, name) for name, value in given.items()}
    lenses = [_lens(one, {name: columns[name][i] for name in OPTICS}) for i, one in enumerate(stated)]
    is_dark = [one.is_transmitted for one in stated]
    is_dark = [False] * count if all(is_dark) else is_dark
    used = [lens for lens, dark in zip(lenses, is_dark, strict=True) if not dark]

    missing = [
        f"`{name}=`" for name in ("na", "wavelength", "immersion") if not all(one[name] for one in used)
    ]
    if any(lens["modality"] == "multiphoton" and not lens["excitation"] for lens in used):
        missing.append("`excitation=`")
    spacing, dims = _spacing(picture, options)
    if len(spacing) < dims:
        missing.append(f"`spacing=` {'Z Y X'[-2 * dims + 1 :]} (in micrometres)")
    if missing:
        lacks = "" if picture is None else ", which the file does not state"
        listed = " and ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
        raise ValueError(f"a PSF from the optics needs {listed}{lacks}; {OTHER_WAYS}")
    for lens in used:
        if lens["na"] >= lens["immersion"]:
            raise ValueError(
                f"the NA, {lens['na']:g}, must be below the immersion's index, {lens['immersion']:g}; "
                "`na=` and `immersion=` correct them"
            )
    return [None if dark else lens for lens, dark in zip(lenses, is_dark, strict=True)], spacing[-dims:]


def _lens(stated: Optics, given: dict[str, float | None]) -> Lens:
    pinhole = (stated.pinhole_airy or USUAL_PINHOLE) if stated.modality in SCANNING else None
    lens: Lens = dict.fromkeys(OPTICS) | {"na": stated.na, "immersion": stated.immersion, "pinhole": pinhole}
    lens |= {"wavelength": stated.emission, "excitation": stated.excitation, "modality": stated.modality}
    lens |= {name: value for name, value in given.items() if value is not None}
    if given["pinhole"]:
        lens["modality"] = "widefield" if given["pinhole"] == math.inf else "confocal"
    if (lens["pinhole"] or 0) >= WIDEST_PINHOLE:
        lens["pinhole"] = None
    return lens


def _kind(lens: Lens) -> str:
    if lens["modality"] == "multiphoton":
        return "two-photon"
    return "confocal" if lens["pinhole"] else "widefield"


def _spacing(picture: Picture | None, options: Options) -> tuple[list[float], int]:
    """The sizes that are known, and how many the PSF needs."""
    given = list(options.spacing or ())
    if picture is None:
        return given, len(given) or 3
    stated = list(picture.voxel_size or picture.pixel_size or ()) if picture.unit == "um" else []
    sizes = stated[: max(len(stated) - len(given), 0)] + given
    stacks = stack_axes(picture)
    # Pages of unknown meaning are planes, unless only a pixel's size is known.
    is_deep = "Z" in stacks or (bool(set(stacks) - set("TCRE")) and len(sizes) != 2)
    return sizes, 3 if is_section(picture) or (is_deep if options.volume is None else options.volume) else 2


def _stated_shape(size: int | None, room: Sequence[int] | None, dims: int) -> list[int] | None:
    """`kernel_size=` as odd sides. No light goes further than from one end of the picture to the other."""
    if size is None:
        return None
    shape = [size - 1 + size % 2] * dims
    check_kernel_size(shape[-2:])
    return shape if room is None else [min(side, 2 * n - 1) for side, n in zip(shape, room, strict=True)]


def _psf(
    lens: Lens, spacing: Sequence[float], shape: Sequence[int] | None, room: Sequence[int] | None
) -> np.ndarray:
    is_two_photon = lens["modality"] == "multiphoton"
    kernel = microscope_psf(
        lens["na"],
        lens["excitation" if is_two_photon else "wavelength"],
        spacing,
        lens["immersion"],
        shape,
        sample_index=lens["sample_index"],
        depth=lens["depth"] or 0.0,
        pinhole=lens["pinhole"],
        excitation=lens["excitation"] if lens["pinhole"] else None,
        image_shape=room,
        photons=2 if is_two_photon else 1,
    ).double()
    return (kernel / kernel.sum()).numpy()
