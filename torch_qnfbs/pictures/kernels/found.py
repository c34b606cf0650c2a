"""Kernels that are found in the picture itself: from its edges, or from its beads or stars."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ...io import Picture
from ..blending import keeps_sharp_parts
from ..detector import without_borders
from ..excerpts import busiest_region
from ..floats import measured_values, stored_limit
from ..layout import channel_count, plain_layout, stack_axes
from ..maps import GivenMaps
from ..options import Options
from ..subject import stated_curve
from ..values import times
from .psf import Psf, by_channel

if TYPE_CHECKING:
    from ...psf.blind import FoundBlur

POWERS = {"linear": 1.0, "srgb": 2.2}
EXCERPTS = 4
"""A kernel is found in at most this many times `excerpts.MOST_VALUES` of each channel."""
SPARSE = 0.05
"""Among beads, a smaller share of the pixels has a tenth of the brightest one's light."""
OTHER_WAYS = (
    "give the PSF with `kernel=`: a file, a shape such as moffat:3 (its width in pixels), "
    "or gaussian to fit one to the picture's edges"
)


def from_picture(picture: Picture, shape: str | None, options: Options, device: torch.device) -> Psf:
    """The kernel that the picture's edges show. In a stack, the page with the most contrast is used."""
    from ...psf.blind import find_blur

    page = _page(picture, options, volume=False, first=False)
    # Given a power, the search also tries the picture as it is stored.
    curve = stated_curve(picture, options) or picture.transfer or "srgb"
    curve = curve if options.noise == "camera" else "linear"
    gamma = POWERS[curve] if isinstance(curve, str) else curve
    b = torch.from_numpy(page).to(device)
    partial = keeps_sharp_parts(picture, options) and not options.only_region
    return _as_psf(find_blur(b, shape=shape, size=options.kernel_size, gamma=gamma, partial=partial))


def _as_psf(found: "FoundBlur") -> Psf:
    guess, confidence = _as_psf(found.guess) if found.guess else None, round(found.confidence, 2)
    facts = {"kind": found.kind, **found.numbers, "confidence": confidence}
    facts |= {"reason": found.reason, "guess": guess and guess.summary()} if found.kind == "none" else {}
    description = found.description if found.kind == "none" else f"found {found.description}"
    description += f" ({min(confidence, 0.99):.0%} sure)" * (found.kind != "none" or found.is_sharp)
    kernel = by_channel([found.kernel.cpu().numpy()])
    return replace(Psf.of(kernel, "picture", description, facts), guess=guess)


def from_points(picture: Picture, noun: str, options: Options) -> Psf:
    from ...psf.measured import measure_point_sources

    page = _page(picture, options, volume=is_volume(picture, noun, options), first=True)
    # A saturated source is left out whole, where a missing pixel is only passed over.
    limit = stored_limit(picture, options.clipped_at if options.saturation is None else options.saturation)
    shape = None
    if options.kernel_size:
        side = options.kernel_size - 1 + options.kernel_size % 2
        shape = [min(side, len(page[0]) // 2 * 2 - 1)] * (page.ndim - 3) + [side, side]
    found, failures = {}, []
    for number, channel in enumerate(page):
        try:
            found[number] = measure_point_sources(channel, shape, saturation=limit)
        except ValueError as error:
            failures.append(error)
    if not found:
        raise ValueError(f"{failures[0]}; {OTHER_WAYS}") from failures[0]
    if failures:
        empty = ", ".join(str(number) for number in range(len(page)) if number not in found)
        warnings.warn(f"channel {empty} shows no {noun}, and gets the nearest channel's PSF", stacklevel=1)
    sources = [found[min(found, key=lambda other: abs(other - number))] for number in range(len(page))]
    kernel = by_channel([one.kernel.numpy() for one in sources])
    kernel = replace(kernel, **_pixel_sizes(picture, options, page.ndim - 1))
    steps = (kernel.voxel_size or kernel.pixel_size or ())[1 - page.ndim :]
    widths = " and ".join(times(one.widths, ".3g") for one in sources) + " pixels"
    facts = {"count": [one.count for one in sources], "fwhm_pixels": [one.widths for one in sources]}
    if kernel.unit and len(steps) == page.ndim - 1:
        lengths = [np.multiply(one.widths, steps).tolist() for one in sources]
        widths += f" ({' and '.join(times(one, '.3g') for one in lengths)} {kernel.unit})"
        facts[f"fwhm_{kernel.unit}"] = lengths
    counts = " and ".join(str(one.count) for one in sources)
    things = noun.removesuffix("s") if counts == "1" else noun
    return Psf.of(kernel, noun, f"a PSF from {counts} {things}, FWHM {widths}", facts)


def shows_points(picture: Picture) -> bool:
    """Whether the picture is dark but for small spots, as one of beads is."""
    values = picture.colour.reshape(-1)[:: 1 + picture.colour.size // 2**24]
    values = values[np.isfinite(values)]
    if not values.size:
        return False
    dark, top = float(np.median(values)), float(values.max())
    noise = float(np.median(np.abs(values - np.float32(dark))))
    level = max(0.1 * (top - dark), 6 * noise)
    return top - dark > 15 * noise and bool((np.abs(values - np.float32(dark)) > level).mean() < SPARSE)


def is_volume(picture: Picture, noun: str, options: Options) -> bool:
    stacks = set(stack_axes(picture))
    is_deep = "Z" in stacks or (noun == "beads" and bool(stacks - set("TCRE")))
    if noun == "beads" and not is_deep and stacks - set("CR") and channel_count(picture) == 1:
        is_deep = picture.interval is None  # files often call their planes time points
    return is_deep if options.volume is None else options.volume


def _page(picture: Picture, options: Options, *, volume: bool, first: bool) -> np.ndarray:
    """(C, *size) in counts, with NaN for what is missing: `region=`, or a large picture's busiest part."""
    layout = plain_layout(picture, volume=volume)
    values = measured_values(picture, layout, GivenMaps(options), None)
    values = values[busiest_region(picture, EXCERPTS * channel_count(picture), options.region)]
    batch, number = replace(layout, shape=values.shape).to_batch(values), 0
    if len(batch) > 1:
        rows = slice(None, None, 1 + batch.shape[-2] // 256)
        spreads = [np.nan_to_num(np.asarray(batch[i][..., rows, :])).std() for i in range(len(batch))]
        number = int(np.flatnonzero(spreads)[0] if first and any(spreads) else np.argmax(spreads))
    page = without_borders(batch[number].load(), options)
    page *= picture.scale
    page = (page.round(out=page) if picture.scale > 1 else page).astype(np.float32, copy=False)
    return _mosaic_as_grey(page) if picture.mosaic else page


def _mosaic_as_grey(page: np.ndarray) -> np.ndarray:
    """A colour mosaic as grey: each filter's pixels get the same level and contrast."""
    for y, x in np.ndindex(2, 2):
        pixels = page[..., y::2, x::2]
        pixels -= np.nanmedian(pixels)
        pixels /= np.nanmean(pixels[pixels >= np.nanquantile(pixels, 0.99)]) or 1
    return page


def _pixel_sizes(picture: Picture, options: Options, dims: int) -> dict[str, Any]:
    sizes = options.spacing or picture.voxel_size or picture.pixel_size
    if not sizes:
        return {}
    is_ratio = bool(options.spacing) and sizes[-1] == 1
    unit = None if is_ratio else picture.unit or ("um" if dims == 3 else None)
    voxel = tuple(sizes) if len(sizes) == dims == 3 else None
    return {"voxel_size": voxel, "pixel_size": tuple(sizes[-2:]), "unit": unit}
