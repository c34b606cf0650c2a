"""The record that ImageJ keeps in a TIFF."""

import re
from typing import Any

from ..ome.facts import optics_of
from ..picture import Optics, Picture, positive, size_fields
from ..units import in_microns, in_seconds

# The writer works these out from the array.
LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order"}
# These are held in `Picture`'s fields, or are ImageJ's defaults.
ORDINARY = {"spacing", "unit", "yunit", "zunit", "finterval", "tunit", "mode", "loop"}
BINARY = {"Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties"}
# Patterns for the ends of the keys in Fiji's Info. The last alternative is OME's term.
LENS_KEYS = ("Numerical ?Aperture|LensNA", "Refraction ?Index|Refractive Index|RefractiveIndex", "Immersion")
CHANNEL_KEYS = ("AcquisitionMode", "ContrastMethod", r"Channel\|Name", "EmissionWavelength")
NAME = "ImageJ's labels and display settings"


def read(metadata: dict[str, Any], resolution: tuple[float, float]) -> tuple[dict[str, Any], dict[str, Any]]:
    """What to write again, and the fields of the picture."""
    kept = {key: value for key, value in metadata.items() if key not in LAYOUT}
    facts = {"interval": in_seconds(metadata.get("finterval"), metadata.get("tunit", "s"))}
    # ImageJ leaves out a spacing of 1 unit.
    depth = metadata.get("spacing", 1.0 if "unit" in metadata else None)
    if not isinstance(depth, int | float) or not all(resolution):
        return kept, facts
    unit = metadata.get("unit", "")
    units = (metadata.get("zunit", unit), metadata.get("yunit", unit), unit)
    sizes = (abs(depth), 1 / resolution[1], 1 / resolution[0])
    z, y, x = (in_microns(size, unit) for size, unit in zip(sizes, units, strict=True))
    if y and x:
        return kept, facts | size_fields(z, y, x)
    z, y, x = map(positive, sizes)
    return kept, facts | size_fields(z, y, x, unit=None)


def optics(info: str, channels: int) -> tuple[Optics, ...]:
    """The optics, from Fiji's lines such as `Information|Image|Channel|EmissionWavelength #2 = 520`."""
    found: dict[str, list[str]] = {}
    for key, value in re.findall(r"(?m)^ *([^=\n]+?)(?: #\d+)? = *(\S.*)", info):
        found.setdefault(key, []).append(value.strip())

    def listed(ending: str, count: int = 1) -> list[Any]:
        """Recorded values outrank settings. A list of another length may be that of a stack since split."""
        keys = [key for key in found if re.search(rf"(^|[| ])({ending})$", key)]
        keys.sort(key=lambda key: "Information|" not in key)
        return next((found[key] for key in keys if len(found[key]) == count), [None] * count)

    lens = {key.rpartition("|")[2]: listed(key)[0] for key in LENS_KEYS}
    stated: list[dict[str, Any]] = [{} for _ in range(channels)]
    for key in (*CHANNEL_KEYS, "ExcitationWavelength"):  # a list may leave out transmitted light
        glowing = [one for one in stated if not optics_of(one, lens).is_transmitted]
        for some in (stated, glowing):
            for one, value in zip(some, listed(key, len(some)), strict=True):
                one |= {key.rpartition("|")[2]: value} if value else {}
    optics = tuple(optics_of(one, lens) for one in stated)
    return optics if set(optics) != {Optics()} else ()


def can_hold(picture: Picture) -> bool:
    types = ("uint8",) if "S" in picture.axes else ("uint8", "uint16", "int16", "float32")
    return picture.pixels.dtype.name in types and bool(re.fullmatch("T?Z?C?YXS?", picture.axes))


def updated(record: dict[str, Any], picture: Picture) -> tuple[dict[str, Any], list[str]]:
    """The record for this picture, and the names of what no longer holds."""
    record = {_escaped(key): value if key in BINARY else _escaped(value) for key, value in record.items()}
    dropped = []
    if any(picture.origin):
        for axis in "XYZ":
            if shift := picture.shift(axis):
                record[f"{axis.lower()}origin"] = record.get(f"{axis.lower()}origin", 0) + shift
        if [record.pop(key) for key in ("ROI", "Overlays") if key in record]:
            dropped.append("ImageJ's selections and overlays")
        has_new_pages = any(picture.shift(axis) for axis in picture.axes if axis not in "YX")
        if has_new_pages and record.pop("Labels", None):
            dropped.append("the slices' labels")
    return record, dropped


def _escaped(text: Any) -> Any:
    """Text with all but ASCII escaped, as ImageJ writes it."""
    return re.sub(r"[^\0-\x7f]", lambda c: f"\\u{ord(c[0]):04X}", text) if isinstance(text, str) else text
