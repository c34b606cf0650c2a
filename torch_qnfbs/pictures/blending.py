"""Where the result takes the picture's place. Elsewhere the picture stays as it was."""

import numpy as np

from ..core.lazy import LazyArray, Region
from ..io import Picture
from .calibration import Calibration
from .floats import stored_values

NARROWEST_EDGE = 8
"""The least width of a region's soft edge, in pixels, unless the region is tiny."""


def blended(x: LazyArray, picture: Picture, calibration: Calibration) -> LazyArray:
    """`b + share * (x - b)`. `x` has the picture's own axes."""
    if (share := _share(picture, calibration)) is None:
        return x
    b, y_axis, x_axis = stored_values(picture), picture.axes.index("Y"), picture.axes.index("X")

    def read(region: Region) -> np.ndarray:
        old, new, weight = b.read(region), x.read(region), share.read((region[y_axis], region[x_axis]))
        shape = [n if axis in (y_axis, x_axis) else 1 for axis, n in enumerate(new.shape)]
        weight = (weight if y_axis < x_axis else weight.T).reshape(shape).astype(new.dtype)
        return np.where(np.isfinite(old) & (weight < 1), old + weight * (new - old), new)

    return LazyArray(read, x.shape, x.dtype)


def _share(picture: Picture, calibration: Calibration) -> LazyArray | None:
    """`(H, W)`, or None if it is 1 everywhere."""
    options, psf, size = calibration.options, calibration.psf, (picture.size("Y"), picture.size("X"))
    if psf and options.region and options.only_region:
        left, top, width, height = options.region
        edge = max(NARROWEST_EDGE, *psf.shape[-2:])
        rows, columns = _window(size[0], top, height, edge), _window(size[1], left, width, edge)
        return LazyArray(lambda at: np.outer(rows[at[0]], columns[at[1]]), size, rows.dtype)
    return None


def _window(count: int, start: int, length: int, edge: float) -> np.ndarray:
    """0 outside the span. Inside, it rises to 1 within `edge`, except at the picture's own border."""
    places = np.arange(count) + 0.5
    before = places - start if start else np.inf
    after = start + length - places if start + length < count else np.inf
    depth = np.broadcast_to(np.minimum(before, after), count)
    return np.sin(np.pi / 2 * np.clip(depth / min(edge, length / 4), 0, 1)) ** 2
