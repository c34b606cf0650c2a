"""Where in a picture a kernel fits, so that the parts that are sharp can stay as they are."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage, special
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ...core.checks import as_real_tensor
from ...core.devices import full_precision
from ..shapes import gaussian_kernel
from .holes import filled
from .network import CELL, trained_network
from .picture import grey, inside_frame, one_picture
from .pyramid import STEP, Pyramid
from .taps import framed, odd, rescaled, spread

SPREAD = 5.0
"""The network looks at a level where the kernel's standard deviation is at most this."""
BLOCK, MARGIN = 512, 48
MISFIT_HARM, MISFIT_CHANCE, WIDEST_GAP = 0.1, 0.15, 7
"""A part stays as it is if restoring does this harm all over it, and it has this mean chance of another blur
or none. Lamps suffer too, but their chance is lower. Gaps of under so many cells are closed."""
PROBE, LEAST_HARM, PROBED_PIXELS = 1.3, 0.25, 2**19
"""An edge is sharp if removing a Gaussian of this sigma harms it, on a level of at most this size."""
HIDDEN_SHARES = (0.05, 0.7)


@torch.no_grad()
def blurred_area(b: Tensor | ArrayLike, kernel: Tensor | ArrayLike) -> Tensor:
    """A smooth `(H, W)` map: 1 where `kernel` has blurred the picture, and 0 elsewhere and on a frame."""
    picture = one_picture(b, "blurred_area")
    taps = as_real_tensor(kernel, "the kernel").detach().float().cpu().clamp_min(0)
    if taps.ndim != 2 or not 0 < taps.sum() < math.inf:
        raise ValueError(
            f"the kernel must be (h, w), finite and with a positive sum; its shape is {tuple(taps.shape)}"
        )
    taps = framed(taps / taps.sum(), [n | 1 for n in taps.shape])
    level = max(math.ceil(math.log(spread(taps) / SPREAD + 1e-6, STEP)), 0)
    with full_precision(picture.device), full_precision(taps.device):
        values = grey(picture, keep_black=False)
        rows, columns = inside_frame(values, min(values.shape) // 2)
        inner = values[rows, columns]
        small, taps = Pyramid(inner).level(level), rescaled(taps, STEP**-level)
        harm, odds = ndimage.uniform_filter(_maps(small, taps).cpu().numpy(), (1, 3, 3))
        parts, count = ndimage.label(harm > MISFIT_HARM)
        chances = ndimage.mean(special.expit(odds), parts, np.arange(1, count + 1))
        sharp = ndimage.grey_closing(np.append(False, chances > MISFIT_CHANCE)[parts], WIDEST_GAP)
        # Ringing reaches a little past a sharp edge.
        sharp = ndimage.uniform_filter(ndimage.maximum_filter(sharp, 3).astype("float32"), 3)
        area = 1 - torch.from_numpy(sharp).to(small)[None, None]
        area = interpolate(area, scale_factor=CELL, mode="bilinear")[..., : len(small), : small.shape[1]]
        frame = columns.start, values.shape[1] - columns.stop, rows.start, len(values) - rows.stop
        return pad(interpolate(area, inner.shape, mode="bilinear"), frame)[0, 0].clamp_(0, 1)


def soft_part(picture: Tensor) -> Tensor | None:
    """A grey picture with NaN round its sharp edges, or None if that hides too little or too much."""
    small = Pyramid(picture).level(max(math.ceil(math.log2(picture.numel() / PROBED_PIXELS)), 0))
    harm = ndimage.uniform_filter(_maps(small, gaussian_kernel(PROBE).float())[0].cpu().numpy(), 3)
    sharp = ndimage.binary_closing(np.pad(harm > LEAST_HARM, 3, "edge"), iterations=3)[3:-3, 3:-3]
    sharp = ndimage.maximum_filter(sharp, 3)
    if not HIDDEN_SHARES[0] < sharp.mean() < HIDDEN_SHARES[1]:
        return None
    hidden = interpolate(torch.from_numpy(sharp).to(picture)[None, None], picture.shape)[0, 0]
    return picture.masked_fill(hidden > 0, math.nan)


def _maps(picture: Tensor, kernel: Tensor) -> Tensor:
    """The network's maps of harm and of sharpness, block by block to bound the memory."""
    network = trained_network(picture.device)

    def block(top: int, left: int) -> Tensor:
        above, before = min(top, MARGIN), min(left, MARGIN)
        part = picture[top - above : top + BLOCK + MARGIN, left - before : left + BLOCK + MARGIN]
        taps = framed(kernel, [min(n, odd(m)) for n, m in zip(kernel.shape, part.shape, strict=True)])
        seen = network.assess(filled(part[None])[None], taps.to(part)[None, None])
        maps = torch.cat([seen.harm[0], seen.sharp[0]])
        return maps[:, above // CELL :, before // CELL :][:, : BLOCK // CELL, : BLOCK // CELL]

    tops, lefts = (range(0, n, BLOCK) for n in picture.shape)
    return torch.cat([torch.cat([block(top, left) for left in lefts], 2) for top in tops], 1)
