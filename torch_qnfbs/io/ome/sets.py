"""Cutting the record of a set of files down to one file, so that a folder's files are each done once."""

import itertools
import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from ..errors import FileError, damaged, decoding, warn
from .facts import child, parse, remove

Planes = dict[tuple[int, ...], int]  # a page's number, by its indices along `AXES`

AXES = "ZCT"
MAX_PLANES = 2**24


def companion_of(root: Element, path: Path) -> Path | None:
    """The file that holds the record, if this one only points to it."""
    name = child(root, "BinaryOnly").get("MetadataFile")
    return path.with_name(name.replace("\\", "/").rpartition("/")[2]) if name else None


def read_companion(path: Path, uuid: str | None) -> Element:
    """Its record, as that of the file with this UUID."""
    with decoding(path, "join the set into one OME-TIFF, with Fiji or bfconvert"):
        is_tiff = path.suffix.lower() in (".tif", ".tiff")
        root = parse(tifffile.tiffcomment(path) or "" if is_tiff else path.read_bytes())
    for data in root.iter("TiffData"):
        if data.find("UUID") is None:
            data.append(Element("UUID", FileName=path.name))
    root.set("UUID", uuid or "")
    return root


def keep_own_planes(root: Element, path: Path, page_count: int, written_as: str | None) -> None:
    """Leave only the images and planes of this file, and no mention of any file.

    `written_as` is the name that the microscope gave the file, if it says so.
    """
    own = _own_uuid(root, path, written_as)
    for image in root.findall("Image"):
        pixels, elsewhere = child(image, "Pixels"), False
        planes: Planes = {}
        for data in pixels.findall("TiffData"):
            if (uuid := data.find("UUID")) is None or _key(uuid) == own:
                planes |= _planes(pixels, data, page_count)
            else:
                elsewhere = True
        if not planes:
            root.remove(image)
            continue
        if max(planes.values()) >= page_count:
            raise damaged(f"only {page_count} of its pages are left")
        depth = int(pixels.get("SizeZ", 1))
        if elsewhere or len(planes) < math.prod(lengths_of(pixels)):
            planes = _narrow(pixels, planes)
        if elsewhere and (left := int(pixels.get("SizeZ", 1))) < depth:
            warn(path, f"it holds {left} of a volume's {depth} planes, and is read alone; join the files")
        set_planes(pixels, planes)


def lengths_of(pixels: Element) -> list[int]:
    """The number of pages along each of `AXES`. OME counts a colour page as three channels."""
    samples = int(child(pixels, "Channel").get("SamplesPerPixel", 1))
    return [max(int(pixels.get(f"Size{axis}", 1)) // (samples if axis == "C" else 1), 1) for axis in AXES]


def in_order(pixels: Element) -> list[tuple[int, ...]]:
    """The indices along `AXES` of each plane, in the record's order."""
    slowest_first = [AXES.index(axis) for axis in pixels.get("DimensionOrder", "XYCZT")[:1:-1]]
    lengths = lengths_of(pixels)
    indices = np.indices([lengths[i] for i in slowest_first]).reshape(3, -1)[np.argsort(slowest_first)]
    return list(map(tuple, indices.T.tolist()))


def set_planes(pixels: Element, planes: Planes) -> None:
    remove(pixels, "TiffData", "BinData", "MetadataOnly")
    place = len(pixels.findall("Channel"))
    first = min(planes.values(), default=0)
    is_whole = len(planes) == math.prod(lengths_of(pixels))
    if is_whole and all(planes.get(index) == page for page, index in enumerate(in_order(pixels), first)):
        pixels.insert(place, Element("TiffData", IFD=str(first), PlaneCount=str(len(planes))))
        return
    for i, (index, page) in enumerate(planes.items(), place):
        firsts = {f"First{axis}": str(at) for axis, at in zip(AXES, index, strict=True)}
        pixels.insert(i, Element("TiffData", firsts, IFD=str(page), PlaneCount="1"))


def _key(uuid: Element) -> str:
    return (uuid.text or "").strip() or uuid.get("FileName", "")


def _own_uuid(root: Element, path: Path, written_as: str | None) -> str | None:
    """Micro-Manager does not state it, and files get renamed."""
    names = {_key(uuid): uuid.get("FileName", "") for uuid in root.iterfind("Image/Pixels/TiffData/UUID")}
    if root.get("UUID") in names:
        return root.get("UUID")
    for name in (written_as, path.name):
        if found := [uuid for uuid in names if names[uuid] == name]:
            return found[0]
    if any(data.find("UUID") is None for data in root.iter("TiffData")):
        return None
    unclaimed = [uuid for uuid, name in names.items() if len(names) == 1 or not (path.parent / name).exists()]
    return unclaimed[0] if len(unclaimed) == 1 else None


def _planes(pixels: Element, data: Element, page_count: int) -> Planes:
    lengths, order = lengths_of(pixels), list(map(AXES.index, pixels.get("DimensionOrder", "XYCZT")[2:]))
    if (total := math.prod(lengths)) > MAX_PLANES:
        raise FileError(f"the image is too large: {total:,} planes are past the limit of {MAX_PLANES:,}")
    strides = {axis: math.prod(lengths[i] for i in order[:place]) for place, axis in enumerate(order)}
    start = sum(int(data.get(f"First{AXES[i]}", 0)) * strides[i] for i in order)
    count = int(data.get("PlaneCount") or data.get("NumPlanes") or (1 if "IFD" in data.attrib else total))
    return {
        tuple((start + step) // strides[i] % lengths[i] for i in range(3)): int(data.get("IFD", 0)) + step
        for step in range(min(count or page_count, total - start, page_count + 1))
    }


def _narrow(pixels: Element, planes: Planes) -> Planes:
    """Keep just the depths, channels and times that the planes have, and number them anew."""
    numbers = [dict(zip(sorted(set(along)), itertools.count())) for along in zip(*planes, strict=True)]
    for axis, length, kept in zip(AXES, lengths_of(pixels), numbers, strict=True):
        pixels.set(f"Size{axis}", str(int(pixels.get(f"Size{axis}", 1)) // length * len(kept)))
    for number, channel in enumerate(pixels.findall("Channel")):
        if number not in numbers[1]:
            pixels.remove(channel)
    records = pixels.findall("Plane")
    remove(pixels, "Plane")
    for record in records:
        if (index := tuple(int(record.get(f"The{axis}", 0)) for axis in AXES)) in planes:
            record.attrib |= {f"The{axis}": str(numbers[i][index[i]]) for i, axis in enumerate(AXES)}
            pixels.append(record)
    return {tuple(numbers[i][old] for i, old in enumerate(index)): page for index, page in planes.items()}
