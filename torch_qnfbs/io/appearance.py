"""From stored values to the picture that a viewer shows: orientation, inks and previews."""

import io
from contextlib import suppress
from dataclasses import replace

import imagecodecs
import numpy as np
from PIL import Image

from .picture import Picture

INKS = "the CMYK inks, which became sRGB"
THUMBNAIL_SIDE = 160


def upright(picture: Picture, orientation: int) -> Picture:
    """Undo an EXIF or TIFF orientation, from 1 to 8."""
    y, x = picture.axes.index("Y"), picture.axes.index("X")
    swapped = orientation in (5, 6, 7, 8)
    flips = {2: (x,), 3: (y, x), 4: (y,), 6: (x,), 7: (y, x), 8: (y,)}.get(orientation, ())

    def turned(array: np.ndarray) -> np.ndarray:
        return np.flip(array.swapaxes(y, x) if swapped else array, flips)

    if swapped:
        voxel = picture.voxel_size and (picture.voxel_size[0], *picture.voxel_size[:0:-1])
        dpi, pixel = (pair and pair[::-1] for pair in (picture.dpi, picture.pixel_size))
        picture = replace(picture, dpi=dpi, pixel_size=pixel, voxel_size=voxel)  # type: ignore[arg-type]
    valid = None if picture.valid is None else turned(picture.valid)
    return replace(picture, pixels=turned(picture.pixels), valid=valid)


def cmyk_to_rgb(inks: np.ndarray, icc_profile: bytes | None) -> np.ndarray:
    """Inks, on the last axis, as sRGB of the same type: by the profile if there is a usable one."""
    white = np.iinfo(inks.dtype).max
    if icc_profile:
        with suppress(imagecodecs.CmsError):
            srgb = imagecodecs.cms_profile("srgb")
            flat = np.ascontiguousarray(inks).reshape(-1, *inks.shape[-2:])
            rgb = imagecodecs.cms_transform(flat, icc_profile, srgb, colorspace="cmyk", outcolorspace="rgb")
            return np.reshape(rgb, (*inks.shape[:-1], 3))
    paper = (white - inks).astype(np.float32)
    return np.rint(paper[..., :3] * paper[..., 3:] / white).astype(inks.dtype)


def thumbnail(picture: Picture) -> tuple[bytes, int, int]:
    """The small JPEG of the first page that some records embed, and its width and height."""
    step = max(max(picture.size("Y"), picture.size("X")) // (4 * THUMBNAIL_SIDE), 1)
    index = tuple(slice(None, None, step) if a in "YX" else slice(3) if a == "S" else 0 for a in picture.axes)
    axes = [axis for axis in picture.axes if axis in "YXS"]
    plane = picture.colour[index].transpose([axes.index(axis) for axis in "YXS" if axis in axes])
    values = np.nan_to_num(np.atleast_3d(plane).astype(np.float32), posinf=0, neginf=0)
    values = (values / max(picture.scale, values.max())).clip(0, 1)
    if picture.transfer == "linear":
        values **= 1 / 2.2
    shown = np.rint(255 * values).astype(np.uint8)
    image = Image.fromarray(shown if shown.shape[-1] == 3 else shown[..., 0]).convert("RGB")
    image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    image.save(encoded := io.BytesIO(), "JPEG", quality=70)
    return encoded.getvalue(), *image.size
