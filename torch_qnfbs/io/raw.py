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
from .errors import Unsupported, damaged
from .formats import require_bytes
from .losses import with_extras
from .picture import Picture, plain_picture
from .stored import Stored, blank
from .tiff.tags import photo_records

ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # EXIF's, by LibRaw's
DNG_COMPRESSIONS = (1, 7, 8, 34892)  # none, lossless JPEG, deflate and lossy JPEG


def read(path: Path, resources: ExitStack) -> list[Stored]:
    is_dng = _is_sound_dng(path)
    try:
        raw = resources.enter_context(rawpy.imread(resources.enter_context(path.open("rb"))))
    except rawpy.LibRawFileUnsupportedError as error:
        raise Unsupported("this camera's raw format") from error
    sizes, orientation = raw.sizes, ORIENTATIONS.get(raw.sizes.flip, 1)
    top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
    is_cropped = is_dng and min(top, left) >= 0 and sizes.crop_width and sizes.pixel_aspect == 1
    crop = np.s_[top : top + sizes.crop_height, left : left + sizes.crop_width] if is_cropped else np.s_[:]

    def load() -> Picture:
        rows = raw.raw_image_visible
        if min(raw.black_level_per_channel) > 0 and not rows.any(tuple(range(1, rows.ndim))).all():
            raise damaged("whole rows are zeros, below the sensor's black")
        linear: dict[str, Any] = {"gamma": (1, 1), "no_auto_bright": True, "adjust_maximum_thr": 0}
        pixels = raw.postprocess(**linear, use_camera_wb=True, output_bps=16, user_flip=0)[crop]
        picture = plain_picture(pixels, transfer="linear", **_records(path, raw))
        picture.metadata["raw"] = True
        return records.apply_records(with_extras(picture, None, *["EXIF"] * (not picture.exif)), orientation)

    outline = plain_picture(blank((sizes.height, sizes.width, 3), np.uint16)[crop])
    return [Stored(upright(outline, orientation), load)]


def _is_sound_dng(path: Path) -> bool:
    """Whether the file is a DNG. It is checked here, as LibRaw cannot tell a cut one from JPEG XL."""
    pages = []
    with suppress(tifffile.TiffFileError, IndexError), tifffile.TiffFile(path) as tiff:
        pages = [tiff.pages.first, *(tiff.pages.first.pages or ())] if tiff.is_dng else []
    for page in (page.keyframe for page in pages):
        require_bytes(path, np.add(page.dataoffsets, page.databytecounts).max())
        if not page.subfiletype and page.compression not in DNG_COMPRESSIONS:
            raise Unsupported(f"DNG's compression {getattr(page.compression, 'name', page.compression)}")
    return bool(pages)


def _records(path: Path, raw: rawpy.RawPy) -> dict[str, Any]:
    """EXIF and XMP, from the TIFF that most raw files are, or else from their JPEG preview."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:
        if (found := photo_records(path, tiff.pages.first))["exif"]:
            return found
    with suppress(Exception), Image.open(io.BytesIO(bytes(raw.extract_thumb().data))) as preview:
        return {name: preview.info.get(name) for name in ("exif", "xmp")}
    return {}
