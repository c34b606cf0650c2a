"""Nikon's ND2."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..errors import Unsupported
from ..picture import MAX_STREAMED_VALUES, Optics, check_image_size, positive, size_fields
from ..stored import Stored
from ..units import immersion_index, modality
from . import scene


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file: Any = resources.enter_context(nd2.ND2File(path))
    if file.attributes.compressionType == "lossy":
        raise Unsupported("ND2's lossy compression")
    lengths = {"Q" if axis == "U" else axis: n for axis, n in file.sizes.items()}
    count = lengths.pop("P", 1)
    loops = {loop.type: loop.parameters for loop in file.experiment}
    channels = getattr(file.metadata, "channels", None) or []
    notes = re.split(r"(?m)^ *Name:", file.text_info.get("description", ""))[1:]  # a block for each channel
    notes = notes if len(notes) == len(channels) else [""] * len(channels)
    facts = {"optics": tuple(map(_optics, channels, notes)), "interval": _interval(loops)}
    if channels:
        sizes = zip(channels[0].volume.axesCalibration, channels[0].volume.axesCalibrated, strict=True)
        x, y, z = (positive(size * is_known) for size, is_known in sizes)
        facts |= size_fields(z, y, x)
    points = list(getattr(loops.get("XYPosLoop"), "points", ()))

    def position(number: int) -> Stored:
        name, metadata = None, {"bits": file.attributes.bitsPerComponentSignificant}
        if len(points) == count:
            name, at = points[number].name or None, points[number].stagePositionUm
            metadata["stage"] = {"X": at.x, "Y": at.y, "Z": at.z}
        decode = partial(_decode, file, number, tuple(lengths.values()))
        return scene(lengths, file.dtype, decode, name=name, metadata=metadata, **facts)

    check_image_size(file.shape, MAX_STREAMED_VALUES, path.stat().st_size)
    return list(map(position, range(count)))


def _decode(file: Any, position: int, shape: tuple[int, ...]) -> np.ndarray:
    frames = [number for number, at in enumerate(file.loop_indices) if at.get("P", 0) == position] or [0]
    recorded = file.attributes.sequenceCount
    first = file.read_frame(0)
    pixels = np.zeros((len(frames), *first.shape), first.dtype)
    for place, number in enumerate(frames):
        if number < recorded:
            pixels[place] = file.read_frame(number)
    if frames[-1] >= recorded:  # the run was stopped early
        absent = np.reshape(np.array(frames) >= recorded, (-1, *[1] * first.ndim))
        pixels = np.ma.masked_array(pixels, np.broadcast_to(absent, pixels.shape))
    return pixels.reshape(shape)[..., :: -1 if "S" in file.sizes else 1]  # colour is stored as BGR


def _optics(channel: Any, notes: str) -> Optics:
    """The fields know nothing of an attached spinning disk or laser box. The channel's notes do."""
    light, microscope = channel.channel, channel.microscope
    na, emission = positive(microscope.objectiveNumericalAperture), positive(light.emissionLambdaNm, 1e-3)
    magnification = positive(microscope.objectiveMagnification)
    disk = re.search(r"Modality:.*Spinning|CSU.*Observation Mode: *Confocal", notes)
    kind = modality(*microscope.modalityFlags, disk and "spinning")
    lines = {float(line) for line in re.findall(r"ExW: *(\d+);.*\bOn\b", notes)}
    usable = [line for line in lines if kind == "multiphoton" or line < (light.emissionLambdaNm or np.inf)]
    pinhole, airy = positive(microscope.pinholeDiameterUm), None
    if kind == "spinning disk":  # whose holes lie in the image
        pinhole = positive((hole := re.search(r"Disk Position: *(\d+) *.m", notes)) and hole[1]) or pinhole
        if pinhole and na and emission and magnification:
            airy = pinhole / (magnification * (microscope.zoomMagnification or 1)) / (1.22 * emission / na)
    laser = max(usable) if len(usable) == 1 or (usable and emission) else light.excitationLambdaNm
    immersion = positive(microscope.immersionRefractiveIndex) or immersion_index(microscope.objectiveName)
    excitation = positive(laser, 1e-3)
    return Optics(light.name or None, na, immersion, kind, emission, excitation, pinhole, airy, magnification)


def _interval(loops: dict[str, Any]) -> float | None:
    """The period that was asked for, or else the one that was reached. Phases may each have their own."""
    phases = [loops["TimeLoop"]] if "TimeLoop" in loops else getattr(loops.get("NETimeLoop"), "periods", [])
    periods = {positive(phase.periodMs or phase.periodDiff.avg, 1e-3) for phase in phases}
    return periods.pop() if len(periods) == 1 else None
