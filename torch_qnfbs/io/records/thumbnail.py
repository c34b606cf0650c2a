"""The small preview that some records embed."""

import io

import numpy as np
from PIL import Image

from ..picture import Picture

SIDE = 160


def thumbnail(picture: Picture) -> Image.Image:
    """Of the first page."""
    step = max(max(picture.size("Y"), picture.size("X")) // (4 * SIDE), 1)
    index = tuple(slice(None, None, step) if a in "YX" else slice(3) if a == "S" else 0 for a in picture.axes)
    axes = [axis for axis in picture.axes if axis in "YXS"]
    plane = picture.colour[index].transpose([axes.index(axis) for axis in "YXS" if axis in axes])
    values = np.nan_to_num(np.atleast_3d(plane).astype(np.float32), posinf=0, neginf=0)
    values = (values / max(picture.scale, values.max())).clip(0, 1)
    if picture.transfer == "linear":
        values **= 1 / 2.2
    shown = np.rint(255 * values).astype(np.uint8)
    image = Image.fromarray(shown if shown.shape[-1] == 3 else shown[..., 0]).convert("RGB")
    image.thumbnail((SIDE, SIDE))
    return image


def as_jpeg(image: Image.Image) -> bytes:
    image.save(encoded := io.BytesIO(), "JPEG", quality=70)
    return encoded.getvalue()
