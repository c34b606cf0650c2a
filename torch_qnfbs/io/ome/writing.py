"""The OME record of an output: the input's own, brought up to date, or else a new one."""

import copy
import math
import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..picture import Optics, Picture, sizes_of
from ..units import MODALITIES
from .facts import as_text, child, facts_of, parse, remove
from .sets import in_order, lengths_of, set_planes

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
TYPES |= {"float32": "float", "float64": "double"}
MODES = {name: term for name, (term, _) in MODALITIES.items()}
NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def record_of(pictures: Sequence[Picture], *, big_endian: bool) -> tuple[str, list[str]]:
    """The record for pictures whose axes are in the order of their pages, and the names of what it drops."""
    source = pictures[0].metadata.get("ome", (None,))[0]
    root = parse(source) if source else Element("OME", xmlns=SCHEMA)
    root.attrib.pop("UUID", None)  # which named the input
    originals, dropped, first_page = root.findall("Image"), [], 0
    kept: dict[str | None, Element] = {}  # the images, by ID
    for number, picture in enumerate(pictures):
        own_source, index, *layout = picture.metadata.get("ome", (None, 0))
        is_known = source and own_source == source and originals[index].get("ID") not in kept
        name = f"qnfbs:{len(originals) + number}"
        image = copy.deepcopy(originals[index]) if is_known else _new_image(picture, name)
        pixels = child(image, "Pixels")
        if not is_known or layout != [page_layout(picture)]:
            dropped += _set_axes(root, image, picture)
        _set_facts(root, image, picture)
        pixels.attrib |= {"Type": TYPES[picture.pixels.dtype.name], "BigEndian": str(big_endian).lower()}
        pixels.attrib |= {f"Size{axis}": str(picture.size(axis)) for axis in "XY"}
        pixels.attrib.pop("SignificantBits", None)  # sharpened peaks may need more
        present = _present_pages(picture)
        set_planes(pixels, {at: first_page + i for i, at in enumerate(in_order(pixels)) if present[i]})
        if any(picture.origin) and remove(image, "ROIRef") | remove(root, "ROI"):
            dropped.append("the regions of interest")
        kept[image.get("ID")] = image
        first_page += len(present)
    remove(root, "Image", "BinaryOnly")
    later = (i for i, one in enumerate(root) if one.tag.endswith(("StructuredAnnotations", "ROI")))
    place = next(later, len(root))
    root[place:place] = kept.values()
    for parent in list(root.iter()):
        parent[:] = [one for one in parent if not one.tag.endswith("ImageRef") or one.get("ID") in kept]
    return as_text(root), dropped


def page_layout(picture: Picture) -> tuple[tuple[str, int], ...]:
    """While this stays as it was read, the record's own account of the axes holds."""
    lengths = zip(picture.axes, picture.pixels.shape, strict=True)
    return tuple((axis, n) for axis, n in lengths if axis not in "YX" and n > 1)


def _present_pages(picture: Picture) -> np.ndarray:
    page = tuple(i for i, axis in enumerate(picture.axes) if axis in "YXS")
    valid = True if picture.valid is None else picture.valid
    stack = picture.pixels.shape[: page[0]]
    has_whole_pages = np.ndim(valid) == picture.pixels.ndim and math.prod(np.shape(valid)[page[0] :]) == 1
    return np.broadcast_to(np.any(valid, page) if has_whole_pages else True, stack).ravel()


def _new_image(picture: Picture, name: str) -> Element:
    image = Element("Image", ID=f"Image:{name}")
    if stage := picture.metadata.get("stage"):
        SubElement(image, "StageLabel", _text(Name=picture.name or name, **stage))
        child(image, "StageLabel").attrib |= {f"{axis}Unit": "µm" for axis in stage}
    SubElement(image, "Pixels", ID=f"Pixels:{name}")
    return image


def _set_axes(root: Element, image: Element, picture: Picture) -> list[str]:
    """OME knows only Z, C and T. Another axis takes a free letter, or else joins its neighbour."""
    pixels, dropped = child(image, "Pixels"), []
    stack = [(axis, n) for axis, n in page_layout(picture) if axis != "S"]
    free = [axis for axis in "ZTC" if axis not in dict(stack)]
    sizes: dict[str, int] = {}
    pending = 1
    for axis, n in reversed(stack):
        if axis not in "ZTC" or axis in sizes:
            dropped += [f"the name of axis {axis}"] * (axis not in "QI")
            # Only pages of unknown meaning may be depths.
            free.sort(key=("ZTC" if axis in "QI" else "TCZ").index)
            axis = free.pop(0) if free else next(reversed(sizes), "")
        if axis:
            sizes[axis], pending = sizes.get(axis, 1) * n * pending, 1
        else:
            pending *= n
    before, samples = lengths_of(pixels), picture.size("S")
    sizes |= {axis: 1 for axis in "CZT" if axis not in sizes}
    pixels.set("DimensionOrder", "XY" + "".join(sizes))
    pixels.attrib |= {f"Size{axis}": str(n * (samples if axis == "C" else 1)) for axis, n in sizes.items()}
    if len(pixels.findall("Channel")) != sizes["C"]:
        dropped += ["the channels' records"] * remove(pixels, "Channel")
        name = image.get("ID", "").removeprefix("Image:")
        pixels[:0] = [Element("Channel", ID=f"Channel:{name}:{number}") for number in range(sizes["C"])]
    for channel in pixels.findall("Channel"):
        channel.set("SamplesPerPixel", str(samples))
    if samples > 1:
        pixels.set("Interleaved", str(picture.axes[-1] == "S").lower())
    if before[1:] == [sizes["C"], sizes["T"]] and before[0] + picture.shift("Z") <= sizes["Z"]:
        for plane in pixels.findall("Plane"):
            plane.set("TheZ", str(int(plane.get("TheZ", 0)) + picture.shift("Z")))
    elif remove(pixels, "Plane"):
        dropped.append("the planes' times and positions")
    for annotations in root.findall("{*}StructuredAnnotations"):
        folded = {one.get("ID") for one in annotations if "modulo" in one.get("Namespace", "")}
        for parent in (annotations, image, pixels):
            parent[:] = [one for one in parent if one.get("ID") not in folded]
    return dropped


def _set_facts(root: Element, image: Element, picture: Picture) -> None:
    """Write what the record does not already say, so that its own units stay."""
    pixels, stated = child(image, "Pixels"), facts_of(root, image)
    if picture.name:
        image.attrib |= _text(Name=picture.name)
    sizes = (picture.voxel_size, picture.pixel_size)
    if picture.unit == "um" and sizes != (stated.get("voxel_size"), stated.get("pixel_size")):
        for axis, size in sizes_of(picture).items():
            pixels.attrib |= {f"PhysicalSize{axis}": str(size), f"PhysicalSize{axis}Unit": "µm"}
    if picture.interval and picture.interval != stated["interval"]:
        pixels.attrib |= {"TimeIncrement": str(picture.interval), "TimeIncrementUnit": "s"}
    if picture.optics and picture.optics != stated["optics"]:
        for channel, optics in zip(pixels.findall("Channel"), picture.optics, strict=False):
            channel.attrib |= _text(Name=optics.name, AcquisitionMode=MODES.get(optics.modality or ""))
            lengths = {"EmissionWavelength": optics.emission, "ExcitationWavelength": optics.excitation}
            for name, length in lengths.items():
                channel.attrib |= {name: f"{1000 * length:.12g}", f"{name}Unit": "nm"} if length else {}
            if optics.pinhole:
                channel.attrib |= {"PinholeSize": str(optics.pinhole), "PinholeSizeUnit": "µm"}
        _set_objective(root, image, picture.optics[0])


def _set_objective(root: Element, image: Element, optics: Optics) -> None:
    if not (optics.na or optics.immersion or optics.magnification):
        return
    number = f"qnfbs:{len(root.findall('Instrument'))}"
    instrument = Element("Instrument", ID=f"Instrument:{number}")
    lens = _text(ID=f"Objective:{number}", LensNA=optics.na, NominalMagnification=optics.magnification)
    SubElement(instrument, "Objective", lens)
    root.insert(next((i for i, one in enumerate(root) if one.tag == "Image"), len(root)), instrument)
    remove(image, "InstrumentRef", "ObjectiveSettings")
    place = [one.tag in ("ImagingEnvironment", "StageLabel", "Pixels") for one in image].index(True)
    image.insert(place, Element("ObjectiveSettings", _text(ID=lens["ID"], RefractiveIndex=optics.immersion)))
    image.insert(place, Element("InstrumentRef", ID=f"Instrument:{number}"))


def _text(**values: object) -> dict[str, str]:
    return {name: NOT_XML.sub("\ufffd", str(value)) for name, value in values.items() if value is not None}
