"""The kernels that might have blurred a picture, "no blur" included, each with the evidence for it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .canvas import Canvas
from .families import FAMILIES
from .found import FoundBlur
from .holes import box_mean, filled
from .network import Assessment, trained_network
from .polish import polished
from .pyramid import Pyramid
from .search import MOST_PIXELS, rough_kernels
from .spectrum import Spectrum
from .taps import identity, odd, rescaled, similarity, spread, stacked, with_room
from .whittle import Fit

SOURCES = ("none", "network", "halfway", "polished", *FAMILIES)
JUDGED_SPREAD, JUDGED_PIXELS = 5.0, 2**16
"""The network assesses kernels at a scale where their standard deviation is at most this."""
MOST_HARM, MOST_HIDDEN = 1.0, 0.6
GAMMA_MARGIN = 1.2
"""How many times as much a kernel must gain under a gamma as on the stored picture."""


class Candidate(NamedTuple):
    found: FoundBlur
    source: str
    """One of `SOURCES`."""
    evidence: dict[str, float]


def candidates(picture: Tensor, gamma: float, shape: str | None, size: int) -> list[Candidate]:
    """For a grey picture: no blur, the network's kernel, and the exact ones of `shape` or of every shape."""
    pyramid = Pyramid(picture)
    rough, coarse = rough_kernels(pyramid, size)
    extent, scale = max(rough.shape), min(JUDGED_SPREAD / max(1, spread(rough)), 1)
    tiles = pyramid.tiles(0, max(extent, 56), MOST_PIXELS if extent > 48 else MOST_PIXELS // 2)
    fitting = _where_it_fits(tiles, rough, scale)
    # In linear light the highlights dominate, and cameras bend those most. So a gamma is tried half way.
    views = [_View(fitting, power, rough) for power in sorted({1.0, gamma**0.5})]
    view = max(views, key=lambda view: view.gain(view.fit) / (1 if view.gamma == 1 else GAMMA_MARGIN))

    found = {"none": FoundBlur(identity(), "none"), "network": _free(rough)}
    if shape in (None, "free"):
        exact = polished(view.canvas, start := with_room(rough, 3, size), view.fit.grain)
        # The polish is exact where its model holds, and adds haze elsewhere. Half of it is a hedge.
        for name, kernel in (("halfway", (start + exact) / 2), ("polished", exact)):
            found[name] = _free(with_room(kernel, 0, size))
    for name, find in FAMILIES.items():
        if shape in (None, name):
            found[name] = find(view.spectrum, rough, view.fit, min(size, odd(2 * extent + 13)))

    kernels = [one.kernel for one in found.values()]
    some = tiles[: max(round(JUDGED_PIXELS / scale**2 / tiles[0].numel()), 1)]
    seen, fits = _assessed(some, kernels, scale), view.spectrum.fits(kernels)
    maps = (seen.harm.flatten(1).median(1).values, seen.sharp.sigmoid().mean((1, 2, 3)))
    verdicts = torch.stack([seen.error, seen.distance, *maps], 1).tolist()
    of_picture = {
        "edgeless": _edgeless(pyramid),
        "periodic": view.spectrum.peak_share(),
        "skew": _skew(some),
        "clear": math.log(float(view.fit.clear) + 0.01),
        "clipped": float((tiles > 0.95).float().mean().sqrt()),
    }
    result = []
    for (source, one), fit, verdict in zip(found.items(), fits, verdicts, strict=True):
        growth = float(one.kernel.count_nonzero() / rough.count_nonzero())
        evidence = dict(zip(("error", "distance", "harm", "sharp"), verdict, strict=True)) | {
            "spectrum": math.asinh(view.gain(fit) / 0.02),
            "lead": math.tanh((view.gain(fit) - view.gain(view.fit)) / 0.05),
            "area": math.log1p(-math.log(float(one.kernel.square().sum()))),
            "haze": math.log(max(growth, 0.7)) if one.kind == "free" else 0.0,
            "unlike_network": math.log(1.03 - similarity(one.kernel, rough)),
            "unlike_coarse": math.log(1.03 - similarity(one.kernel, coarse)),
        }
        result.append(Candidate(replace(one, gamma=view.gamma), source, evidence | of_picture))
    return result


class _View:
    """The tiles under one gamma, and how well no blur and the rough kernel explain their spectrum."""

    def __init__(self, tiles: Tensor, gamma: float, rough: Tensor) -> None:
        self.gamma, self.canvas = gamma, Canvas(tiles**gamma, max(rough.shape) + 6)
        self.spectrum = Spectrum(self.canvas)
        self.sharp, self.fit = self.spectrum.fits([identity(), rough])

    def gain(self, fit: Fit) -> float:
        """Over no blur, for each frequency that stands above the noise."""
        return float((self.sharp.cost - fit.cost) / self.fit.clear.clamp_min(1e-3))


def _assessed(tiles: Tensor, kernels: list[Tensor], scale: float) -> Assessment:
    size = [max(round(n * scale), 1) for n in tiles.shape[1:]]
    small = interpolate(filled(tiles)[None], size, mode="bicubic", antialias=True).clamp(0, 1)
    stack = stacked([rescaled(kernel, scale) for kernel in kernels], 2).to(tiles)
    return trained_network(tiles.device).assess(small.expand(len(stack), -1, -1, -1), stack)


def _where_it_fits(tiles: Tensor, kernel: Tensor, scale: float) -> Tensor:
    """The tiles with NaN where the kernel does harm: at clipped lamps, captions and sharp parts."""
    harm = avg_pool2d(_assessed(tiles, [kernel], scale).harm[0], 3, 1, 1, count_include_pad=False)
    wrong = interpolate(harm[None], tiles.shape[1:], mode="bilinear")[0] > MOST_HARM
    return tiles.masked_fill(wrong, math.nan) if wrong.float().mean() < MOST_HIDDEN else tiles


def _edgeless(pyramid: Pyramid) -> float:
    """1 if the gradients are Gaussian, as those of clouds are. Those look exactly like blurred noise."""
    x = filled(pyramid.tiles(2, 1, JUDGED_PIXELS))
    slopes = torch.cat([(d - d.mean()).flatten() for d in (x.diff(dim=1), x.diff(dim=2))])
    kurtosis = float(slopes.pow(4).mean() / slopes.square().mean().square().clamp_min(1e-30))
    return min(max(4 - kurtosis, 0), 1)


def _skew(tiles: Tensor) -> float:
    """That of the detail, which tells print and lamps from other scenes."""
    detail = (x := filled(tiles)) - box_mean(x, 31)
    return math.asinh(float(detail.pow(3).mean() / detail.square().mean().pow(1.5).clamp_min(1e-30)))


def _free(kernel: Tensor) -> FoundBlur:
    places = kernel.nonzero()
    height, width = (places.amax(0) - places.amin(0) + 1).tolist()
    return FoundBlur(kernel, "free", {"width": width, "height": height})
