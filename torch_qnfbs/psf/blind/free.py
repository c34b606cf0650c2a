"""A kernel of any form, such as camera shake: searched for at several sizes, then polished."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .pyramid import Pyramid
from .scene import Scene
from .search import first_level, search
from .spectrum import Spectrum
from .taps import centred, pruned, with_room

SIZES = (27, 47, 85, 135)
"""A search for too large a kernel has little to go on at its first levels, so each size has its own."""
CONTEST_LEVEL = 2
LARGER_MARGIN = 0.002
"""The cost by which a larger search must beat a smaller one."""
SOFTNESS = 0.65
"""More than most scenes have, since a kernel that is too wide does far more harm than one too thin."""
POLISH_ROUNDS = 20
MOMENTUM = 0.7
TOLL = 0.06
FAINTEST = 0.012


def free_kernel(pyramid: Pyramid, size: int, ink: int) -> Tensor:
    """The kernel of at most `size` pixels a side. `ink` is the sign of a page's marks, or 0 for a scene."""
    sizes = [side for side in SIZES if side <= size] or [size]
    if size > 1.8 * sizes[-1]:
        sizes.append(size)
    rough = [search(pyramid, side, range(first_level(side), CONTEST_LEVEL - 1, -1), ink) for side in sizes]
    kernel = _best(pyramid, [centred(kernel) for kernel in rough])
    kernel = search(pyramid, size, range(CONTEST_LEVEL - 1, -1, -1), ink, kernel)
    return centred(kernel) if ink else _polished(pyramid, with_room(kernel, 4, size))


def _best(pyramid: Pyramid, kernels: list[Tensor]) -> Tensor:
    if len(kernels) == 1:
        return kernels[0]
    spectrum = Spectrum(pyramid.canvas(CONTEST_LEVEL, max(max(kernel.shape) for kernel in kernels)))
    costs = [spectrum.cost(kernel) for kernel in kernels]
    return kernels[min(range(len(costs)), key=lambda i: costs[i] + LARGER_MARGIN * i)]


def _polished(pyramid: Pyramid, kernel: Tensor) -> Tensor:
    canvas = pyramid.canvas(0, max(kernel.shape))
    scene = Scene(canvas, kernel, SOFTNESS, Spectrum(canvas).fit(kernel).grain).advance(3)
    for _ in range(POLISH_ROUNDS):
        near = max_pool2d(scene.kernel[None], 3, 1, 1)[0] > 0
        previous, kernel = (
            kernel,
            pruned(scene.advance(2).kernel_model().with_toll(TOLL).minimum(near), FAINTEST),
        )
        ahead = torch.lerp(previous, kernel, 1 + MOMENTUM).clamp_min(0)
        scene.set_kernel(ahead / ahead.sum())
    return centred(kernel)
