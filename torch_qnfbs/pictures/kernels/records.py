"""A PSF in a report: its exact weights, or for a large one that can be built again, its recipe."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...io import Optics, Picture
from ...io.stored import blank
from ..config import read_layer, with_paths_from
from ..options import FOR_THE_PSF, Options
from ..values import as_json
from .given import from_given
from .optics import from_optics
from .psf import Psf

MOST_WEIGHTS = 32 * 32
BUILDERS = {"given": from_given, "optics": from_optics}


def build_psf(source: str, picture: Picture, options: Options) -> Psf:
    """A PSF that is given or comes from the optics, with its recipe unless it was given as an array."""
    psf, settings = BUILDERS[source](picture, options), options.record()
    if any(isinstance(one, Picture) for one in options.kernel or ()):
        return psf
    outline = {name: getattr(picture, name) for name in ("axes", "alpha", "voxel_size", "pixel_size", "unit")}
    outline |= {"shape": picture.pixels.shape, "optics": [asdict(one) for one in picture.optics]}
    outline["metadata"] = {"format": picture.metadata.get("format")}
    used = {name: settings[name] for name in (*FOR_THE_PSF, "volume", "spacing")}
    return replace(psf, recipe=as_json({"options": used, "picture": outline}))


def psf_record(psf: Psf) -> dict[str, Any]:
    names = ("source", "description", "facts", "unchanged", "checksum")
    record = as_json({name: getattr(psf, name) for name in names})
    if psf.recipe and psf.picture.pixels.size > MOST_WEIGHTS:
        return record | {"recipe": psf.recipe}
    return record | {"axes": psf.picture.axes, "weights": psf.picture.pixels.tolist()}


def psf_from_record(record: dict[str, Any], folder: Path | None) -> Psf:
    if "recipe" not in record:
        kernel = Picture(np.array(record["weights"], np.float64), record["axes"])
        unchanged = tuple(record["unchanged"])
        return Psf.of(kernel, record["source"], record["description"], record["facts"], unchanged)
    outline = dict(record["recipe"]["picture"])
    outline["optics"] = tuple(Optics(**one) for one in outline["optics"])
    picture = Picture(blank(outline.pop("shape"), np.float32), **outline)
    options = Options(**with_paths_from(read_layer(record["recipe"]["options"]), folder))
    psf = build_psf(record["source"], picture, options)
    if psf.checksum != record["checksum"]:
        if psf.source == "given":
            names = ", ".join(record["recipe"]["options"]["kernel"])
            raise ValueError(f"the kernel {names} has changed since this calibration was made")
        warnings.warn("the optics now give a PSF that is not exactly the calibration's", stacklevel=1)
    return psf
