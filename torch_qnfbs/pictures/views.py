"""What a comparison shows of a picture, and how values become greys."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image

from ..formulations.flux import dimming
from ..io import Picture
from ..regularizers.clean import Core

WINDOW_PERCENTILES = (0.05, 99.95)
FAINT_PERCENTILE, FAINT, LIFTED = 90, 0.12, 0.3
"""Data whose percentile is below FAINT of white is stretched, so that it shows at LIFTED."""
MOST_VALUES = 2**20


def shown_block(picture: Picture, depth_axis: int | None) -> np.ndarray:
    """The middle page as (depth, rows, columns, channels), with at most three channels."""
    axes = picture.axes
    if depth_axis is not None:
        axes = axes.replace("Z", "Q")[:depth_axis] + "Z" + axes.replace("Z", "Q")[depth_axis + 1 :]
    lengths = dict(zip(axes, picture.colour.shape, strict=True))
    channel = next((axis for axis in "SC" if lengths.get(axis, 1) > 1), "")
    shown = "Z" * ("Z" in axes) + "YX" + channel
    index = tuple(
        slice(None) if a in shown else n // 2 for a, n in zip(axes, picture.colour.shape, strict=True)
    )
    left = [axis for axis in axes if axis in shown]
    block = picture.colour[index].transpose([left.index(axis) for axis in shown])
    return block[(*[None] * ("Z" not in axes), ..., slice(3) if channel else None)]


def views(block: np.ndarray, cut: tuple[int, int] | None = None) -> dict[str, np.ndarray]:
    """The views of a block by name, each as (rows, columns, channels).

    A volume shows its brightest values from the top and the side, and sections at the plane and row `cut`.
    """
    if len(block) == 1:
        return {"": block[0]}
    side = {"from the side": np.fmax.reduce(block, 1)}
    if block.shape[1] == 1:
        return side
    shown = {"from the top": np.fmax.reduce(block, 0)} | side
    if cut:
        shown |= {f"plane {cut[0]}": block[cut[0]], f"row {cut[1]}, from the side": block[:, cut[1]]}
    return shown


def busiest_cut(block: np.ndarray) -> tuple[int, int]:
    """The plane with the most contrast, and the row with the most contrast in it."""
    plane = int(np.argmax([finite_sample(one).std() for one in block]))
    return plane, int(np.argmax(np.nan_to_num(block[plane].astype(np.float32)).std(1).sum(-1)))


def residual(
    before: np.ndarray,
    after: np.ndarray,
    kernels: np.ndarray,
    plane: int,
    targets: Sequence[float] = (),
    recorded_flux: bool = False,
) -> np.ndarray:
    """One plane of `before - kernel * after`, less its median. `kernels` is (1 or channels, depth, h, w).

    A result that keeps a Gaussian PSF, of the FWHM in `targets`, is compared with `before` under that PSF.
    Past the frame the result is taken to go on as it ends. `recorded_flux` is as for `check_restoration`.
    """
    rest = before[plane].astype(np.float32)
    for channel in range(rest.shape[-1]):
        kernel = kernels[channel % len(kernels)]
        if targets:
            target = Core.of(torch.from_numpy(kernel)).target(targets[channel]).numpy()
            seen = _blurred_plane(before[..., channel], target, plane)
            rest[..., channel] = np.where(np.isfinite(rest[..., channel]), seen, np.nan)
        blurred = _blurred_plane(after[..., channel], kernel, plane)
        if recorded_flux and (measured := np.isfinite(rest[..., channel])).any():
            pair = (one[measured] - one[measured].mean() for one in (rest[..., channel], blurred))
            data, prediction, psf = map(torch.from_numpy, (*pair, kernel))
            blurred *= float(dimming(data, prediction, psf, before.shape[:3]))
        rest[..., channel] -= blurred
        rest[..., channel] -= np.median(finite_sample(rest[..., channel]))
    return rest


def _blurred_plane(stack: np.ndarray, kernel: np.ndarray, plane: int) -> np.ndarray:
    from scipy.signal import fftconvolve

    margins = [((n - 1) // 2, n // 2) for n in kernel.shape[1:]]
    sources = (plane + len(kernel) // 2 - np.arange(len(kernel))).clip(0, len(stack) - 1)
    total = np.zeros(stack.shape[1:], np.float32)
    for source in np.unique(sources):
        light = stack[source].astype(np.float32)
        light[~np.isfinite(light)] = np.median(finite_sample(light))
        taps = kernel[sources == source].sum(0).astype(np.float32)
        total += fftconvolve(np.pad(light, margins, "edge"), taps, "valid")
    return total


@dataclass(frozen=True)
class Greys:
    """Each channel's values of black and white, and the curve between them."""

    low: np.ndarray | float
    high: np.ndarray | float
    knee: np.ndarray | float = math.inf
    """An asinh curve's knee, over white: values below it show in proportion, and larger ones ever less."""

    @classmethod
    def fitting(cls, before: np.ndarray, after: np.ndarray, *, each_channel: bool) -> "Greys":
        """Deep files seldom fill their range, and a few stars or beads outshine all else."""
        parts = range(before.shape[-1]) if each_channel else [slice(None)]
        low, high, knee = np.array([_fit(before[..., one], after[..., one]) for one in parts]).T
        return cls(low, high, knee)

    @property
    def is_stretched(self) -> bool:
        return bool(np.isfinite(self.knee).any())

    def show(self, plane: np.ndarray) -> Image.Image:
        knee = np.minimum(self.knee, 1e3)
        levels = np.empty(plane.shape, np.uint8)
        for start in range(0, len(plane), 256):  # to spare memory
            share = (plane[start : start + 256] - np.float64(self.low)) / (self.high - self.low)
            share = np.nan_to_num(share).clip(0, 1)
            shown = _curve(share, knee) if self.is_stretched else share
            levels[start : start + 256] = np.rint(255 * shown)
        # Two channels come out in magenta and green.
        return Image.fromarray(levels[..., [i % plane.shape[-1] for i in range(3)]].copy())


def finite_sample(plane: np.ndarray) -> np.ndarray:
    step = 1 + int(math.sqrt(plane.size / MOST_VALUES))
    values = plane[::step, ::step].astype(np.float64)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _fit(before: np.ndarray, after: np.ndarray) -> tuple[float, float, float]:
    old, new = finite_sample(before), finite_sample(after)
    low, high = np.percentile(np.concatenate([old, new]), WINDOW_PERCENTILES).tolist()
    low = max(low, 2 * np.percentile(old, WINDOW_PERCENTILES[0]) - np.percentile(old, FAINT_PERCENTILE))
    high = high if high > low else max(old.max(), new.max())
    if not high > low:
        return low - 1, low + 1, math.inf
    faint = max((np.percentile(old, FAINT_PERCENTILE) - low) / (high - low), 1e-3)
    if faint > FAINT:
        return low, high, math.inf
    knees = np.geomspace(1e-5, 1, 100)
    return low, high, knees[np.abs(_curve(faint, knees) - LIFTED).argmin()]


def _curve(share: np.ndarray | float, knee: np.ndarray) -> np.ndarray:
    return np.arcsinh(share / knee) / np.arcsinh(1 / knee)
