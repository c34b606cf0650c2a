"""What is known of the detector, from the file's counts to the solver's units. What is "auto" is measured."""

from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Picture
from .layout import Layout
from .options import flag_of
from .shared import HOPELESS_VARIANCE, Shared, typical_variance
from .values import each_channel


def missing_values(
    stored: np.ndarray, picture: Picture, layout: Layout, shared: Shared, saturation: float | str | None
) -> np.ndarray:
    """Where the batch `stored` holds no measurement."""
    missing = ~np.isfinite(stored)
    if saturation == "max":
        if stored.dtype.kind != "f":
            missing |= stored >= (picture.maximum or np.iinfo(stored.dtype).max)
    elif saturation is not None:
        missing |= stored >= saturation
    for name, mask in shared.masks.items():
        missing |= ~layout.map_batch(mask, name)
    if (absent := picture.absent) is not None:
        missing |= layout.to_batch(absent)
    return missing


def stated_curve(picture: Picture, settings: Namespace) -> float | str | None:
    """None if the picture must decide. Editors blur values as they are stored, whatever the file says."""
    curve = settings.gamma or ("linear" if picture.transfer == "linear" else "auto")
    return None if curve == "auto" else curve


def _fitting_curve(page: np.ndarray, kernel: np.ndarray, picture: Picture) -> float | str:
    """The file's curve, or sRGB, if the blur acted on light; "linear" if it acted on the stored values."""
    from ..imaging.gamma import estimate_gamma

    if kernel.size == 1 or estimate_gamma(page, kernel, white_of(picture)) in ("linear", ["linear"]):
        return "linear"
    return "srgb" if picture.transfer in (None, "linear") else picture.transfer  # type: ignore[return-value]


def white_of(picture: Picture) -> float | str:
    return 1.0 if picture.scale > 1 else "auto"


@dataclass
class Detector:
    """Describes one picture's measurement to the solver, a group of channels at a time."""

    picture: Picture
    layout: Layout
    shared: Shared
    settings: Namespace
    measured: dict[str, list[Any]] = field(default_factory=dict)
    """By option, each channel's value in counts, where it was left open."""

    def __post_init__(self) -> None:
        self._given = {
            name: each_channel(getattr(self.settings, name), self.layout.channel_count, flag_of(name))
            for name in ("background", "gain", "read_noise")
        }

    def describe(self, b: np.ndarray, kernel: np.ndarray, group: slice) -> dict[str, Any]:
        """The model's options for `b`, which is that group of the batch, or windows from all over it."""
        scale, noise = self.picture.scale, self.settings.noise
        channels = range(group.start, group.start + b.shape[1])
        backgrounds = [self._background(b[:, i : i + 1], c, group) for i, c in enumerate(channels)]
        options = {"background": _side_by_side(backgrounds, b)}
        variance = None
        if (given := self.shared.variance) is not None:
            given = np.where(
                np.isfinite(given), given.clip(0, HOPELESS_VARIANCE * typical_variance(given)), 0
            )
            variance = self.layout.map_group(given, "variance map", group)
        if noise == "poisson":
            gain, read_noises = self._noise(b, channels, backgrounds)
            read_noise = _side_by_side(read_noises, b)
            if variance is not None:
                read_noise = np.sqrt(variance + np.square(read_noise, dtype=variance.dtype))
            options |= {"gain": gain / scale, "read_noise": read_noise / scale}
        elif variance is not None and self.shared.variance is not None:
            typical = typical_variance(self.shared.variance)
            options["weights"] = typical / variance.clip(min=1e-3 * typical)
        if noise == "camera":
            if (curve := stated_curve(self.picture, self.settings)) is None:
                curve = _fitting_curve(b[:1], kernel[:1], self.picture)
                self.measured.setdefault("gamma", []).append(curve)
            options |= {"gamma": curve, "white": white_of(self.picture)}
        return options

    def _background(self, b: np.ndarray, channel: int, group: slice) -> Any:
        from ..tuning.detector import background_map, estimate_background

        given, scale = self._given["background"][channel], self.picture.scale
        if isinstance(given, Path):
            level = self.layout.map_group(self.shared.backgrounds[given], "background", group) / np.float32(
                scale
            )
            return level[:, [(channel - group.start) % level.shape[1]]]
        if not isinstance(given, str):
            return given / scale
        if np.isnan(b).all():
            return 0.0
        estimate = estimate_background if given == "auto" else background_map
        levels = np.array([np.asarray(estimate(_planes(one))) for one in np.split(b, self.layout.filters)])
        levels = levels.clip(min=0) if self.settings.noise == "poisson" else levels
        self.measured.setdefault("background", []).append(float(np.median(levels)) * scale)
        levels = levels.reshape(len(levels), *[1] * (b.ndim - levels.ndim), *levels.shape[1:]).astype(b.dtype)
        return levels if len(levels) == 1 else levels.repeat(len(b) // len(levels), 0)

    def _noise(self, b: np.ndarray, channels: range, backgrounds: list[Any]) -> tuple[float, list[float]]:
        """The gain, and each channel's read noise, in counts."""
        from ..tuning.detector import Detector as Counting
        from ..tuning.detector import estimate_detector

        values = {name: [self._given[name][c] for c in channels] for name in ("gain", "read_noise")}
        for i in range(len(channels)):
            if asked := [name for name in values if values[name][i] == "auto"]:
                is_flat = not np.fmax.reduce(b[:, i], None) > np.fmin.reduce(b[:, i], None)
                offset = float(np.min(backgrounds[i])) or None
                try:
                    found = (
                        Counting(1 / self.picture.scale, 0.0, 0.0)
                        if is_flat
                        else estimate_detector(_planes(b[:, i]), offset)
                    )
                except ValueError as error:
                    raise ValueError(f"{flag_of(asked[0])} auto: {error}; give a number") from error
                for name in asked:
                    values[name][i] = getattr(found, name) * self.picture.scale
                    self.measured.setdefault(name, []).append(values[name][i])
        return float(np.median(values["gain"])), values["read_noise"]


def _planes(b: np.ndarray) -> np.ndarray:
    """Pages and depths along one axis."""
    return b.reshape(-1, *b.shape[-2:])


def _side_by_side(channels: list[Any], like: np.ndarray) -> Any:
    """A number, or a map with the channels on its second axis."""
    if all(isinstance(one, float) and one == channels[0] for one in channels):
        return channels[0]
    maps = [np.array(one, like.dtype, ndmin=like.ndim) for one in channels]
    return np.concatenate(np.broadcast_arrays(*maps), 1)
