"""Blend the result with the picture, so that parts of the picture stay as they were."""

from collections.abc import Sequence

import numpy as np
import torch

from ..core.lazy import LazyArray, Region
from ..io import Picture
from .floats import stored_values
from .groups import Arrangement
from .kernels.psf import Psf
from .options import Options
from .sources import way_of
from .subject import has_pages

MOST_PIXELS = 2**27
"""The search for sharp parts holds the whole picture in grey, so a larger one is restored everywhere."""
LEAST_AREA = 0.1
NARROWEST_EDGE = 8
"""The least width of a region's soft edge, in pixels, unless the region is tiny."""


def blended(x: LazyArray, picture: Picture, share: LazyArray) -> LazyArray:
    """`b + share * (x - b)`. `x` has the picture's own axes, and `share` is `(H, W)`."""
    b, y_axis, x_axis = stored_values(picture), picture.axes.index("Y"), picture.axes.index("X")

    def read(region: Region) -> np.ndarray:
        old, new, weight = b.read(region), x.read(region), share.read((region[y_axis], region[x_axis]))
        shape = [n if axis in (y_axis, x_axis) else 1 for axis, n in enumerate(new.shape)]
        weight = (weight if y_axis < x_axis else weight.T).reshape(shape).astype(new.dtype)
        return np.where(np.isfinite(old) & (weight < 1), old + weight * (new - old), new)

    return LazyArray(read, x.shape, x.dtype)


def region_share(picture: Picture, region: Sequence[int], psf: Psf) -> LazyArray:
    """A map that is 1 within the region (left, top, width, height) and 0 outside it, with a soft edge."""
    (left, top, width, height), edge = region, max(NARROWEST_EDGE, *psf.shape[-2:])
    rows = _window(picture.size("Y"), top, height, edge)
    columns = _window(picture.size("X"), left, width, edge)
    return LazyArray(lambda at: np.outer(rows[at[0]], columns[at[1]]), (len(rows), len(columns)), rows.dtype)


def keeps_sharp_parts(picture: Picture, options: Options) -> bool:
    """Whether the parts of this picture that a found kernel does not fit will stay as they are."""
    is_plain = not (has_pages(picture) or picture.mosaic or options.background or options.boundary == "valid")
    return options.keep_sharp and is_plain and picture.size("Y") * picture.size("X") <= MOST_PIXELS


def blurred_share(arranged: Arrangement, device: torch.device) -> np.ndarray | None:
    """A map that is 1 where a found kernel fits and 0 where the picture is sharp. None restores it all."""
    picture, psf, options = arranged.picture, arranged.psf, arranged.options
    if not (psf and psf.source == "picture" and keeps_sharp_parts(picture, options)):
        return None
    from ..psf.blind import blurred_area

    b = arranged.b.reshape(-1, *arranged.b.shape[-2:])
    grey = LazyArray(lambda at: b.read((slice(0, len(b)), *at)).mean(0), b.shape[1:], b.dtype).load()
    area = blurred_area(torch.from_numpy(grey).to(device), psf.picture.pixels.copy()).cpu().numpy()
    # A kind of blur that was asked for is applied even if it fits nowhere.
    return None if way_of(options.kernel) != "auto" and area.mean() < LEAST_AREA else area


def _window(count: int, start: int, length: int, edge: float) -> np.ndarray:
    """A window that is 0 outside the span, and rises to 1 within `edge`, except at the picture's border."""
    places = np.arange(count) + 0.5
    before = places - start if start else np.inf
    after = start + length - places if start + length < count else np.inf
    depth = np.broadcast_to(np.minimum(before, after), count)
    return np.sin(np.pi / 2 * np.clip(depth / min(edge, length / 4), 0, 1)) ** 2
