"""Leica's LIF. Each tile of a tile scan is a scene."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from ..formats import require_bytes
from ..losses import with_extras
from ..ome.facts import child
from ..picture import MAX_STREAMED_VALUES, Optics, check_image_size, positive, size_fields
from ..stored import Stored
from ..units import immersion_index
from . import scene

LETTERS = {"λ": "E", "Λ": "F"}  # emission and excitation spectra


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file: Any = resources.enter_context(liffile.LifFile(path))
    images = [image for image in file.images if not image.is_flim and image.ndim >= 2 and "X" in image.sizes]
    for image in images:  # before their coordinates are listed
        check_image_size(image.shape, MAX_STREAMED_VALUES, path.stat().st_size)
    require_bytes(path, max((image.memory_block.offset + image.nbytes for image in images), default=0))
    scenes = [tile for image in images for tile in _tiles(image)]
    if scenes and len(images) < len(file.images):
        load, lost = scenes[0].load, "the lifetime data and the curves"
        scenes[0] = replace(scenes[0], load=lambda: with_extras(load(), None, lost))
    return scenes


def _tiles(image: Any) -> list[Stored]:
    coords = {axis: at for axis, at in image.coords.items() if axis in "TZYX" and len(at) > 1}
    steps = {axis: positive(abs(at[1] - at[0])) for axis, at in coords.items()}
    z, y, x = (positive(steps.get(axis), 1e6) for axis in "ZYX")
    lengths = {LETTERS.get(axis, axis): n for axis, n in image.sizes.items() if axis != "M"}
    facts = size_fields(z, y or x, x) | {"interval": steps.get("T"), "optics": _optics(image)}
    channels = image.xml_element.iterfind("Data/Image/ImageDescription/Channels/ChannelDescription")
    facts["metadata"] = {"bits": max((int(one.get("Resolution", 0)) for one in channels), default=0)}
    if "M" not in image.sizes:
        return [scene(lengths, image.dtype, image.asarray, name=image.name, **facts)]
    whole, axis = cache(image.asarray), list(image.sizes).index("M")

    def tile(number: int) -> Stored:
        name = f"{image.name} tile {number}"
        return scene(lengths, image.dtype, lambda: np.take(whole(), number, axis), name=name, **facts)

    return list(map(tile, range(image.sizes["M"])))


def _optics(image: Any) -> tuple[Optics, ...]:
    hardware = child(image.xml_element, ".//Attachment[@Name='HardwareSetting']")
    count = image.sizes.get("C", 1)
    if (scanner := hardware.find("ATLConfocalSettingDefinition")) is not None:
        steps = hardware.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [scanner]
        lights = [light for step in steps for light in _detected(step, scanner)]
        pinhole, airy = positive(scanner.get("Pinhole"), 1e6), positive(scanner.get("PinholeAiry"))
        common = replace(_objective(scanner), modality="confocal", pinhole=pinhole, pinhole_airy=airy)
    elif (camera := hardware.find("ATLCameraSettingDefinition")) is not None:
        infos = camera.iter("WideFieldChannelInfo")
        waves = [(one.get("UserDefName"), one.get("EmissionWavelength")) for one in infos]
        lights = [{"name": name or None, "emission": positive(wave, 1e-3)} for name, wave in waves]
        common = replace(_objective(camera), modality="widefield")
    else:
        return ()
    return tuple(replace(common, **light) for light in (lights if len(lights) == count else [{}] * count))


def _objective(settings: Element) -> Optics:
    index = positive(settings.get("RefractionIndex")) or immersion_index(settings.get("Immersion"))
    na, magnification = (positive(settings.get(name)) for name in ("NumericalAperture", "Magnification"))
    return Optics(na=na, immersion=index, magnification=magnification)


def _detected(step: Element, scanner: Element) -> list[dict[str, Any]]:
    """For each detector in use: the middle of its band, and the nearest laser line below that band."""
    lasers = [line for line in step.iter("LaserLineSetting") if positive(line.get("IntensityDev"))]
    lines = [float(line.get("LaserLine", 0)) for line in lasers]
    bands = {one.get("Channel"): one for at in (scanner, step) for one in at.findall("Spectro/MultiBand")}
    lights: list[dict[str, Any]] = []
    for detector in step.iterfind("DetectorList/Detector[@IsActive='1']"):
        if (band := bands.get(detector.get("Channel"))) is None:
            is_transmitted = "trans" in detector.get("Name", "").lower()
            lights.append({"modality": "brightfield" if is_transmitted else "other"})
            continue
        low, high = (float(band.get(end, 0)) for end in ("LeftWorld", "RightWorld"))
        excitation = max((line for line in lines if line < low), default=None)
        lengths = {"emission": positive((low + high) / 2, 1e-3), "excitation": positive(excitation, 1e-3)}
        lights.append({"name": band.get("DyeName") or None, **lengths})
    return lights
