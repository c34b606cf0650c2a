"""The kernels that might have blurred a picture, "no blur" included, each with the evidence for it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .canvas import Canvas
from .cartoon import ink_sign
from .families import FAMILIES
from .found import FoundBlur
from .holes import filled
from .network import Assessment, trained_network
from .polish import polished
from .pyramid import Pyramid
from .search import MOST_PIXELS, has_collapsed, rough_kernels
from .spectrum import Spectrum
from .taps import identity, is_slight, odd, rescaled, similarity, spread, stacked, with_room
from .whittle import Fit

JUDGED_SPREAD, JUDGED_PIXELS = 7.0, 2**16
"""The network assesses kernels at a scale where their standard deviation is at most this."""
MOST_HARM, MOST_HIDDEN = 1.0, 0.6
GAMMA_MARGIN = 1.2
"""How many times as much a kernel must gain under a gamma as on the stored picture."""


class Candidate(NamedTuple):
    found: FoundBlur
    source: str
    """One of "none", the families, "network", "cartoon" and "polished"."""
    evidence: dict[str, float]


def candidates(picture: Tensor, gamma: float, shape: str | None, size: int) -> list[Candidate]:
    """For a grey picture: no blur first, then those of `shape`, or of every shape. None passes `size`."""
    pyramid = Pyramid(picture)
    ink = ink_sign(filled(pyramid.tiles(0, 128, MOST_PIXELS)))
    rough = rough_kernels(pyramid, size, ink)
    extent, scale = max(max(k.shape) for k in rough), min(JUDGED_SPREAD / max(1, *map(spread, rough)), 1)
    tiles = pyramid.tiles(0, max(extent, 56), MOST_PIXELS if extent > 48 else MOST_PIXELS // 2)
    fitting = _where_they_fit(tiles, rough, scale)
    # In linear light the highlights dominate, and cameras bend those most. So a gamma is tried half way.
    views = [_View(fitting, power, rough) for power in sorted({1.0, gamma**0.5})]
    view = max(views, key=lambda view: view.gain(view.best) / (1 if view.gamma == 1 else GAMMA_MARGIN))

    found = {"none": FoundBlur(identity(), "none")}
    for name, find in FAMILIES.items():
        if shape in (None, name):
            found[name] = find(view.spectrum, rough[0], view.best, min(size, odd(2 * extent + 13)))
    # Polishing a dot would only fit the marks of a scanner or of resizing.
    is_sound = not (is_slight(rough[1]) or has_collapsed(rough[1], rough[0]))
    start = rough[is_sound and (ink < 0 or view.best is view.fits[1])]
    if shape in (None, "free"):
        exact = with_room(polished(view.canvas, with_room(start, 3, size), view.best.grain), 0, size)
        found |= {"network": _free(rough[0]), "cartoon": _free(rough[1]), "polished": _free(exact)}

    kernels = [one.kernel for one in found.values()]
    some = tiles[: max(round(JUDGED_PIXELS / scale**2 / tiles[0].numel()), 1)]
    seen, fits = _assessed(some, kernels, scale), view.spectrum.fits(kernels)
    scores = torch.stack([seen.error, seen.distance, seen.harm.mean((1, 2, 3))], 1)
    verdicts = (scores * (ink >= 0)).tolist()  # On small print the network prefers its own wrong kernels.
    picture_evidence, result = {"edgeless": _edgeless(pyramid), "periodic": view.spectrum.peak_share()}, []
    for (source, one), fit, verdict in zip(found.items(), fits, verdicts, strict=True):
        evidence = dict(zip(("error", "distance", "harm"), verdict, strict=True)) | picture_evidence
        evidence["spectrum"] = math.asinh(view.gain(fit) / 0.02)
        evidence["lead"] = math.tanh((view.gain(fit) - view.gain(view.best)) / 0.05)
        evidence["area"] = math.log1p(-math.log(float(one.kernel.square().sum())))
        taps = int(one.kernel.count_nonzero()) / int(
            (start if source == "polished" else rough[0]).count_nonzero()
        )
        evidence["page"] = (ink < 0) * max(evidence["spectrum"], 0)
        evidence["haze"] = math.log(max(taps, 0.7)) if one.kind == "free" else 0.0
        for name, other in zip(("unlike_network", "unlike_cartoon"), rough, strict=True):
            evidence[name] = math.log(1.03 - similarity(one.kernel, other))
        result.append(Candidate(replace(one, gamma=view.gamma), source, evidence))
    return result


class _View:
    """The tiles under one gamma, and how well no blur and the rough kernels explain their spectrum."""

    def __init__(self, tiles: Tensor, gamma: float, rough: list[Tensor]) -> None:
        self.gamma, self.canvas = gamma, Canvas(tiles**gamma, max(max(k.shape) for k in rough) + 6)
        self.spectrum = Spectrum(self.canvas)
        self.sharp, *self.fits = self.spectrum.fits([identity(), *rough])
        self.best = min(self.fits, key=lambda fit: float(fit.cost))

    def gain(self, fit: Fit) -> float:
        """Over no blur, for each frequency that stands above the noise."""
        return float((self.sharp.cost - fit.cost) / self.best.clear.clamp_min(1e-3))


def _assessed(tiles: Tensor, kernels: list[Tensor], scale: float) -> Assessment:
    size = [max(round(n * scale), 1) for n in tiles.shape[1:]]
    small = interpolate(filled(tiles)[None], size, mode="bicubic", antialias=True).clamp(0, 1)
    stack = stacked([rescaled(kernel, scale) for kernel in kernels], 2).to(tiles)
    return trained_network(tiles.device).assess(small.expand(len(stack), -1, -1, -1), stack)


def _where_they_fit(tiles: Tensor, kernels: list[Tensor], scale: float) -> Tensor:
    """The tiles with NaN where every kernel does harm: at clipped lamps, captions and sharp parts."""
    harm = avg_pool2d(_assessed(tiles, kernels, scale).harm.amin(0), 3, 1, 1, count_include_pad=False)
    wrong = interpolate(harm[None], tiles.shape[1:], mode="bilinear")[0] > MOST_HARM
    return tiles.masked_fill(wrong, math.nan) if wrong.float().mean() < MOST_HIDDEN else tiles


def _edgeless(pyramid: Pyramid) -> float:
    """1 if the gradients are Gaussian, as those of clouds are. Those look exactly like blurred noise."""
    x = filled(pyramid.tiles(2, 1, JUDGED_PIXELS))
    slopes = torch.cat([(d - d.mean()).flatten() for d in (x.diff(dim=1), x.diff(dim=2))])
    kurtosis = float(slopes.pow(4).mean() / slopes.square().mean().square().clamp_min(1e-30))
    return min(max(4 - kurtosis, 0), 1)


def _free(kernel: Tensor) -> FoundBlur:
    places = kernel.nonzero()
    height, width = (places.amax(0) - places.amin(0) + 1).tolist()
    return FoundBlur(kernel, "free", {"width": width, "height": height})
