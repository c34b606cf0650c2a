"""Kernels of any form, from coarse to fine on a pyramid: one by the network, and one by cartoons."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .cartoon import cartoon_rounds
from .holes import filled
from .network import trained_network
from .pyramid import STEP, Pyramid
from .taps import centred, framed, identity, odd, pruned, rescaled, with_room

START, PAGE_START = (9, 44), (5, 20)
"""A search starts where the largest kernel shrinks to the first side, or else the picture to the second."""
LEAST_PIXELS, MOST_PIXELS, PIXELS_PER_TAP = 2**15, 2**18, 50
"""How much of a level one round looks at."""
LARGEST_FRAME = 100
"""The network has seen no kernel nearly this large. Beyond it, the kernel is only enlarged."""
MIRRORS = ((), (-1, -2), (-1,), (-2,))
"""The network's errors differ between mirror images, so small levels take the mean of two."""


def network_kernel(pyramid: Pyramid, size: int) -> Tensor:
    return _search(pyramid, size, START, _network_rounds)


def cartoon_kernel(pyramid: Pyramid, size: int, ink: int) -> Tensor:
    return _search(
        pyramid,
        size,
        PAGE_START if ink else START,
        lambda tiles, kernel, level: cartoon_rounds(tiles, kernel, level, ink),
    )


def _search(
    pyramid: Pyramid, size: int, start: tuple[int, int], improve: Callable[[Tensor, Tensor, int], Tensor]
) -> Tensor:
    """A kernel whose side is at most `size`. On each level its frame leaves it room to grow."""
    first = max(int(math.log(min(size / start[0], min(pyramid.level(0).shape) / start[1]), STEP)), 0)
    kernel = identity()
    for level in range(first, -1, -1):
        kernel = centred(pruned(rescaled(kernel, STEP), 0.02, 0.005) if level < first else kernel)
        room, limit = max(4, max(kernel.shape) // 6), odd(min(size / STEP**level + 4, size))
        kernel = with_room(kernel, room, limit, least=15)
        side = max(kernel.shape)
        pixels = min(max(PIXELS_PER_TAP * side**2, LEAST_PIXELS), MOST_PIXELS)
        kernel = improve(pyramid.tiles(level, side, pixels), kernel, level)
    return with_room(pruned(kernel, 0.03), 0, size)


def _network_rounds(tiles: Tensor, kernel: Tensor, level: int) -> Tensor:
    if math.prod(kernel.shape) > LARGEST_FRAME**2:
        return kernel
    rounds, copies = 3 if tiles.numel() < 2**16 else 2, 2 if tiles.numel() < 2**15 else 1
    network, whole = trained_network(tiles.device), torch.stack([filled(tiles), tiles.isfinite()])
    for turn in range(rounds):
        mirrors = [MIRRORS[(turn * copies + i + 2 * level) % len(MIRRORS)] for i in range(copies)]
        start = framed(centred(kernel), kernel.shape).clamp_min(1e-12).to(tiles)[None]
        starts = torch.stack([start.flip(axes) for axes in mirrors]) / start.sum()
        pictures, known = torch.stack([whole.flip(axes) for axes in mirrors], 1)
        kernels = network(pictures, starts, known).kernel[:, 0].cpu()
        kernel = torch.stack([one.flip(axes) for one, axes in zip(kernels, mirrors, strict=True)]).mean(0)
    return kernel
