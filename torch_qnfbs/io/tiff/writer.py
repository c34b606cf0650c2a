"""From pictures to a TIFF: OME, ImageJ or plain, whichever keeps most."""

import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ..ome.writing import TYPES, record_of
from ..picture import Picture, sizes_of
from ..records.exif import Exif
from ..stored import split
from . import imagej, pieces, tags
from .reader import NOTED_FIELDS

MAX_CLASSIC_BYTES = 2**32 - 2**25
WORST_GROWTH = 1.5  # of noise under LZW
BYTES_PER_PAGE = 512  # for its tags
HEADER_BYTES = 8


def write(file: BinaryIO, *pictures: Picture, variant: str | None = None) -> list[str]:
    scenes = [_in_page_order(picture) for picture in pictures]
    first, own = scenes[0], scenes[0].metadata.get("tiff", {})
    as_imagej = "imagej" in own and len(scenes) == 1 and variant is None and imagej.can_hold(first)
    is_calibrated = (first.unit == "um" and sizes_of(first)) or first.optics
    as_ome = bool(variant or "ome" in first.metadata or "ome" in own or (is_calibrated and not as_imagej))
    dropped = []
    if as_ome and any(scene.pixels.dtype.name not in TYPES for scene in scenes):
        as_ome = False
        if variant or "ome" in first.metadata or "ome" in own:
            dropped.append(f"the OME record, which has no type {first.pixels.dtype}")
    if as_ome:
        scenes = [scene for picture in scenes for scene in split(picture)]
    # ImageJ reads a larger file from its first page alone, unless it is compressed.
    big = _may_pass_4_gib(scenes) and not (as_imagej and own.get("compression") == COMPRESSION.NONE)
    record = None
    with suppress(ValueError, struct.error):
        record = None if big else Exif(first.exif or b"")
    dropped += ["EXIF"] * bool(first.exif and not record)
    order: Any = record.order if record else "<"
    as_pickled = as_ome and "ome" in own
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=order, ome=as_pickled, imagej=as_imagej) as tiff:
        if record:  # where it keeps its offsets, and so its maker's note
            tiff.filehandle.write(record.tobytes()[HEADER_BYTES:] + bytes(len(record.data) % 2))
        if as_ome:
            dropped += _write_ome(tiff, scenes, record)
        else:
            for number, scene in enumerate(scenes):
                dropped += _write_plain(tiff, scene, None if number else record, as_imagej, len(scenes) == 1)
    if not as_imagej and own.get("imagej", {}).keys() - imagej.ORDINARY:
        dropped.append(imagej.NAME)
    return dropped


def _write_ome(tiff: Any, scenes: list[Picture], record: Exif | None) -> list[str]:
    own = scenes[0].metadata.get("tiff", {})
    if "ome" in own:  # as version 0.1 kept the record, in pictures that users have pickled
        for scene, facts in zip(scenes, own["ome"], strict=False):
            tiff.write(scene.pixels, metadata={**facts, "axes": scene.axes}, **_options(scene, record))
        return []
    xml, dropped = record_of(scenes, big_endian=bool(record and record.order == ">"))
    first: dict[str, Any] = {"description": xml}
    for scene in scenes:
        options, page = _options(scene, record), scene.pixels.shape[-3 if "S" in scene.axes else -2 :]
        extra_tags = options.pop("extratags")
        first |= {"extratags": extra_tags} if first else {}
        for index in np.ndindex(scene.pixels.shape[: -len(page)]):
            pieces.write(tiff, scene.pixels[index], metadata=None, **options | {"description": None} | first)
            first = {}
        if scene.valid is not None and scene.valid.shape[-len(page) :] != (1,) * len(page):
            dropped.append("the mask of missing pixels")
        if sizes_of(scene) and scene.unit != "um":
            dropped.append("the pixel size, which is not in micrometres")
    return dropped + ["the description"] * bool(own.get("description") or own.get("notes"))


def _write_plain(tiff: Any, picture: Picture, record: Exif | None, as_imagej: bool, alone: bool) -> list[str]:
    own, options = picture.metadata.get("tiff", {}), _options(picture, record)
    if as_imagej:
        notes, dropped = imagej.updated(own["imagej"], picture)
        if picture.pixels.dtype == np.uint8 and own.get("colormap") is not None:
            options |= {"colormap": own["colormap"], "photometric": PHOTOMETRIC.PALETTE}
    else:
        notes, dropped = dict(own.get("notes", {})), ["the optics"] * bool(picture.optics)
        if facts := {name: value for name in NOTED_FIELDS if (value := getattr(picture, name))}:
            notes["qnfbs"] = facts
        others = [scene.metadata.get("tiff", {}) for scene in picture.metadata.get("scenes", ())]
        for key, name in (("description", "descriptions"), ("notes", "descriptions"), ("extratags", "tags")):
            if any(one.get(key) != own.get(key) for one in others):
                dropped.append(f"the {name} of single pages")
    # Our notes take the place of a description, which photo programs show as the caption.
    is_plain_photo = alone and picture.axes in ("YX", "YXS") and not (as_imagej or notes)
    metadata = None if is_plain_photo else {**notes, "axes": picture.axes}
    pieces.write(tiff, picture.pixels, metadata=metadata, **options)
    if picture.valid is not None:
        plane = (picture.size("Y"), picture.size("X"))
        if as_imagej or picture.valid.size != plane[0] * plane[1]:
            return [*dropped, "the mask of missing pixels"]
        mask = picture.valid.reshape(plane)
        tiff.write(mask, subfiletype=4, photometric=PHOTOMETRIC.MASK, compression="zlib")
    return dropped


def _options(picture: Picture, record: Exif | None) -> dict[str, Any]:
    own = picture.metadata.get("tiff", {})
    options = {key: own[key] for key in own.keys() - {"ome", "imagej", "colormap", "notes"}}
    options["extratags"] = tags.for_writing(picture, own.get("extratags", []), record)
    if picture.dpi and "resolution" not in options:
        options |= {"resolution": picture.dpi, "resolutionunit": RESUNIT.INCH}
    for code, _, _, value in record.entries() if record else ():
        name = {tags.DESCRIPTION: "description", tags.SOFTWARE: "software"}.get(code)
        if name and "imagej" not in own and (text := value.strip(b"\0 ")):
            options.setdefault(name, text)
    return options | _sample_options(picture, picture.axes)


def _may_pass_4_gib(pictures: list[Picture]) -> bool:
    total = 0.0
    for picture in pictures:
        compression = picture.metadata.get("tiff", {}).get("compression", COMPRESSION.NONE)
        total += picture.pixels.nbytes * (1 if compression == COMPRESSION.NONE else WORST_GROWTH)
        total += BYTES_PER_PAGE * picture.pixels.size / (picture.size("Y") * picture.size("X"))
    return total > MAX_CLASSIC_BYTES


def _in_page_order(picture: Picture) -> Picture:
    """TIFF pages end in YX, SYX or YXS."""
    axes = picture.axes.replace("S", "") if picture.size("S") == 1 else picture.axes
    page = "YX" if "S" not in axes else "SYX" if axes.endswith("SYX") else "YXS"
    order = [*(i for i, axis in enumerate(picture.axes) if axis not in "YXS"), *map(picture.axes.index, page)]

    def arranged(array: np.ndarray) -> np.ndarray:
        array = array.reshape((1,) * (picture.pixels.ndim - array.ndim) + array.shape)
        rest = [i for i in range(array.ndim) if i not in order]
        return array.transpose(order + rest).reshape([array.shape[i] for i in order])

    valid = None if picture.valid is None else arranged(picture.valid)
    origin = tuple(picture.origin[i] for i in order if picture.origin)
    axes = "".join(picture.axes[i] for i in order)
    return replace(picture, pixels=arranged(picture.pixels), axes=axes, valid=valid, origin=origin)


def _sample_options(picture: Picture, axes: str) -> dict[str, Any]:
    colours = picture.size("S") - picture.alpha
    photometric = picture.metadata.get("tiff", {}).get("photometric")
    if photometric is None:
        photometric = PHOTOMETRIC.RGB if colours in (3, 4) else PHOTOMETRIC.MINISBLACK
    options = {"photometric": photometric, "iccprofile": picture.icc_profile}
    if "S" in axes:
        count = picture.size("S") - (3 if photometric == PHOTOMETRIC.RGB else 1)
        extras = [EXTRASAMPLE.UNSPECIFIED] * count
        if picture.alpha and picture.has_opacity:
            opacity = EXTRASAMPLE.ASSOCALPHA if picture.premultiplied else EXTRASAMPLE.UNASSALPHA
            extras[-picture.alpha] = opacity
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        options["extrasamples"] = extras or None
    return options
