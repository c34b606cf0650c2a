"""A kernel of any form, such as camera shake: searched for at several sizes, then polished."""

import math
from functools import partial
from statistics import fmean

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .canvas import Canvas
from .found import FoundBlur
from .pyramid import STEP, Pyramid
from .scene import Belief, Scene, scene_costs
from .search import first_level, page_cost, search
from .spectrum import Spectrum
from .taps import centred, pruned, rescaled, with_room

SIZES = (27, 47, 85, 135)
"""A search for too large a kernel has little to go on at its first levels, so each size has its own."""
CONTEST_LEVEL = 2
LARGER_MARGIN = 0.002
"""The cost by which a larger search must beat a smaller one."""
PAGE_MARGINS = {-1: -0.2, 1: 0.05}
"""The same for a page's kernel against a scene's. Light marks on a dark ground are seldom a page."""
LEAST_BAND = 0.22
"""The kernel is found at the level where the picture's detail nearly reaches this frequency."""
TRUSTING = Belief(softness=0.65, least_noise=0.03)
"""Softer than most scenes are, since a kernel that is too wide does far more harm than one too thin."""
WARY = Belief(softness=0.45, least_noise=0.2)
"""For pictures that were sharpened or shrunk. Under the other belief, their kernels grow a haze."""
MOST_GROWTH = 3
POLISH_MARGIN = 0.004
POLISH_ROUNDS = 20
MOMENTUM = 0.7
TOLL = 0.06
FAINTEST = 0.012


class FreeKernel:
    """The search for a kernel of at most `size` pixels a side.

    `pyramids` hold the picture as stored, and perhaps under a gamma. `ink` is the sign of a page's marks, or
    0. `band` is the highest frequency at which the picture has detail.
    """

    def __init__(self, pyramids: list[Pyramid], size: int, ink: int, band: float) -> None:
        # At levels that hold only noise, the kernel would fit that.
        self.level = max(int(math.log(min(LEAST_BAND / max(band, 0.01), size / SIZES[0]), STEP)), 0)
        self.size = int(size / STEP**self.level - 1) // 2 * 2 + 1
        pyramids, self.ink = [pyramid.from_level(self.level) for pyramid in pyramids], ink
        self.of_scene = _searched(pyramids, self.size, 0)
        self.of_page = _searched(pyramids[:1], self.size, ink) if ink else None

    def rough(self) -> list[Tensor]:
        return [self._full_size(kernel) for kernel in (self.of_scene, self.of_page) if kernel is not None]

    def finished(self, pyramid: Pyramid) -> FoundBlur:
        pyramid = pyramid.from_level(self.level)
        kernel = with_room(self.of_scene, 4, self.size)
        kernel = centred(_safely_polished(pyramid.canvas(0, max(kernel.shape)), kernel))
        if self.of_page is not None:
            as_scene, as_page = scene_costs(pyramid, [kernel, self.of_page])
            kernel = self.of_page if as_page + PAGE_MARGINS[self.ink] < as_scene else kernel
        kernel = self._full_size(kernel)
        places = kernel.nonzero()
        height, width = (places.amax(0) - places.amin(0) + 1).tolist()
        return FoundBlur(kernel, "free", {"width": width, "height": height})

    def _full_size(self, kernel: Tensor) -> Tensor:
        return with_room(
            rescaled(kernel, STEP**self.level), 0, int(self.size * STEP**self.level - 1) // 2 * 2 + 1
        )


def _searched(pyramids: list[Pyramid], size: int, ink: int) -> Tensor:
    """Search each pyramid at each size down to half the resolution, and go on with the best."""
    sizes = [side for side in SIZES if side <= size] or [size]
    if size > 1.8 * sizes[-1]:
        sizes.append(size)
    entries = [
        (
            search(pyramid, side, range(first_level(side), CONTEST_LEVEL - 1, -1), ink),
            pyramid,
            LARGER_MARGIN * rank,
        )
        for pyramid in pyramids
        for rank, side in enumerate(sizes)
    ]
    widest = max(max(kernel.shape) for kernel, _, _ in entries)
    canvases = [pyramid.canvas(CONTEST_LEVEL, widest) for pyramid in pyramids]
    judges = [partial(page_cost, one, ink=ink) if ink else Spectrum(one).cost for one in canvases]
    kernel, pyramid, _ = min(entries, key=lambda entry: fmean(cost(entry[0]) for cost in judges) + entry[2])
    return centred(search(pyramid, size, range(CONTEST_LEVEL - 1, -1, -1), ink, kernel))


def _safely_polished(canvas: Canvas, rough: Tensor) -> Tensor:
    """The polished kernel, unless the picture strays too far from the model that polishing rests on."""
    spectrum = Spectrum(canvas)
    fit = spectrum.fit(rough)
    most_taps = MOST_GROWTH * int(rough.count_nonzero())
    for belief in (TRUSTING, WARY):
        kernel = _polished(Scene(canvas, rough, fit.grain, belief), most_taps)
        if kernel is not None:
            return kernel if spectrum.cost(kernel) < fit.cost + POLISH_MARGIN else rough
    return rough


def _polished(scene: Scene, most_taps: int) -> Tensor | None:
    kernel = scene.advance(3).kernel
    for _ in range(POLISH_ROUNDS):
        near = max_pool2d(scene.kernel[None], 3, 1, 1)[0] > 0
        model = scene.advance(2).kernel_model().with_toll(TOLL)
        previous, kernel = kernel, pruned(model.minimum(near), FAINTEST)
        ahead = torch.lerp(previous, kernel, 1 + MOMENTUM).clamp_min(0)
        scene.set_kernel(ahead / ahead.sum())
    return kernel if kernel.count_nonzero() <= most_taps else None
