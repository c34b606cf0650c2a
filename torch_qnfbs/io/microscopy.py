"""The metadata that ImageJ and OME keep in a TIFF: voxel sizes, times and channels."""

import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

VoxelSize = tuple[float, float, float] | None

MICRONS = {"m": 1e6, "cm": 1e4, "mm": 1e3, "µm": 1.0, "um": 1.0, "micron": 1.0, "nm": 1e-3, "Å": 1e-4}
# The writer works these out from the array.
IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
OME_PIXEL_FACTS = re.compile(r"(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")


def read_imagej(
    metadata: dict[str, Any], resolution: tuple[float, float]
) -> tuple[dict[str, Any], VoxelSize]:
    """What to write again, and the voxel size if the file states its depth."""
    kept = {key: value for key, value in metadata.items() if key not in IMAGEJ_LAYOUT}
    # ImageJ leaves out a spacing of 1 unit.
    depth = metadata.get("spacing", 1.0 if "unit" in metadata else None)
    if not isinstance(depth, int | float) or not all(resolution):
        return kept, None
    unit = metadata.get("unit", "")
    sizes = (abs(depth), 1 / resolution[1], 1 / resolution[0])
    return kept, _in_microns(sizes, (metadata.get("zunit", unit), metadata.get("yunit", unit), unit))


def fits_imagej(pixels: np.ndarray, axes: str) -> bool:
    types = ("uint8",) if "S" in axes else ("uint8", "uint16", "int16", "float32")
    return pixels.dtype.name in types and bool(re.fullmatch("T?Z?C?YXS?", axes))


def read_ome(xml: str) -> tuple[list[dict[str, Any]], VoxelSize]:
    """What to write again for each image, and the first one's voxel size."""
    images: list[dict[str, Any]] = []
    for image in ElementTree.fromstring(xml).iterfind("{*}Image"):
        facts: dict[str, Any] = {key: value for key, value in image.items() if key == "Name"}
        for name in ("AcquisitionDate", "Description"):
            if text := image.findtext("{*}" + name):
                facts[name] = text
        for pixels in image.iterfind("{*}Pixels"):
            facts |= {key: value for key, value in pixels.items() if OME_PIXEL_FACTS.fullmatch(key)}
        channels = [dict(channel.attrib) for channel in image.iterfind("{*}Pixels/{*}Channel")]
        if channels:
            facts["Channel"] = channels
        images.append(facts)
    first = images[0] if images else {}
    sizes = tuple(float(first.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX")
    return images, _in_microns(sizes, tuple(first.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"))


def spans_files(xml: str) -> bool:
    """Whether some of the planes that the OME record describes lie in other files."""
    root = ElementTree.fromstring(xml)
    files = {uuid.text for uuid in root.iterfind(".//{*}TiffData/{*}UUID")}
    return bool(files - {root.get("UUID")}) or root.find("{*}BinaryOnly") is not None


def _in_microns(sizes: tuple[float, ...], units: tuple[str, ...]) -> VoxelSize:
    z, y, x = (size * MICRONS.get(unit, 1.0) for size, unit in zip(sizes, units, strict=True))
    return (z, y, x) if min(z, y, x) > 0 else None
