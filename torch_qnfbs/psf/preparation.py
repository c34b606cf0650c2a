"""Fit a PSF to an image: to its pixels, to its size, and to the centre that `Blur` expects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_real_tensor, require
from ..operators.padding import crop, pad
from .shapes import check_kernel_size

LEAST_OFFSET = 0.75
"""In pixels. A symmetric kernel of even size is half a pixel off, which is no fault."""


def resample_psf(kernel: Any, spacing: Sequence[float], image_spacing: Sequence[float]) -> Tensor:
    """The PSF on pixels of `image_spacing`, with its sum kept. Any axes before the spatial ones are channels.

    A larger pixel gathers the light that falls on it. Planes are only picked out, as a microscope does.
    """
    kernel = _as_psf(kernel)
    if len(spacing) != len(image_spacing) or not 2 <= len(spacing) <= min(kernel.ndim, 3):
        raise ValueError(
            f"both spacings need one value for each spatial axis of the PSF {tuple(kernel.shape)}; "
            f"got {tuple(spacing)} and {tuple(image_spacing)}"
        )
    if not all(0 < step < math.inf for step in (*spacing, *image_spacing)):
        raise ValueError(f"spacings must be positive and finite; got {spacing} and {image_spacing}")
    axes = range(-len(spacing), 0)
    ratios = [new / old for old, new in zip(spacing, image_spacing, strict=True)]
    reaches = [int(kernel.shape[axis] // 2 / ratios[axis] + 0.5) for axis in axes]
    check_kernel_size([2 * reach + 1 for reach in reaches])
    result = kernel
    for axis in axes:
        ratio, reach = ratios[axis], reaches[axis]
        if not math.isclose(ratio, 1, rel_tol=1e-3):
            # The PSF already holds the blur of its own pixels.
            width = math.sqrt(max(ratio**2 - 1, 0)) if axis > -3 else 0.0
            result = _sample(
                result, axis, kernel.shape[axis] // 2 + ratio * np.arange(-reach, reach + 1), width
            )
    return _with_sum_of(kernel, result, len(spacing))


def crop_psf(kernel: Any, image_shape: Sequence[int]) -> Tensor:
    """The middle of the PSF that an image of this spatial shape can use, with its sum kept.

    No light goes further than from one end of the image to the other. `deblur` also wants one axis on which
    the PSF is no longer than the image: that is the one where it loses least.
    """
    kernel, dims = _as_psf(kernel), len(image_shape)
    if dims > kernel.ndim or min(image_shape) < 1:
        raise ValueError(
            f"a PSF of shape {tuple(kernel.shape)} does not suit an image of {tuple(image_shape)}"
        )
    taps = kernel.shape[-dims:]

    def middle(size: Sequence[int]) -> Tensor:
        return crop(kernel, size, [k // 2 - n // 2 for k, n in zip(taps, size, strict=True)])

    size = [min(k, 2 * n - 1) for k, n in zip(taps, image_shape, strict=True)]
    choices = [size]
    if all(k > n for k, n in zip(size, image_shape, strict=True)):
        choices = [[*size[:axis], n - 1 + n % 2, *size[axis + 1 :]] for axis, n in enumerate(image_shape)]
    return _with_sum_of(kernel, max(map(middle, choices), key=lambda part: part.sum().item()), dims)


def psf_offset(kernel: Any) -> tuple[float, ...]:
    """How far the bright core of one PSF lies from `size // 2`, in pixels along each axis."""
    whole, turns = _unwrap(_as_psf(kernel))
    return tuple(centre - turn for centre, turn in zip(_core(whole), turns, strict=True))


def is_off_centre(kernel: Any) -> bool:
    """Whether this PSF would visibly move the result. A track of camera shake only has to pass its centre."""
    whole, turns = _unwrap(_as_psf(kernel))
    centred = centre_psf(whole)
    if (centred * centred.flip(list(range(centred.ndim)))).sum() > 0.8 * centred.square().sum():
        return any(turns) or max(map(abs, _core(whole))) > LEAST_OFFSET
    track = (whole > 0.05 * whole.max()).nonzero().cpu() - torch.tensor(whole.shape) // 2
    return any(turns) or bool((track.amin(0) > 1).any() or (track.amax(0) < -1).any())


def centre_psf(kernel: Any) -> Tensor:
    """One PSF with its core at the middle of an odd size, to the nearest half pixel. No light is cut off.

    The core may have been anywhere, also between pixels, or split over the corners as an FFT wants it.
    """
    kernel = _as_psf(kernel)
    result, _ = _unwrap(kernel)
    for axis, offset in enumerate(_core(result)):
        size = result.shape[axis]
        centre = size // 2 + round(2 * offset) / 2
        if centre % 1:
            result = _sample(result, axis, np.arange(size + 1) - 0.5, 0.0)
        before = math.ceil(centre)
        after = result.shape[axis] - 1 - before
        widths = [(max(after - before, 0), max(before - after, 0)), *[(0, 0)] * (result.ndim - 1 - axis)]
        result = pad(result, widths, "zeros")
    return _with_sum_of(kernel, result, kernel.ndim)


def _as_psf(kernel: Any) -> Tensor:
    kernel = as_real_tensor(kernel, "the PSF")
    if kernel.ndim < 2 or kernel.numel() == 0:
        raise ValueError(f"a PSF needs rows and columns; this has shape {tuple(kernel.shape)}")
    require(kernel, torch.isfinite, "the PSF has values that are not finite (NaN or infinity)")
    require(kernel, lambda k: (k > 0).any(), "the PSF has no positive value")
    return kernel


def _unwrap(kernel: Tensor) -> tuple[Tensor, list[int]]:
    """The kernel, rolled by half on each axis whose two ends share the core, and by how much."""
    turns = []
    for axis, size in enumerate(kernel.shape):
        profile = kernel.movedim(axis, 0).flatten(1).amax(1)
        ends = profile[[0, -1]]
        split = ends.max() > 0.7 * profile.max() and ends.min() > 1.5 * profile[size // 2].abs()
        turns.append(size // 2 if split and profile[size // 2] < 0.5 * profile.max() else 0)
    return kernel.roll(turns, list(range(kernel.ndim))), turns


def _core(kernel: Tensor) -> list[float]:
    """The mean offset of the light above a quarter of the peak, along each axis."""
    light = kernel.detach().cpu().double()
    light = (light - (light.max() + 3 * light.min().clamp_min(0)) / 4).clamp_min(0) + 1e-30 * light.max()
    profiles = [light.movedim(axis, 0).flatten(1).sum(1) / light.sum() for axis in range(light.ndim)]
    return [(shares * torch.arange(len(shares))).sum().item() - len(shares) // 2 for shares in profiles]


def _sample(kernel: Tensor, axis: int, places: np.ndarray, width: float) -> Tensor:
    """The mean of a cubic spline through the kernel, over this width around each place along one axis."""
    from scipy.interpolate import CubicSpline

    size, margin = kernel.shape[axis], 2
    knots = np.arange(-margin, size + margin)
    spline = CubicSpline(knots, np.eye(len(knots))[:, margin:-margin], bc_type="clamped")
    if width:
        light = spline.antiderivative()
        ends = [(places + side * width / 2).clip(knots[0], knots[-1]) for side in (-1, 1)]
        matrix = (light(ends[1]) - light(ends[0])) / width
    else:
        matrix = spline(places.clip(knots[0], knots[-1]))
    result = (kernel.movedim(axis, -1) @ torch.from_numpy(matrix.T).to(kernel)).movedim(-1, axis)
    return result.clamp_min(kernel.min().clamp_max(0))  # a spline overshoots


def _with_sum_of(original: Tensor, kernel: Tensor, dims: int) -> Tensor:
    axes = list(range(-dims, 0))
    total = kernel.sum(axes, keepdim=True)
    require(total, lambda t: t > 0, "no light is left in the middle of the PSF: centre it first")
    return kernel * (original.sum(axes, keepdim=True) / total)
