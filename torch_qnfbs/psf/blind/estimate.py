"""`estimate_kernel` and `find_blur`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ...core.checks import as_real_tensor, require_choice
from ...core.devices import full_precision
from .area import blurred_area, soft_part
from .candidates import candidates
from .families import FAMILIES
from .found import FoundBlur
from .judge import judged
from .picture import as_batch, cut_region, grey, inside_frame, one_picture
from .taps import identity, is_slight, odd, spread, stacked

LARGEST_SIZE = 135
SMALLEST_PICTURE = 48
LEAST_EDGES = 200
"""A picture in which fewer pairs of neighbours differ is blank."""
SURE_OF_A_PART, LEAST_SPREAD_OF_A_PART = 0.7, 1.5
"""Most sharp pictures have parts that are a little soft, so the blur of a part must be plainer."""
SURE, LEAST_PART, LEAST_WHOLE = 0.9, 0.3, 0.6
"""A less sure kernel must fit such a share of the picture, as a soft background suggests false ones."""
PARTLY_SHARP = "much of the picture is sharp, and no one kernel explains the rest"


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
        shape: "disk", "gaussian", "motion" or "free", for the best kernel of that kind, however unsure.
        region: `(left, top, width, height)` in pixels: the part of the picture to estimate from.
        size: The largest side that the kernel may have. By default 135, or 30% of the picture's.
        gamma: The power that turns `b` into light: 1 for linear data, 2.2 for a camera's JPEG. Not every
            file follows its gamma, so the values as they are may be used instead.

    Returns:
        `(h, w)`, or `(B, 1, h, w)` for a batch, as `deblur` takes it: a tensor for a tensor, else an array.
    """
    data = as_real_tensor(b, "the image")
    kernels = [
        find_blur(one, shape=shape, region=region, size=size, gamma=gamma).kernel for one in as_batch(data)
    ]
    result = stacked(kernels) if data.ndim == 4 else kernels[0]
    return result if isinstance(b, Tensor) else result.numpy()


def find_blur(
    b: Any,
    *,
    shape: str | None = None,
    region: Sequence[int] | None = None,
    size: int | None = None,
    gamma: float = 1.0,
    partial: bool = False,
) -> FoundBlur:
    """As `estimate_kernel`, for one picture: the kernel with its kind, its numbers and a confidence.

    With `partial`, the blur may be that of a part of the picture. `blurred_area` then tells which part.
    """
    if shape is not None:
        require_choice("shape", shape, (*FAMILIES, "free"))
    if size is not None and not (isinstance(size, Integral) and size >= 3):
        raise ValueError(f"size must be a whole number of at least 3, not {size!r}")
    if not 0 < gamma < math.inf:
        raise ValueError(f"gamma must be positive and finite, not {gamma}")
    picture = cut_region(one_picture(b, "find_blur"), region)
    with torch.no_grad(), full_precision(picture.device), full_precision(torch.device("cpu")):
        found = _find(picture, shape, size, gamma, partial)
    guess = found.guess and replace(found.guess, kernel=found.guess.kernel.to(picture))
    return replace(found, kernel=found.kernel.to(picture), guess=guess)


def largest_size(side: int, size: int | None = None) -> int:
    """The largest side of a kernel for a picture whose shorter side is `side`."""
    return odd(min(LARGEST_SIZE, side * 3 // 10) if size is None else min(size, side // 2))


def _find(picture: Tensor, shape: str | None, size: int | None, gamma: float, partial: bool) -> FoundBlur:
    side = min(picture.shape[1:])
    if side < SMALLEST_PICTURE:
        return FoundBlur(
            identity(), "none", reason=f"the picture or region is under {SMALLEST_PICTURE} pixels a side"
        )
    values = grey(picture, keep_black=gamma != 1)
    if sum(int((values.diff(dim=axis).abs_() > 0).count_nonzero()) for axis in (0, 1)) < LEAST_EDGES:
        return FoundBlur(identity(), "none", reason="the picture has too little detail")
    largest = largest_size(side, size)
    values = values[inside_frame(values, max(SMALLEST_PICTURE, 2 * largest))]

    def search(part: Tensor) -> FoundBlur:
        found = judged(candidates(part, gamma, shape, largest), shape)
        if shape or found.kind == "none" or found.confidence > SURE:
            return found
        if blurred_area(values, found.kernel).mean() > (LEAST_PART if partial else LEAST_WHOLE):
            return found
        return FoundBlur(identity(), "none", {}, PARTLY_SHARP, confidence=1 - found.confidence, guess=found)

    found = search(values)
    if partial and is_slight(found.kernel) and (soft := soft_part(values)) is not None:
        second = search(soft)
        if second.confidence > SURE_OF_A_PART and spread(second.kernel) > LEAST_SPREAD_OF_A_PART:
            return second
    if found.is_sharp and largest < largest_size(side):
        return replace(found, reason=f"only blurs of up to {largest} pixels were tried")
    return found
