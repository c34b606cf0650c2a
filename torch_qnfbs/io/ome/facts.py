"""What an OME record says of an image: its calibration and optics."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..picture import Optics, positive, size_fields
from ..units import immersion_index, in_microns, in_seconds, modality


def parse(xml: str | bytes) -> Element:
    """The record's tree, with OME's namespace taken off the tags, as it changes with each version."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace[1:-1])
    return root


def as_text(root: Element) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()


def child(parent: Element, path: str) -> Element:
    """An empty element stands in for a missing one."""
    found = parent.find(path)
    return Element(path) if found is None else found


def remove(parent: Element, *tags: str) -> bool:
    """Whether there were any such children."""
    count = len(parent)
    parent[:] = [element for element in parent if element.tag.rpartition("}")[2] not in tags]
    return len(parent) < count


def optics_of(channel: Mapping[str, Any], lens: Mapping[str, Any]) -> Optics:
    """A channel's optics, from its and its objective's attributes in OME's terms, as CZI and Fiji use."""
    return Optics(
        name=channel.get("Name"),
        na=positive(lens.get("LensNA")),
        immersion=positive(lens.get("RefractiveIndex") or lens.get("ImmersionRefractiveIndex"))
        or immersion_index(lens.get("Immersion")),
        modality=modality(*map(channel.get, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))),
        emission=_length(channel, "EmissionWavelength", "nm"),
        excitation=_length(channel, "ExcitationWavelength", "nm"),
        pinhole=_length(channel, "PinholeSize"),
        pinhole_airy=positive(channel.get("PinholeSizeAiry")),
        magnification=positive(lens.get("NominalMagnification")),
    )


def facts_of(root: Element, image: Element) -> dict[str, Any]:
    """What the record says of an image, as fields of a `Picture`."""
    pixels, settings = child(image, "Pixels"), child(image, "ObjectiveSettings")
    objectives = root.findall("Instrument/Objective")
    named = [objective for objective in objectives if objective.get("ID") == settings.get("ID")]
    lens = (named or (objectives if len(objectives) == 1 else [settings]))[0].attrib | settings.attrib
    optics = tuple(optics_of(one.attrib, lens) for one in pixels.findall("Channel") or [Element("Channel")])
    return {
        "name": image.get("Name"),
        "metadata": {"bits": positive(pixels.get("SignificantBits"))},
        "optics": optics if set(optics) != {Optics()} else (),
        "interval": in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        **size_fields(*(_length(pixels.attrib, f"PhysicalSize{axis}") for axis in "ZYX")),  # type: ignore[arg-type]
    }


def _length(element: Mapping[str, Any], name: str, usual_unit: str = "um") -> float | None:
    return in_microns(element.get(name), element.get(f"{name}Unit", usual_unit))
