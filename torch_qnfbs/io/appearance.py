"""From stored values to the picture that a viewer shows: orientation and inks."""

from dataclasses import replace

import numpy as np

from .picture import Picture

ORIENTATION_TAG = 274


def upright(picture: Picture, orientation: int) -> Picture:
    """Undo an EXIF or TIFF orientation, from 1 to 8."""
    y, x = picture.axes.index("Y"), picture.axes.index("X")
    if orientation in (5, 6, 7, 8):
        dpi = picture.dpi and picture.dpi[::-1]
        picture = replace(picture, pixels=picture.pixels.swapaxes(y, x), dpi=dpi)
    flips = {2: (x,), 3: (y, x), 4: (y,), 6: (x,), 7: (y, x), 8: (y,)}.get(orientation, ())
    return replace(picture, pixels=np.flip(picture.pixels, flips))


def with_exif(picture: Picture, record: bytes | None) -> Picture:
    """Turn the picture as its EXIF record says, and keep the rest of the record."""
    if not record:
        return picture
    from PIL import Image

    exif = Image.Exif()
    try:
        exif.load(record)
        orientation = exif.pop(ORIENTATION_TAG, 1)
    except Exception:  # viewers show the picture in spite of a damaged record
        return picture
    try:
        kept = record if orientation == 1 else exif.tobytes()
    except Exception:  # cameras write tags that cannot be written again
        kept = None
    return upright(replace(picture, exif=kept and kept.removeprefix(b"Exif\0\0")), orientation)


def cmyk_to_rgb(inks: np.ndarray, icc_profile: bytes | None) -> np.ndarray:
    """Inks, on the last axis, as sRGB of the same type: by the profile if there is a usable one."""
    white = np.iinfo(inks.dtype).max
    if icc_profile:
        import imagecodecs

        try:
            srgb = imagecodecs.cms_profile("srgb")
            flat = np.ascontiguousarray(inks).reshape(-1, *inks.shape[-2:])
            rgb = imagecodecs.cms_transform(flat, icc_profile, srgb, colorspace="cmyk", outcolorspace="rgb")
            return np.reshape(rgb, (*inks.shape[:-1], 3))
        except imagecodecs.CmsError:
            pass
    paper = (white - inks).astype(np.float32)
    return np.rint(paper[..., :3] * paper[..., 3:] / white).astype(inks.dtype)
