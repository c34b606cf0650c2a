"""`estimate_kernel` and `find_blur`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ...core.checks import as_real_tensor, require_choice
from ...core.devices import full_precision
from .choice import KINDS, choose, no_blur
from .found import FoundBlur
from .picture import as_batch, cut_region, linear_grey
from .taps import framed

LARGEST_SIZE = 135
SMALLEST_PICTURE = 48


def estimate_kernel(
    b: Any,
    *,
    shape: str | None = None,
    region: Sequence[int] | None = None,
    size: int | None = None,
    gamma: float = 1.0,
) -> Any:
    """Find the kernel that blurred `b`. It sums to 1, and is a single 1 if no blur is found.

    Args:
        b: A tensor or array: `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, in any units. NaN and infinite pixels
            count as missing. The channels share one kernel.
        shape: "disk", "gaussian", "motion" or "free", to look for that kind of blur alone.
        region: `(left, top, width, height)` in pixels: the part of the picture to estimate from.
        size: The largest side that the kernel may have. By default 135, or 30% of the picture's.
        gamma: The power that turns `b` into light: 1 for linear data, 2.2 for a camera's JPEG. Lower
            powers are tried too, as not every file follows its gamma.

    Returns:
        `(h, w)`, or `(B, 1, h, w)` for a batch, as `deblur` takes it: a tensor for a tensor, else an array.
    """
    data = as_real_tensor(b, "the image")
    kernels = [
        find_blur(one, shape=shape, region=region, size=size, gamma=gamma).kernel for one in as_batch(data)
    ]
    frame = [max(sides) for sides in zip(*(kernel.shape for kernel in kernels), strict=True)]
    result = (
        torch.stack([framed(kernel, frame) for kernel in kernels])[:, None] if data.ndim == 4 else kernels[0]
    )
    return result if isinstance(b, Tensor) else result.numpy()


def find_blur(
    b: Any,
    *,
    shape: str | None = None,
    region: Sequence[int] | None = None,
    size: int | None = None,
    gamma: float = 1.0,
) -> FoundBlur:
    """As `estimate_kernel`, for one picture: the kernel with its kind, its numbers and a description."""
    if shape is not None:
        require_choice("shape", shape, KINDS)
    if size is not None and not (isinstance(size, Integral) and size >= 3):
        raise ValueError(f"size must be a whole number of at least 3, not {size!r}")
    if not 0 < gamma < math.inf:
        raise ValueError(f"gamma must be positive and finite, not {gamma}")
    batch = as_batch(as_real_tensor(b, "the image").detach())
    if len(batch) > 1:
        raise ValueError(f"find_blur takes one picture, not a batch of {len(batch)}; use estimate_kernel")
    picture = cut_region(batch[0], region)
    side = min(picture.shape[1:])
    size = min(LARGEST_SIZE, side * 3 // 10) if size is None else min(size, side // 2)
    if side < SMALLEST_PICTURE:
        found = no_blur(f"the picture or region is under {SMALLEST_PICTURE} pixels a side")
    else:
        with full_precision(picture.device), full_precision(torch.device("cpu")):
            found = choose(partial(linear_grey, picture), gamma, shape, (size - 1) // 2 * 2 + 1)
    return replace(found, kernel=found.kernel.to(batch))
