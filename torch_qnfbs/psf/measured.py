"""A PSF from the beads or stars of an image: find them, align them and average them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..core.checks import as_real_tensor
from .shapes import check_kernel_size

DETECTION = 8.0
"""How far a peak must stand above its surroundings, in deviations of the noise."""
FAINT = 0.005
"""A peak below this share of the brightest source may be one of its rings, and would add little."""
MOST_CLIPPED = 3
"""A clipped core can be filled in if it spans at most this many pixels along each axis of a plane."""
MOST_PEAKS = 4000
MOST_SOURCES = 100
REACH = 4.0
"""How far the PSF reaches from its centre, in full widths at half maximum."""
MOST_MOTTLE = 0.012
"""The background's unevenness, over the sources' peak, from which a tenth of their light is lost in it."""
DEVIATIONS_PER_MEDIAN_ERROR = 1.4826


@dataclass(frozen=True)
class PointSources:
    """What `measure_point_sources` returns."""

    kernel: Tensor
    """Their average: float32, of sum 1, with its peak at `size // 2`."""
    widths: tuple[float, ...]
    """The kernel's full width at half maximum along each axis, in pixels."""
    positions: Tensor
    """`(count, dims)`: where the sources that went into it lie."""

    @property
    def count(self) -> int:
        return len(self.positions)


def measure_psf(image: Any, shape: Sequence[int] | None = None, *, saturation: float | None = None) -> Tensor:
    """The PSF, from the isolated beads or stars of one channel, `(H, W)` or `(D, H, W)`.

    Sources that are saturated, crowded, cut by the frame or unlike the others are left out, as are NaN
    pixels. If only saturated ones are bright, those with a few clipped pixels are used.
    `shape` is the PSF's size; by default it reaches four widths from its centre.
    """
    return measure_point_sources(image, shape, saturation=saturation).kernel


def measure_point_sources(
    image: Any, shape: Sequence[int] | None = None, *, saturation: float | None = None
) -> PointSources:
    """As `measure_psf`, with the widths and the sources that were used."""
    data = as_real_tensor(image, "the image").detach()
    if data.ndim not in (2, 3) or min(data.shape) < 5:
        raise ValueError(
            f"expected (H, W) or (D, H, W) with at least 5 pixels a side; got {tuple(data.shape)}"
        )
    if shape is not None:
        if len(shape) != data.ndim or min(shape) < 1:
            raise ValueError(f"shape must be {data.ndim} positive numbers, like the image's; got {shape}")
        check_kernel_size(shape)
    pixels = data.cpu().numpy()
    pixels = np.where(np.isfinite(pixels), pixels, np.nan)
    if np.isnan(pixels).all():
        raise ValueError("the image has no measured pixels: all are NaN or infinite")
    top = np.nanmax(pixels)
    ceiling = saturation if saturation is not None else top if _is_clipped(pixels, top) else math.inf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, on averages of nothing but NaN
        peaks, heights = _find_peaks(pixels)
        pixels[pixels >= ceiling] = np.nan
        found = _resolved(pixels, peaks)
        if len(peaks) and heights[list(found)].max(initial=0) < FAINT * heights[0]:
            for peak in peaks[heights > FAINT * heights[0]]:
                _fill_core(pixels, peak)
            found = _resolved(pixels, peaks)
        chosen, widths = _point_like(found, heights)
        chosen = _isolated(chosen, peaks, heights, widths)[:MOST_SOURCES]
        reach = np.minimum(np.ceil(REACH * widths), np.array(pixels.shape) // 2).astype(int)
        if shape is not None:
            reach = np.maximum(reach, np.array(shape) // 2)
        cutouts, offsets = zip(*(_aligned(pixels, peaks[i], reach, widths) for i in chosen), strict=True)
        mean, error, used = _combine(np.stack(cutouts), widths)
        _check_background(mean)
        kernel = _quieten(mean, error)
    if shape is not None:
        kernel = kernel[tuple(slice(r - n // 2, r - n // 2 + n) for r, n in zip(reach, shape, strict=True))]
    return PointSources(
        torch.from_numpy(kernel / kernel.sum()).float().to(data.device),
        tuple(_widths(mean).tolist()),
        torch.from_numpy((peaks[chosen] + offsets)[used]),
    )


def _is_clipped(pixels: np.ndarray, top: float) -> bool:
    """Whether the largest value is a plateau. A symmetric source between pixels has one of two a side."""
    plateau = pixels == top
    full_scale = top >= 255 and math.log2(top + 1).is_integer()
    return bool(full_scale or ndimage.uniform_filter1d(plateau.astype(np.float32), 3).max() > 0.9)


def _find_peaks(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places and heights of the local maxima that stand out from the noise, highest first."""
    filled = np.nan_to_num(pixels, nan=np.nanmedian(pixels))
    if (missing := np.isnan(pixels)).any():  # or a masked core would leave a ring of peaks
        filled[missing] = ndimage.maximum_filter(filled, 3)[missing]
    smooth = ndimage.gaussian_filter(filled, 1.0)
    height = smooth - ndimage.uniform_filter(smooth, (1, 25, 25)[-pixels.ndim :])
    noise = _smoothed_noise(pixels[..., :: 1 + pixels.size // 2**22, :])
    # The knots of a mottled background are no sources either.
    mottle = _deviation(height[..., :: 1 + pixels.size // 2**22, :])
    threshold = max(DETECTION * max(noise, mottle), 1e-4 * height.max())
    places = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (height > threshold))
    order = np.argsort(-height[tuple(places.T)], kind="stable")[:MOST_PEAKS]
    return places[order], height[tuple(places[order].T)]


def _resolved(pixels: np.ndarray, peaks: np.ndarray) -> dict[int, np.ndarray]:
    """The widths of the peaks that have them, by their index. Hot pixels are too narrow."""
    reach = np.array((48, 20, 20)[-pixels.ndim :])
    found: dict[int, np.ndarray] = {}
    for index, peak in enumerate(peaks):
        cutout = _cutout(pixels, peak, reach)
        cutout -= np.nanmedian(cutout[reach[0]] if pixels.ndim == 3 else cutout)
        widths = _widths(cutout)
        neighbours = [_line(cutout, axis)[[reach[axis] - 1, reach[axis] + 1]].sum() for axis in (-2, -1)]
        if np.isfinite(widths).all() and min(neighbours) > 0.12 * cutout[tuple(reach)]:
            found[index] = widths
        if len(found) == 2 * MOST_SOURCES:
            break
    return found


def _fill_core(pixels: np.ndarray, peak: np.ndarray) -> None:
    """Fill in the few missing pixels at a peak, from a Gaussian through their neighbours."""
    reach = np.array((2 * MOST_CLIPPED, MOST_CLIPPED, MOST_CLIPPED)[-pixels.ndim :])
    box = pixels[tuple(map(slice, (peak - reach).clip(0), peak + reach + 1))]
    places = np.argwhere(missing := np.isnan(box))
    if not len(places) or np.ptp(places, axis=0)[-2:].max() >= MOST_CLIPPED:
        return
    sky = np.nanmin(box)
    near = ndimage.binary_dilation(missing, np.ones((3,) * box.ndim)) & (box > sky)

    def powers(where: np.ndarray) -> np.ndarray:
        offsets = where - places.mean(0)
        return np.column_stack([np.ones(len(where)), offsets, offsets**2])

    light = box[near] - sky
    fit = np.linalg.lstsq(light[:, None] * powers(np.argwhere(near)), light * np.log(light), rcond=None)[0]
    box[missing] = sky + np.exp(powers(places) @ fit)


def _point_like(found: dict[int, np.ndarray], heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of these peaks look like the PSF, and its widths. Clumps and galaxies are wider."""
    if not found:
        raise ValueError("found no beads or stars: none is bright, unsaturated and wholly inside the image")
    indices, widths = np.array(list(found)), np.array(list(found.values()))
    # The brightest say most, and among them the narrower half.
    brightest = widths[heights[indices] > 0.03 * heights[indices[0]]][: max(len(widths) // 8, 9)]
    sizes = brightest.prod(1)
    typical = np.median(brightest[sizes <= np.median(sizes)], 0)
    unlike = np.abs(np.log((widths + 1) / (typical + 1))).max(1)
    alike = indices[unlike <= max(0.2, unlike.min())]
    return alike[heights[alike] > FAINT * heights[alike[0]]], typical


def _isolated(chosen: np.ndarray, peaks: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Those with no bright neighbour. In a crowded image, those whose neighbours are furthest."""
    apart = np.abs(peaks[chosen, None] - peaks) / widths
    # A bead's own light has further maxima along the axis.
    itself = (apart[..., -2:].max(2) < 0.75) & (heights <= heights[chosen, None])
    rivals = (heights > 0.1 * heights[chosen, None]) & ~itself
    room = np.where(rivals, np.linalg.norm(apart, axis=2), np.inf).min(1)
    if room.max() < 2:
        raise ValueError("found no isolated beads or stars: each has a bright neighbour within two widths")
    enough = np.sort(room)[-min(len(room), 5)]
    return chosen[room >= np.clip(enough, min(room.max(), 3), REACH + 1)]


def _aligned(
    pixels: np.ndarray, peak: np.ndarray, reach: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A source without its background, moved to the middle, and how far from `peak` it was."""
    cutout = _cutout(pixels, peak, reach + 2)
    # The background is a plane through the rim, near the focus, where a widefield cone is still narrow.
    near = cutout if cutout.ndim == 2 else cutout[np.abs(np.arange(len(cutout)) - reach[0] - 2) <= widths[0]]
    rim = np.ones(cutout.shape[-2:], bool)
    rim[2:-2, 2:-2] = False
    top, bottom, left, right = map(
        np.nanmedian, (near[..., :2, :], near[..., -2:, :], near[..., :2], near[..., -2:])
    )
    y, x = np.linspace(-0.5, 0.5, len(rim))[:, None], np.linspace(-0.5, 0.5, len(rim.T))
    slope = np.nan_to_num(bottom - top) * y + np.nan_to_num(right - left) * x
    cutout -= slope + np.nan_to_num(np.nanmedian((near - slope)[..., rim]), nan=np.nanmin(cutout))
    missing, light = np.isnan(cutout), np.nan_to_num(cutout)
    places = [np.arange(-r - 2, r + 3) for r in reach]
    offset, spreads = np.zeros(cutout.ndim), np.maximum(widths / 2.355, 0.8)
    for _ in range(12):  # the centroid under a window that follows it
        seen = light * math.prod(np.exp(-0.5 * t**2) for t in np.ix_(*map(_scaled, places, offset, spreads)))
        offset = np.array([(seen * t).sum() for t in np.ix_(*places)]) / seen.sum()
        offset = np.nan_to_num(offset).clip(-2, 2)
    moved = ndimage.shift(light, -offset, order=5 if widths.min() > 2 else 3, mode="nearest")
    moved[ndimage.shift(missing.astype(float), -offset, order=1, mode="nearest") > 0.05] = np.nan
    return moved[(slice(2, -2),) * cutout.ndim], offset


def _scaled(places: np.ndarray, centre: float, spread: float) -> np.ndarray:
    return (places - centre) / spread


def _combine(cutouts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sources' mean, each pixel's standard error, and which sources took part."""
    offsets = np.ix_(*((np.arange(n) - n // 2) / w for n, w in zip(cutouts.shape[1:], widths, strict=True)))
    radius = np.sqrt(sum(t**2 for t in offsets))
    core = radius <= 1
    each = (slice(None), *[None] * core.ndim)
    fluxes = np.nanmean(cutouts[:, core], 1)
    cutouts = cutouts / fluxes[each]
    noise = np.array([_deviation(cutout[radius > min(2.5, radius.max() / 2)]) for cutout in cutouts])
    misfit = np.sqrt(np.nanmean((cutouts[:, core] - np.nanmedian(cutouts[:, core], 0)) ** 2, 1))
    used = (
        (fluxes > 0)
        & (misfit <= 2.5 * np.nanmedian(misfit))
        & (noise <= 5 * np.nanquantile(noise, 0.1) + 1e-3)
    )
    if not used.any():
        raise ValueError("found no beads or stars: the peaks do not stand out from their surroundings")
    cutouts, noise = cutouts[used], noise[used]
    # No one source counts for much more than a typical one, so that their aliasing averages out.
    noise = np.maximum(noise, np.quantile(noise, 0.25) + 1e-6)[each]
    usual = np.nanmedian(cutouts, 0)
    # A pixel far from the others holds a faint neighbour or a cosmic ray.
    agrees = np.abs(cutouts - usual) <= 3 * noise + 0.5 * np.abs(usual)
    weights = (agrees | (cutouts == np.nanmin(cutouts, 0)) & ~agrees.any(0)) / noise**2
    total = weights.sum(0) + 1e-30
    return (weights * np.nan_to_num(cutouts)).sum(0) / total, total**-0.5, used


def _check_background(mean: np.ndarray) -> None:
    smooth = ndimage.gaussian_filter(mean, 1.0)
    if _unevenness(smooth) > max(MOST_MOTTLE * smooth.max(), 3 * _smoothed_noise(mean)):
        raise ValueError(
            "found no beads or stars on an even background: it is too mottled to tell from their wings"
        )


def _unevenness(values: np.ndarray) -> float:
    """The background's deviation, from what lies below zero, as no light does. No dead pixel sways it."""
    return float(np.nan_to_num(-DEVIATIONS_PER_MEDIAN_ERROR * np.median(values[values < 0])))


def _smoothed_noise(pixels: np.ndarray) -> float:
    """The deviation of white noise, after a Gaussian of one pixel."""
    return _deviation(np.diff(pixels)) / 2**0.5 * 0.282 ** (pixels.ndim / 2)


def _quieten(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Smooth the faint wings until they stand above the noise. Clipping the noise would leave a floor."""
    kernel, done = np.zeros_like(mean), np.zeros(mean.shape, bool)
    for spread in (0.0, 1.0, 2.0, 4.0):
        rest = ndimage.gaussian_filter(1.0 - done, spread) + 1e-30
        smooth = ndimage.gaussian_filter(mean * ~done, spread) / rest
        noise = np.maximum(error * max(3.5 * spread, 1) ** (-mean.ndim / 2), _unevenness(smooth[~done]))
        clear = ~done & (smooth > 3 * noise)
        kernel[clear] = smooth[clear]
        done |= clear
    if not done[centre := tuple(n // 2 for n in mean.shape)]:
        raise ValueError("found no beads or stars: the peaks do not stand out from their surroundings")
    patches = ndimage.label(done, np.ones((3,) * mean.ndim))[0]
    return kernel * (patches == patches[centre])


def _cutout(pixels: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A copy of the box around `centre`, with NaN past the frame."""
    start, stop = centre - reach, centre + reach + 1
    inside = pixels[tuple(map(slice, start.clip(0), stop))].astype(np.float64)
    widths = np.stack([-start, stop - pixels.shape], 1).clip(0)
    return np.pad(inside, widths, constant_values=np.nan)


def _line(box: np.ndarray, axis: int) -> np.ndarray:
    line = np.moveaxis(box, axis, -1)
    return line[tuple(n // 2 for n in line.shape[:-1])]


def _widths(box: np.ndarray) -> np.ndarray:
    """The full widths at half the middle pixel's value. NaN where the light does not fall that far."""

    def half_width(side: np.ndarray) -> float:
        end = int(np.argmin(side > side[0] / 2))
        return end - (side[0] / 2 - side[end]) / (side[end - 1] - side[end]) if end else math.nan

    lines = [_line(box, axis) for axis in range(box.ndim)]
    return np.array(
        [half_width(line[len(line) // 2 :]) + half_width(line[len(line) // 2 :: -1]) for line in lines]
    )


def _deviation(values: np.ndarray) -> float:
    """A robust standard deviation. Sparse counts have a median error of zero, and get the mean one."""
    errors = np.abs(values - np.nanmedian(values))
    return float(DEVIATIONS_PER_MEDIAN_ERROR * (np.nanmedian(errors) or np.nanmean(errors)))
