"""Cameras' raw files, through rawpy: developed to linear 16-bit RGB, with the camera's white balance."""

import io
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
import tifffile
from PIL import Image

from . import records
from .appearance import upright
from .losses import with_extras
from .picture import Picture, plain_picture
from .stored import Stored, blank
from .tiff.tags import photo_records

ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # EXIF's, by LibRaw's


def read(path: Path, resources: ExitStack) -> list[Stored]:
    raw = resources.enter_context(rawpy.imread(resources.enter_context(path.open("rb"))))
    orientation = ORIENTATIONS.get(raw.sizes.flip, 1)

    def load() -> Picture:
        if min(raw.black_level_per_channel) > 0 and not raw.raw_image_visible.any(1).all():
            raise ValueError("the raw file is damaged: whole rows are zeros, below the sensor's black")
        pixels = raw.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,
            use_camera_wb=True,
            output_bps=16,
            user_flip=0,
        )
        picture = plain_picture(pixels, transfer="linear", **_records(path, raw))
        picture.metadata["raw"] = True
        return records.heeded(with_extras(picture, None, *["EXIF"] * (not picture.exif)), orientation)

    outline = plain_picture(blank((raw.sizes.height, raw.sizes.width, 3), np.uint16))
    return [Stored(upright(outline, orientation), load)]


def _records(path: Path, raw: rawpy.RawPy) -> dict[str, Any]:
    """From the TIFF that most raw files are, or else from the JPEG preview that the others hold."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:
        if (found := photo_records(path, tiff.pages.first))["exif"]:
            return found
    with suppress(Exception), Image.open(io.BytesIO(bytes(raw.extract_thumb().data))) as preview:
        return {name: preview.info.get(name) for name in ("exif", "xmp")}
    return {}
