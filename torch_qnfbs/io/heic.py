"""HEIC, through pi-heif, which only reads."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pi_heif

from . import holes, records
from .losses import OTHER_IMAGES, with_extras
from .picture import Picture, plain_picture
from .records.colour import with_code_points
from .stored import Stored, blank


def read(path: Path, resources: ExitStack) -> list[Stored]:
    """The primary image, as a viewer shows it."""
    holes.heif_boxes(data := path.read_bytes())
    file = pi_heif.open_heif(data, convert_hdr_to_8bit=False)
    info = (image := file[file.primary_index]).info
    kind, _, depth = image.mode.partition(";")
    shape = (image.size[1], image.size[0], len(kind))[: 2 if len(kind) == 1 else 3]
    outline = plain_picture(blank(shape, np.uint16 if depth else np.uint8), premultiplied=kind.endswith("a"))

    def load() -> Picture:
        facts: dict[str, Any] = {name: info.get(name) or None for name in ("icc_profile", "exif", "xmp")}
        notes = [one.info.get(name) for one in file for name in ("exif", "xmp")]
        holes.check_heif(data, notes + [block["data"] for block in info.get("metadata", ())])
        picture = replace(outline, pixels=np.array(image)[:, : image.size[0]], **facts)  # rows may be padded
        if nclx := info.get("nclx_profile"):
            picture = with_code_points(picture, nclx["color_primaries"], nclx["transfer_characteristics"])
        others = ["the gain map" if "gainmap" in kind else "the mattes" for kind in info.get("aux", ())]
        others += ["the depth map"] * bool(info.get("depth_images")) + [OTHER_IMAGES] * (len(file) > 1)
        # The decoder has applied the container's rotation, which EXIF only repeats.
        return records.heeded(with_extras(picture, None, *others), already_turned=True)

    return [Stored(outline, load)]
