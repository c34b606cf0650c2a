"""Zeiss's CZI. A mosaic's tiles are read as one image."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from ..errors import Unsupported
from ..ome.facts import child, optics_of
from ..picture import Optics, positive, size_fields
from ..stored import Stored
from . import scene

TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
# Zeiss's rotations and phases, by tifffile's letters. The other axes keep their own.
LETTERS = {"R": "A", "H": "P", "I": "L"}


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file = resources.enter_context(czi.open_czi(str(path.absolute())))
    record = child(ElementTree.fromstring(file.raw_metadata or "<empty/>"), "Metadata")
    used: dict[str, set[int]] = {axis: set() for axis in file.total_bounding_box if axis not in "XY"}
    types: dict[int, str] = {}  # by channel

    def note(_: int, block: Any) -> bool:
        """The library's own ranges always start at 0."""
        for axis, indices in used.items():
            indices.add((place := block.coordinate.to_dict()).get(axis, 0))
        types[place.get("C", 0)] = block.pixelType.name
        if block.get_compression_mode().name in ("Jpg", "Invalid"):
            raise Unsupported("this CZI's compression")
        return True

    file.enumerate_subblocks(note)
    ranges, kinds = {axis: range(min(at), max(at) + 1) for axis, at in used.items()}, set(types.values())
    if not kinds <= TYPES.keys() or len({kind[:3] for kind in kinds}) > 1:
        raise Unsupported(f"a CZI with channels of type {' and '.join(sorted(kinds))}")
    dtype, samples = np.result_type(*(TYPES[kind] for kind in kinds)), 3 if kinds.pop()[:3] == "Bgr" else 1
    image = child(record, "Information/Image")
    distance = "Scaling/Items/Distance[@Id='{}']/Value"
    z, y, x = (positive(record.findtext(distance.format(axis)), 1e6) for axis in "ZYX")
    facts: dict[str, Any] = size_fields(z, y, x) | {
        "optics": tuple(_optics(record, one) for one in image.iterfind("Dimensions/Channels/Channel")),
        "interval": positive(image.findtext("Dimensions/T/Positions/Interval/Increment")),
    }
    if len(facts["optics"]) > len(ranges["C"]):
        facts["optics"] = facts["optics"][ranges["C"].start : ranges["C"].stop]
    scenes = []
    areas = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
    for number, area in areas.items():
        lengths = {LETTERS.get(axis, axis): len(indices) for axis, indices in ranges.items()}
        lengths |= {"Y": area.h, "X": area.w, "S": samples}
        read_plane = partial(file.read, roi=area, scene=number)
        pixels = partial(_decode, read_plane, ranges, types, tuple(lengths.values()), dtype)
        described = child(image, f"Dimensions/S/Scenes/Scene[@Index='{number}']")
        centre = (described.findtext("CenterPosition") or "").split(",")
        metadata: dict[str, Any] = {"bits": positive(image.findtext("ComponentBitCount"))}
        metadata |= {"stage": {"X": float(centre[0]), "Y": float(centre[1])}} if len(centre) == 2 else {}
        scenes.append(scene(lengths, dtype, pixels, name=described.get("Name"), metadata=metadata, **facts))
    return scenes


def _decode(
    read: Any, ranges: dict[str, range], types: dict[int, str], shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    pixels, gaps = np.empty(shape, dtype), np.zeros(shape, bool)
    for index in np.ndindex(shape[:-3]):
        plane = {axis: indices[i] for (axis, indices), i in zip(ranges.items(), index, strict=True)}
        read_plane = partial(read, plane=plane, pixel_type=types.get(plane["C"]))
        pixels[index] = read_plane()[..., ::-1]
        if not pixels[index].all():  # black may be a gap between tiles, which takes any background
            lit = read_plane(background_pixel=(1.0, 1.0, 1.0))[..., ::-1]
            gaps[index] = (pixels[index] == 0) & (lit != 0)
    return np.ma.masked_array(pixels, gaps) if gaps.any() else pixels


def _optics(record: Element, channel: Element) -> Optics:
    settings = child(record, "Information/Image/ObjectiveSettings")
    objectives = record.findall("Information/Instrument/Objectives/Objective")
    named = [one for one in objectives if one.get("Id") == child(settings, "ObjectiveRef").get("Id")]
    lens = {one.tag: one.text for one in (*(named or objectives or [settings])[0], *settings)}
    return optics_of({one.tag: one.text for one in channel} | channel.attrib, lens)
