"""A picture arranged for the solver: its groups of channels, each with its kernel and its model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import LazyArray
from ..io import Picture
from .calibration import Channel
from .detector import measure_background
from .floats import measured_values, scaled, stored_limit, stored_values
from .kernels.psf import Psf
from .layout import arrange, is_section
from .maps import GivenMaps
from .options import Options
from .solving import Group
from .subject import stated_curve
from .values import each_channel, times

PASSED_ON = ("regularizer", "noise", "page", "lamps", "bad_pixels")
NEGLIGIBLE_WEIGHT = 1e-7


class Arrangement:
    """A picture in the solver's axes and units. Making one reads the maps and checks the options."""

    def __init__(self, picture: Picture, psf: Psf | None, options: Options) -> None:
        self.picture, self.psf, self.options, self.maps = picture, psf, options, GivenMaps(options)
        kernel, coupled = psf.picture if psf else None, _are_coupled(options)
        self.layout, weights = arrange(picture, kernel, volume=options.volume, coupled=coupled)
        values = measured_values(picture, self.layout, self.maps, options.saturation)
        self.b = LazyArray.of(self.layout.to_batch(values))
        weights = weights if options.boundary == "valid" else _without_empty_frame(weights)
        self.kernel = self.layout.kernel_batch(weights).astype(self.b.dtype)
        size, taps = self.b.shape[2:], self.kernel.shape[2:]
        if all(k > n for k, n in zip(taps, size, strict=True)) and np.isfinite(self.b.load()).any():
            raise ValueError(f"the image is too small: it is {times(size)}, and the kernel is {times(taps)}")

    def each(self, name: str) -> tuple[Any, ...]:
        """An option's value for each channel."""
        return each_channel(getattr(self.options, name), self.layout.channel_count, name)

    def channels_of(self, rows: slice) -> range:
        """The channels in one of `layout.groups`."""
        return range(rows.start, rows.start + self.b.shape[1])

    def is_left_alone(self, rows: slice) -> bool:
        return self.psf is not None and rows.start in self.psf.unchanged and not self.layout.coupled

    def group(self, rows: slice, channels: Sequence[Channel]) -> Group:
        """The group at `rows`, which is one of `layout.groups`, with the levels of its `channels`."""
        options, layout, maps, scale = self.options, self.layout, self.maps, self.picture.scale
        b, numbers = self.b[rows], self.channels_of(rows)
        backgrounds = [self.background(rows, *pair) for pair in zip(numbers, channels, strict=True)]
        model = {name: getattr(options, name) for name in PASSED_ON}
        model["target_fwhm"] = options.target_fwhm if options.regularizer == "clean" else None
        if (limit := stored_limit(self.picture, options.clipped_at)) is not None:
            model["clipped_at"] = float(scaled(np.array(limit), self.picture))
        model |= {"bounds": self._bounds(), "spacing": self._spacing()}
        model["background"] = _side_by_side(backgrounds, b)
        variance = None if maps.variance is None else layout.map_group(maps.variance, "variance map", rows)
        if (gain := channels[0].gain) is not None:
            read_noise = _side_by_side([one.read_noise for one in channels], b)
            if variance is not None:
                read_noise = np.sqrt(variance + np.square(read_noise, dtype=variance.dtype))
            model |= {"gain": gain / scale, "read_noise": read_noise / scale}
        elif variance is not None:
            model["weights"] = maps.typical_variance / variance.clip(min=1e-3 * maps.typical_variance)
        if options.noise == "camera":
            unstated = "linear" if self.kernel.size == 1 else "auto"
            model["gamma"] = stated_curve(self.picture, options) or unstated
            model["white"] = 1.0 if scale > 1 else "auto"
        if maps.edge_weights is not None:
            model["edge_weights"] = layout.map_group(maps.edge_weights, "image of edge weights", rows)
        kernel = self.kernel if len(self.kernel) == 1 else self.kernel[rows]
        stored = LazyArray.of(layout.to_batch(stored_values(self.picture)))[rows]
        series = layout.series(self.picture.axes)
        return Group(b, stored, kernel, model, self.each("mu")[rows.start], series.tolist(), options)

    def background(self, rows: slice, number: int, channel: Channel) -> float | np.ndarray:
        """A channel's background in the solver's units: a number, or a map that broadcasts against it."""
        given, scale, b = self.each("background")[number], self.picture.scale, self.b[rows]
        if isinstance(given, Path | Picture):
            level = self.layout.map_group(self.maps.backgrounds[given], "background", rows)
            return level[:, [(number - rows.start) % level.shape[1]]] / np.float32(scale)
        if given == "map":
            own = b[:, number - rows.start]
            levels = measure_background(own, self.layout.filters, self.options, as_map=True)
        elif isinstance(channel.background, tuple):
            levels = np.divide(channel.background, scale)
        else:
            return (channel.background or 0.0) / scale
        levels = levels.reshape(len(levels), *[1] * (b.ndim - levels.ndim), *levels.shape[1:]).astype(b.dtype)
        return levels if len(levels) == 1 else levels.repeat(len(b) // len(levels), 0)

    def _bounds(self) -> tuple[float | None, float | None] | None:
        bounds, scale = self.options.bounds, self.picture.scale
        if scale > 1 and any(bound is not None and 2 <= abs(bound) < np.inf for bound in bounds or ()):
            raise ValueError(
                f"`bounds=` are on the scale where 1 is the stored value {scale}; divide by that"
            )
        return bounds

    def _spacing(self) -> list[float] | None:
        """The voxel's size over the pixel's width, so that mu means the same whatever the file's unit."""
        given, picture, dims = self.options.spacing, self.picture, len(self.layout.space)
        sizes = given or (picture.voxel_size if dims == 3 else None)
        if is_section(picture) and len(voxel := given or picture.voxel_size or ()) == 3:
            sizes = voxel[::2]
        if sizes is not None and len(sizes) < dims:
            raise ValueError("a volume needs three sizes for `spacing=`: Z Y X")
        return None if sizes is None else [size / sizes[-1] for size in sizes[-dims:]]


def _are_coupled(options: Options) -> bool | None:
    """Channels with their own mu or gain are solved apart."""
    for name in ("mu", "gain"):
        if isinstance(getattr(options, name), tuple):
            if options.couple_channels and "couple_channels" in options.stated:
                raise ValueError(
                    f"coupled channels share one `{name}=`; give one, or `couple_channels=False`"
                )
            return False
    return options.couple_channels


def _without_empty_frame(kernel: np.ndarray) -> np.ndarray:
    """Crop a small kernel out of a large canvas that holds nothing above rounding. Its centre stays."""
    for axis in range(1, kernel.ndim):
        taps = kernel.shape[axis]
        weights = np.abs(np.moveaxis(kernel, axis, 0)).reshape(taps, -1).sum(1)
        reach = np.abs(np.flatnonzero(weights > NEGLIGIBLE_WEIGHT / taps) - taps // 2).max()
        if taps > 4 * reach + 16:
            kernel = kernel.take(range(taps // 2 - reach, taps // 2 + reach + 1), axis)
    return kernel


def _side_by_side(channels: list[Any], like: Any) -> Any:
    """A number, or a map with the channels on its second axis."""
    if all(isinstance(one, float) and one == channels[0] for one in channels):
        return channels[0]
    maps = [np.array(one, like.dtype, ndmin=like.ndim) for one in channels]
    return np.concatenate(np.broadcast_arrays(*maps), 1)
