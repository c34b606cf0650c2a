"""A kernel of any form, by the network, from coarse to fine on a pyramid."""

import math

import torch
from torch import Tensor

from .holes import filled
from .network import trained_network
from .pyramid import STEP, Pyramid
from .taps import anchored, centred, framed, identity, odd, pruned, rescaled, spread, with_room

FIRST_KERNEL, FIRST_PICTURE = 5, 28
"""The search starts on the coarsest level where the largest kernel and the picture have these sides."""
LEAST_PIXELS, MOST_PIXELS, PIXELS_PER_TAP = 2**15, 2**18, 50
"""How much of a level one round looks at."""
LEAST_ROUNDS, MOST_ROUNDS, ROUND_PIXELS = 2, 4, 2**17
"""A level gets as many rounds as look at about so many pixels together."""
TURNED_SPREADS = (2, 8)
"""Below, a kernel is nearly symmetric. Above, coarser levels have settled which way round it lies."""
WIDE_SPREAD = 6
"""The network sees too little at once to weigh the parts of a wider kernel. The coarser level does that."""
LARGEST_FRAME, LARGEST_SPREAD = 90, 24
"""Past both, a kernel is as large as any in training, and is only enlarged."""
MIRRORS = ((), (-1, -2), (-1,), (-2,))
"""The network's errors differ between mirror images, so its rounds take them in turn."""


def rough_kernels(pyramid: Pyramid, size: int) -> list[Tensor]:
    """The kernel, of at most `size` pixels a side, and the one that the finest level started from."""
    first = max(int(math.log(min(size / FIRST_KERNEL, min(pyramid.level(0).shape) / FIRST_PICTURE), STEP)), 0)
    kernel = coarse = identity()
    for level in range(first, -1, -1):
        coarse = centred(pruned(rescaled(kernel, STEP if level < first else 1), 0.02, 0.005))
        # In a tight frame, the network folds a long path's two ends into one knot.
        limit = min(odd(size / STEP**level + 6), size)
        coarse = with_room(coarse, max(4, max(coarse.shape) // 6), limit, least=15)
        side = max(coarse.shape)
        tiles = pyramid.tiles(level, side, min(max(PIXELS_PER_TAP * side**2, LEAST_PIXELS), MOST_PIXELS))
        kernel = _network_rounds(tiles, coarse, level)
    return [with_room(pruned(kernel, 0.03), 0, size), coarse]


def _network_rounds(tiles: Tensor, coarse: Tensor, level: int) -> Tensor:
    width = spread(coarse)
    if coarse.numel() > LARGEST_FRAME**2 and width > LARGEST_SPREAD:
        return coarse
    network, whole = trained_network(tiles.device), torch.stack([filled(tiles), tiles.isfinite()])[:, None]
    if TURNED_SPREADS[0] < width < TURNED_SPREADS[1]:
        coarse = _right_way_round(whole[0], coarse)
    kernel = coarse
    for turn in range(min(max(round(ROUND_PIXELS / tiles.numel()), LEAST_ROUNDS), MOST_ROUNDS)):
        axes = MIRRORS[(turn + level) % len(MIRRORS)]
        start = framed(centred(kernel), kernel.shape).clamp_min(1e-12).to(tiles)[None, None]
        pictures, known = whole.flip(axes)
        kernel = network(pictures, start.flip(axes) / start.sum(), known).kernel[0, 0].flip(axes).cpu()
    return anchored(kernel, coarse) if width > WIDE_SPREAD else kernel


def _right_way_round(tiles: Tensor, kernel: Tensor) -> Tensor:
    """Half a turn keeps a kernel's power spectrum, and no round leads from one way round to the other."""
    both = torch.stack([kernel, kernel.flip(0, 1)])[:, None]
    seen = trained_network(tiles.device).assess(tiles.expand(2, -1, -1, -1), both.to(tiles))
    return both[int(seen.distance.argmin()), 0]
