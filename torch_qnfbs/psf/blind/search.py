"""Kernels of any form, from coarse to fine on a pyramid: one by the network, and one by cartoons.

The network seldom collapses to a dot, but draws its path too smooth. Cartoons are more exact on clean
pictures, but often go astray on the coarse levels. So half way, they may take over the network's kernel.
"""

import math

import torch
from torch import Tensor

from .canvas import Canvas
from .cartoon import cartoon_rounds
from .holes import filled
from .network import trained_network
from .pyramid import STEP, Pyramid
from .spectrum import Spectrum
from .taps import centred, framed, identity, is_slight, odd, pruned, rescaled, spread, with_room

FIRST_KERNEL, FIRST_PICTURE = 5, 28
"""The search starts on the coarsest level where the largest kernel and the picture have these sides."""
HANDOVER = 2
"""The level after which one search may go on from the other's kernel."""
LEAST_PIXELS, MOST_PIXELS, PIXELS_PER_TAP = 2**15, 2**18, 50
"""How much of a level one round looks at."""
TRAINED_FRAME, LARGEST_FRAME, LARGEST_SPREAD = 49, 64, 18
"""The network has seen no kernel beyond the first. Past both of the others, its kernel is only enlarged."""
MIRRORS = ((), (-1, -2), (-1,), (-2,))
"""The network's errors differ between mirror images, so its rounds take them in turn."""


def rough_kernels(pyramid: Pyramid, size: int, ink: int) -> list[Tensor]:
    """The network's kernel and the cartoons', of at most `size` pixels a side."""
    first = max(int(math.log(min(size / FIRST_KERNEL, min(pyramid.level(0).shape) / FIRST_PICTURE), STEP)), 0)
    learned = drawn = identity()
    for level in range(first, -1, -1):
        factor, limit = STEP if level < first else 1, min(odd(size / STEP**level + 2), size)
        learned, drawn = (_with_room_to_grow(kernel, factor, limit) for kernel in (learned, drawn))
        learned = _network_rounds(_tiles(pyramid, level, learned), learned, level)
        drawn = cartoon_rounds(_tiles(pyramid, level, drawn), drawn, level, ink)
        if level == HANDOVER:
            learned, drawn = _handed_over(pyramid, learned, drawn, ink)
    return [with_room(pruned(kernel, 0.03), 0, size) for kernel in (learned, drawn)]


def has_collapsed(kernel: Tensor, other: Tensor) -> bool:
    """Whether a kernel is a mere fragment beside the other, which is how both searches usually fail."""
    return spread(kernel) < spread(other) / 2


def _handed_over(pyramid: Pyramid, learned: Tensor, drawn: Tensor, ink: int) -> tuple[Tensor, Tensor]:
    if ink < 0:  # The spectrum misses the faint tails that print shows.
        return learned, learned if has_collapsed(drawn, learned) else drawn
    tiles = _tiles(pyramid, HANDOVER, max(drawn, learned, key=lambda kernel: max(kernel.shape)))
    first, second = Spectrum(Canvas(tiles, 1)).fits([learned, drawn])
    if first.cost <= second.cost:
        return learned, learned
    is_too_long = max(drawn.shape) > TRAINED_FRAME and has_collapsed(learned, drawn)
    return drawn if is_too_long and not is_slight(learned) else learned, drawn


def _with_room_to_grow(kernel: Tensor, factor: float, limit: int) -> Tensor:
    kernel = centred(pruned(rescaled(kernel, factor), 0.02, 0.005))
    return with_room(kernel, max(4, max(kernel.shape) // 6), limit, least=15)


def _tiles(pyramid: Pyramid, level: int, kernel: Tensor) -> Tensor:
    side = max(kernel.shape)
    return pyramid.tiles(level, side, min(max(PIXELS_PER_TAP * side**2, LEAST_PIXELS), MOST_PIXELS))


def _network_rounds(tiles: Tensor, kernel: Tensor, level: int) -> Tensor:
    if kernel.numel() > LARGEST_FRAME**2 and spread(kernel) > LARGEST_SPREAD:
        return kernel
    network, whole = trained_network(tiles.device), torch.stack([filled(tiles), tiles.isfinite()])[:, None]
    for turn in range(3 if tiles.numel() < 2**16 else 2):
        axes = MIRRORS[(turn + level) % len(MIRRORS)]
        start = framed(centred(kernel), kernel.shape).clamp_min(1e-12).to(tiles)[None, None]
        pictures, known = whole.flip(axes)
        kernel = network(pictures, start.flip(axes) / start.sum(), known).kernel[0, 0].flip(axes).cpu()
    return kernel
