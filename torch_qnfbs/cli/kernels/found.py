"""Kernels that are found in the picture itself: from its edges, or from its beads or stars."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from ...io import Picture
from ..layout import Layout, channel_count, plain_layout, stack_axes
from ..measurement import missing_values, stated_curve
from ..shared import Shared
from .psf import Psf, by_channel, times

POWERS = {"linear": 1.0, "srgb": 2.2}
SPARSE = 0.05
"""Among beads, a smaller share of the pixels has a tenth of the brightest one's light."""
OTHER_WAYS = (
    "give the PSF with --kernel: a file, a shape such as moffat:3 (its width in pixels), "
    "or gaussian to fit one to the picture's edges"
)


def from_picture(
    picture: Picture, shape: str | None, shared: Shared, settings: Namespace, device: torch.device
) -> Psf:
    """Of several pages, the one with the most contrast speaks for all."""
    from ...psf.blind import find_blur

    page = _page(picture, plain_layout(picture, volume=False), shared, settings, first=False)
    # Given a power, the search also tries the picture as it is stored.
    curve = stated_curve(picture, settings) or picture.transfer or "srgb"
    curve = curve if settings.noise == "camera" else "linear"
    gamma = POWERS[curve] if isinstance(curve, str) else curve
    found = find_blur(torch.from_numpy(page).to(device), shape=shape, size=settings.kernel_size, gamma=gamma)
    description = found.description if found.kind == "none" else f"found {found.description}"
    facts = {"kind": found.kind, **found.numbers, **({"reason": found.reason} if found.reason else {})}
    return Psf(by_channel([found.kernel.cpu().numpy()]), "picture", description, facts)


def from_points(picture: Picture, noun: str, shared: Shared, settings: Namespace) -> Psf:
    from ...psf.measured import measure_point_sources

    layout = plain_layout(picture, volume=is_volume(picture, noun, settings))
    page = _page(picture, layout, shared, settings, first=True)
    # A saturated source is left out whole, where a missing pixel is only passed over.
    limit = settings.saturation if isinstance(settings.saturation, float) else None
    size = settings.kernel_size and [settings.kernel_size - 1 + settings.kernel_size % 2] * 2
    shape = size and [min(size[0], len(page[0]) // 2 * 2 - 1)] * (page.ndim - 3) + size
    try:
        sources = [measure_point_sources(channel, shape, saturation=limit) for channel in page]
    except ValueError as error:
        raise ValueError(f"{error}; {OTHER_WAYS}") from error
    kernel = by_channel([one.kernel.numpy() for one in sources])
    kernel = replace(kernel, **_calibration(picture, settings, page.ndim - 1))
    steps = (kernel.voxel_size or kernel.pixel_size or ())[1 - page.ndim :]
    widths = " and ".join(times(one.widths) for one in sources) + " pixels"
    facts = {"count": [one.count for one in sources], "fwhm_pixels": [one.widths for one in sources]}
    if kernel.unit and len(steps) == page.ndim - 1:
        lengths = [np.multiply(one.widths, steps).tolist() for one in sources]
        widths += f" ({' and '.join(map(times, lengths))} {kernel.unit})"
        facts[f"fwhm_{kernel.unit}"] = lengths
    counts = " and ".join(str(one.count) for one in sources)
    return Psf(
        kernel, noun, f"a PSF from {counts} {noun[: -1 if counts == '1' else None]}, FWHM {widths}", facts
    )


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


def is_volume(picture: Picture, noun: str, settings: Namespace) -> bool:
    stacks = set(stack_axes(picture))
    is_deep = "Z" in stacks or (noun == "beads" and bool(stacks - set("TCR")))
    if noun == "beads" and not is_deep and stacks - set("CR") and channel_count(picture) == 1:
        is_deep = picture.interval is None  # files often call their planes time points
    return is_deep if settings.volume is None else settings.volume


def _page(
    picture: Picture, layout: Layout, shared: Shared, settings: Namespace, *, first: bool
) -> np.ndarray:
    """(C, *size) as floats within `--region`, with NaN for what is missing."""
    batch = layout.to_batch(picture.colour)
    rows = slice(None, None, 1 + batch.shape[-2] // 256)
    number = 0
    if len(batch) > 1:
        spreads = [np.nan_to_num(page[..., rows, :].astype(np.float32)).std() for page in batch]
        number = int(np.flatnonzero(spreads)[0] if first and any(spreads) else np.argmax(spreads))
    window: tuple[slice, ...] = (slice(None),) * 2
    if settings.region:
        left, top, width, height = settings.region
        window = (slice(top, top + height), slice(left, left + width))
    page = batch[number][(..., *window)].astype(np.float32, order="C")
    page[missing_values(batch, picture, layout, shared, None)[number][(..., *window)]] = np.nan
    return _evened(page) if picture.mosaic else page


def _evened(page: np.ndarray) -> np.ndarray:
    """A colour mosaic as grey: each filter's pixels get the same level and contrast."""
    for y, x in np.ndindex(2, 2):
        pixels = page[..., y::2, x::2]
        pixels -= np.nanmedian(pixels)
        pixels /= np.nanmean(pixels[pixels >= np.nanquantile(pixels, 0.99)]) or 1
    return page


def _calibration(picture: Picture, settings: Namespace, dims: int) -> dict:
    sizes = settings.spacing or picture.voxel_size or picture.pixel_size
    if not sizes:
        return {}
    is_ratio = bool(settings.spacing) and sizes[-1] == 1
    unit = None if is_ratio else picture.unit or ("um" if dims == 3 else None)
    voxel = tuple(sizes) if len(sizes) == dims == 3 else None
    return {"voxel_size": voxel, "pixel_size": tuple(sizes[-2:]), "unit": unit}
