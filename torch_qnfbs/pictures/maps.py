"""The maps that come with a picture: its mask, variance, backgrounds and edge weights."""

from pathlib import Path

import numpy as np

from ..io import Picture, read_image
from .options import Map, Options
from .paths import split_unit
from .values import as_tuple

HOPELESS_VARIANCE = 1e6
"""A variance of this many times the median marks a bad pixel, as pipelines write it."""


class GivenMaps:
    """The maps that the options name, read and checked."""

    def __init__(self, options: Options) -> None:
        self.edge_weights = _read_map(options.edge_weights) if options.edge_weights else None
        self.masks = {"mask": _read_map(options.mask) > 0} if options.mask else {}
        """By name, the maps that are False where a pixel is missing."""
        self.variance, self.typical_variance = None, 1.0
        if options.variance:
            variance = _read_map(options.variance, in_counts=True)
            usable = variance[np.isfinite(variance) & (variance > 0)]
            if not usable.size:
                raise ValueError("the variance map has no positive value")
            self.typical_variance = float(np.median(usable[:: 1 + usable.size // 2**20]))
            most = HOPELESS_VARIANCE * self.typical_variance
            self.masks["variance map"] = (variance >= 0) & (variance < most)
            self.variance = np.where(np.isfinite(variance), variance.clip(0, most), 0)
        images = [one for one in as_tuple(options.background) if isinstance(one, Path | Picture)]
        self.backgrounds = {one: _read_map(one, in_counts=True) for one in images}
        for source, level in self.backgrounds.items():
            if not np.isfinite(level).all():
                name = source if isinstance(source, Path) else "`background=`"
                raise ValueError(f"{name}: the background has values that are not finite")


def _read_map(source: Map, *, in_counts: bool = False) -> np.ndarray:
    picture = source if isinstance(source, Picture) else read_image(*split_unit(source))
    values = picture.colour
    if "S" in picture.axes and not np.ptp(values, axis=picture.axes.index("S")).any():
        values = values.take(0, axis=picture.axes.index("S"))
    return np.divide(values, 1 if in_counts else picture.scale, dtype=np.float32)
