"""The one stage that looks at a picture: it picks the preset, finds the PSF and measures each channel."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..calibration import Measures
from ..core.process_group import ProcessGroup
from ..functions import as_data_term
from ..io import Picture
from .blending import blurred_share
from .calibration import Calibration, Channel
from .config import overridden, with_preset
from .detector import measure_background, measure_detector
from .groups import Arrangement
from .kernels.choice import check_kernel_source, find_psf
from .layout import warn_of_false_depth
from .options import DEFAULTS, FOR_THE_PSF, OPTIONS, Options
from .solving import Group, measure_group
from .subject import subject_of
from .values import collapsed, counted

FOR_THE_BLUR = {*FOR_THE_PSF, "denoise"}
"""If one of these options is stated anew beside a calibration, the PSF is found again."""
FOR_THE_MEASURES = FOR_THE_BLUR | {
    *("regularizer", "noise", "gamma", "gain", "background", "read_noise", "variance", "couple_channels"),
    *("volume", "spacing", "axes", "target_fwhm", "page", "lamps", "bad_pixels", "clipped_at"),
}
"""If one of these options is stated anew, mu and the other measures are taken again."""
ONLY_WITH = {
    "gain": ("noise", "poisson"),
    "read_noise": ("noise", "poisson"),
    "gamma": ("noise", "camera"),
    "target_fwhm": ("regularizer", "clean"),
}


class Calibrated(NamedTuple):
    """A picture that is ready to be solved."""

    picture: Picture
    calibration: Calibration
    blurred: np.ndarray | None
    """The map from `blurred_share`. It is of this picture alone, so the calibration does not hold it."""


def options_for(picture: Picture, options: Options, earlier: Calibration | None = None) -> Options:
    """The options on top of the earlier calibration's, or else of the preset's. An outline will do."""
    if earlier is not None:
        return overridden(earlier.options, options)
    return _with_suitable_preset(options, subject_of(picture, options))


def _with_suitable_preset(options: Options, preset: str | None) -> Options:
    chosen = with_preset(options, preset)
    high, lowest = (chosen.bounds or (None, None))[1], as_data_term(chosen.noise).lowest
    if chosen is not options and high is not None and lowest is not None and high < lowest:
        reason = f"its light is not negative, but the upper bound is {high:g}"
        warnings.warn(f"the {chosen.preset} preset does not suit, so none is used: {reason}", stacklevel=1)
        return options
    return chosen


def check_picture(outline: Picture, options: Options, earlier: Calibration | None) -> None:
    """Refuse what a file's header already shows to be hopeless."""
    options = options_for(outline, options, earlier)
    tile, overlap = options.tile, options.overlap
    if tile and overlap and tile < max(map(outline.size, "YX")) <= overlap:
        raise ValueError(f"an overlap of {overlap} makes every tile the whole image; leave it out")
    if not options.denoise and _changed(options, earlier) & FOR_THE_BLUR:
        check_kernel_source(outline, options)


def calibrate(
    picture: Picture, options: Options, processes: ProcessGroup, earlier: Calibration | None
) -> Calibrated:
    """Measure what neither the options nor the `earlier` calibration state."""
    options = options_for(picture, options, earlier)
    changed, psf = _changed(options, earlier), earlier.psf if earlier else None
    if changed & FOR_THE_BLUR:
        # Ranks that share tiles must agree to the last digit, whatever their devices.
        psf = None if options.denoise else processes.gather(find_psf(picture, options, processes.device))[0]
    channels: list[Channel] = []
    blurred = None
    if not (psf and psf.is_none):
        arranged = Arrangement(picture, psf, options)
        if psf and len(arranged.layout.space) == len(psf.shape) == 3 and not (options.preset or earlier):
            arranged = Arrangement(picture, psf, options := _with_suitable_preset(options, "microscopy"))
        warn_of_false_depth(picture, arranged.layout)
        earlier = earlier and _carried_over(earlier, arranged, changed)
        blurred = blurred_share(arranged, processes.device)
        for rows in arranged.layout.groups:
            channels += _channels(arranged, rows, blurred, processes, earlier)
    for name, (other, needed) in ONLY_WITH.items():
        is_stated = name in options.stated and getattr(options, name) != DEFAULTS[name]
        if is_stated and getattr(options, other) != needed:
            warnings.warn(f"`{name}=` has no effect without `{other}={needed!r}`", stacklevel=1)
    agreed, names = processes.gather(channels)[0], (options.preset, options.regularizer, options.noise)
    return Calibrated(picture, Calibration(*names, psf, tuple(agreed), picture.scale, options), blurred)


def _carried_over(earlier: Calibration, arranged: Arrangement, changed: set[str]) -> Calibration:
    """The earlier calibration, without the measures that do not carry over to this picture."""
    picture, options, count = arranged.picture, arranged.options, arranged.layout.channel_count
    if earlier.channels and "axes" not in changed and len(earlier.channels) != count:
        mismatch = f"{counted(len(earlier.channels), 'channel')}, but the image has {count}"
        raise ValueError(f"the calibration is of {mismatch}")
    if "denoise" in changed and earlier.psf is None:
        warnings.warn("the calibration is of a denoising, so the blur is found anew", stacklevel=1)
    made_for = arranged.psf.recipe["picture"] if arranged.psf and arranged.psf.recipe else {}
    for name in ("voxel_size", "pixel_size"):
        old, new = made_for.get(name), getattr(picture, name)
        if old and new and not np.allclose(old, new, 0.01):
            warnings.warn("the calibration's PSF was made for pixels of another size", stacklevel=1)
    series = arranged.layout.series(picture.axes)
    if earlier.scale != picture.scale:
        reason = f"is for values on a scale of {earlier.scale}, and this image's is {picture.scale}"
        if options.mu != "auto" and "mu" not in options.stated:
            raise ValueError(f"the calibration's mu {reason}; give `mu=`")
    elif any(len(one.measures) not in (0, 1, len(series), len(set(series))) for one in earlier.channels):
        reason = "has its own measures for each page or series, and this image has another number of them"
    else:
        return earlier
    warnings.warn(f"the calibration {reason}, so only its PSF and its levels are kept", stacklevel=1)
    return replace(earlier, channels=tuple(replace(one, measures=()) for one in earlier.channels))


def _changed(options: Options, earlier: Calibration | None) -> set[str]:
    """The names of the options that the earlier calibration was not made with."""
    names = (*OPTIONS, "denoise")
    return {name for name in names if not earlier or getattr(options, name) != getattr(earlier.options, name)}


def _channels(
    arranged: Arrangement,
    rows: slice,
    blurred: np.ndarray | None,
    processes: ProcessGroup,
    earlier: Calibration | None,
) -> list[Channel]:
    """The channels of one group."""
    options, numbers = arranged.options, arranged.channels_of(rows)
    earlier = earlier if earlier and len(earlier.channels) == arranged.layout.channel_count else None
    changed = _changed(options, earlier)
    known = [earlier.channels[number] if earlier else Channel(None, None, None) for number in numbers]
    channels = [_levels(arranged, rows, *pair, changed) for pair in zip(numbers, known, strict=True)]
    if options.noise == "poisson":
        gain = float(np.median([one.gain or 0 for one in channels]))
        channels = [replace(one, gain=gain) for one in channels]
    mu, measures = arranged.each("mu")[rows.start], known[0].measures
    is_known = measures and measures[0].mu is not None and not ("mu" in changed and mu == "auto")
    if arranged.is_left_alone(rows):
        measures = ()
    elif not earlier or not is_known or changed & FOR_THE_MEASURES:
        group = _with_curve(arranged.group(rows, channels), arranged.picture, blurred, processes)
        measures = _measures(group, processes)
    elif mu != "auto":
        measures = tuple(replace(one, mu=mu) for one in measures)
    elif "smoothing" in changed:
        factor = options.smoothing / earlier.options.smoothing
        measures = tuple(replace(one, mu=one.mu and one.mu * factor) for one in measures)
    return [replace(one, measures=measures) for one in channels]


def _levels(arranged: Arrangement, rows: slice, number: int, known: Channel, changed: set[str]) -> Channel:
    """`known`, with each level that has changed as it is stated, or as it is measured."""
    options, scale = arranged.options, arranged.picture.scale
    b, given = arranged.b[rows][:, number - rows.start], arranged.each("background")[number]
    if "background" in changed:
        if given == "auto":
            levels = measure_background(b, arranged.layout.filters, options, as_map=False)
            given = collapsed([_rounded(level * scale) for level in levels])
        elif given == "map":
            given = _rounded(np.median(arranged.background(rows, number, known)) * scale)
        known = replace(known, background=given if isinstance(given, float | tuple) else None)
    if options.noise != "poisson":
        return replace(known, gain=None, read_noise=None)
    names = [name for name in ("gain", "read_noise") if name in changed or getattr(known, name) is None]
    values = {name: arranged.each(name)[number] for name in names}
    if asked := [name for name in names if values[name] == "auto"]:
        offset = float(np.min(arranged.background(rows, number, known)))
        found = measure_detector(b, offset, scale, asked[0], options)
        values |= {name: _rounded(getattr(found, name) * scale) for name in asked}
    return replace(known, **values)


def _with_curve(group: Group, picture: Picture, blurred: np.ndarray | None, processes: ProcessGroup) -> Group:
    """Choose an unstated curve here if the file names a power, or if sharp parts would mislead."""
    if group.model.get("gamma") != "auto":
        return group
    mask = {"mask": blurred > 0.5} if blurred is not None and blurred.min() < 0.5 < blurred.max() else {}
    if not mask and not isinstance(picture.transfer, float):
        return group
    curve = measure_group(replace(group, model=group.model | mask, mu=1.0), processes)[0].gamma or "srgb"
    curve = picture.transfer if curve == "srgb" and isinstance(picture.transfer, float) else curve
    return replace(group, model=group.model | {"gamma": curve})


def _measures(group: Group, processes: ProcessGroup) -> tuple[Measures, ...]:
    measures = measure_group(group, processes)
    usual = next((one for one in measures if one.mu is not None), measures[0])
    measures = [usual if one.mu is None else one for one in measures]  # another picture's page may have data
    by_series = dict(zip(group.series, measures, strict=True))
    if group.mu == "auto" and [by_series[number] for number in group.series] == measures:
        measures = list(by_series.values())
    return tuple(measures[:1] if len(set(measures)) == 1 else measures)


def _rounded(level: float) -> float:
    """The level to six digits, so that it does not depend on the order in which threads add."""
    return float(f"{level:.6g}")
