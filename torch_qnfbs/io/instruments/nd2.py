"""Nikon's ND2."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..picture import Optics, calibration, positive
from ..stored import Stored
from ..units import immersion_index, modality
from . import scene


def read(path: Path, resources: ExitStack) -> list[Stored]:
    file: Any = resources.enter_context(nd2.ND2File(path))
    lengths = {"Q" if axis == "U" else axis: n for axis, n in file.sizes.items()}
    count = lengths.pop("P", 1)
    loops = {loop.type: loop.parameters for loop in file.experiment}
    channels = getattr(file.metadata, "channels", None) or []
    facts = {"optics": tuple(map(_optics, channels)), "interval": _interval(loops)}
    if channels:
        volume = channels[0].volume
        x, y, z = (
            positive(size * known)
            for size, known in zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
        )
        facts |= calibration(z, y, x)
    points = list(getattr(loops.get("XYPosLoop"), "points", ()))
    places = [_place(point) for point in points] if len(points) == count else [{}] * count
    return [
        scene(
            "Nikon",
            lengths,
            file.dtype,
            partial(_decode, file, number, tuple(lengths.values())),
            **facts,
            **place,
        )
        for number, place in enumerate(places)
    ]


def _decode(file: Any, position: int, shape: tuple[int, ...]) -> np.ndarray:
    frames = [number for number, at in enumerate(file.loop_indices) if at.get("P", 0) == position] or [0]
    recorded = file.attributes.sequenceCount
    first = file.read_frame(frames[0])
    pixels = np.zeros((len(frames), *first.shape), first.dtype)
    for place, number in enumerate(frames):
        if number < recorded:
            pixels[place] = file.read_frame(number)
    if frames[-1] >= recorded:  # the run was stopped early
        absent = np.reshape(np.array(frames) >= recorded, (-1, *[1] * first.ndim))
        pixels = np.ma.masked_array(pixels, np.broadcast_to(absent, pixels.shape))
    return pixels.reshape(shape)


def _optics(channel: Any) -> Optics:
    light, microscope = channel.channel, channel.microscope
    return Optics(
        name=light.name or None,
        na=positive(microscope.objectiveNumericalAperture),
        immersion=positive(microscope.immersionRefractiveIndex) or immersion_index(microscope.objectiveName),
        modality=modality(*microscope.modalityFlags),
        emission=positive(light.emissionLambdaNm, 1e-3),
        excitation=positive(light.excitationLambdaNm, 1e-3),
        pinhole=positive(microscope.pinholeDiameterUm),
        magnification=positive(microscope.objectiveMagnification),
    )


def _interval(loops: dict[str, Any]) -> float | None:
    """The period that was asked for, or else the one that was reached. Phases may each have their own."""
    phases = [loops["TimeLoop"]] if "TimeLoop" in loops else getattr(loops.get("NETimeLoop"), "periods", [])
    periods = {positive(phase.periodMs or phase.periodDiff.avg, 1e-3) for phase in phases}
    return periods.pop() if len(periods) == 1 else None


def _place(point: Any) -> dict[str, Any]:
    stage = {axis: getattr(point.stagePositionUm, axis.lower()) for axis in "XYZ"}
    return {"name": point.name or None, "metadata": {"stage": stage}}
