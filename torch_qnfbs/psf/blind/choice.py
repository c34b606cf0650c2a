"""Choose among the candidates, "no blur" included.

The power spectrum ranks them. The winner must explain it clearly better than a sharp picture does, and must
also leave a believable scene, which the spectrum alone cannot tell.
"""

import math

from torch import Tensor

from ..shapes import gaussian_kernel
from .canvas import Canvas, gradient
from .families import FAMILIES
from .found import FoundBlur
from .free import free_kernel
from .paper import ink_sign
from .pyramid import STEP, Pyramid
from .scene import Scene
from .spectrum import Spectrum
from .taps import centred, identity, rescaled, spread
from .whittle import Fit

KINDS = (*FAMILIES, "free")
LARGEST_SIZE = 135
SMALLEST_PICTURE = 48
SHARP_SIGMAS = (0.0, 0.8)
"""Gaussians that count as no blur."""
SHARP_SPREAD = 0.8
"""So does any kernel with a smaller standard deviation."""
LEAST_GAINS = {"gaussian": 0.011, "disk": 0.02, "motion": 0.03, "free": 0.02}
"""By how much a kind must beat "no blur", for each frequency that stands above the noise."""
NAMED_SHARE = 0.3
"""The share of that which is asked of a kind that the caller has named."""
FAVOURS = {"gaussian": 1.35, "disk": 1.28, "motion": 1.1, "free": 1.0}
"""Factors on the gains. A free kernel can mimic any shape, but restores worse when it does."""
TAP_COST, SHAPE_COST = 0.3, 10.0
"""What fitting gains by chance alone, summed over the picture."""
MOST_LOSS = 0.12
"""How much less believable than the picture itself the scene behind a kernel may be, for each pixel."""
PAGE_MARGIN = 0.05
SOFTNESS = 0.4
LEAST_BAND = 0.22
"""A free kernel is found at the level where the picture's detail nearly reaches this frequency."""
LEAST_SIZE = 25
MOST_NOISE = 0.8
MOST_PEAKS = 0.75
LEAST_KURTOSIS = 3.4
"""Of the gradients. Clouds have 3, and so look exactly like noise under a Gaussian blur."""


def choose(picture: Tensor, shape: str | None, size: int | None) -> FoundBlur:
    """The blur of a grey picture."""
    side = min(picture.shape)
    if side < SMALLEST_PICTURE:
        return _none(f"the picture is under {SMALLEST_PICTURE} pixels a side")
    size = min(LARGEST_SIZE, side * 3 // 10) if size is None else min(size, side // 2)
    size -= 1 - size % 2
    pyramid = Pyramid(picture)
    canvas = pyramid.canvas(0, size)
    if canvas.known.sum() < SMALLEST_PICTURE**2 / 2 or canvas.start.std() < 0.1 or canvas.noise > MOST_NOISE:
        return _none("the picture has too little detail")
    spectrum = Spectrum(canvas)
    if spectrum.peak_share() > MOST_PEAKS:
        return _none("the picture is a repeating pattern, which hides its blur")

    shapes = [find(spectrum, size) for kind, find in FAMILIES.items() if shape in (None, "free", kind)]
    fits = [(found, spectrum.fit(found.kernel)) for found in shapes]
    if shape in (None, "free"):
        band = float(min((fit for _, fit in fits), key=lambda fit: float(fit.cost)).band)
        free = _free(pyramid, ink_sign(canvas), size, band)
        fits = [*([] if shape else fits), (free, spectrum.fit(free.kernel))]
    ranked = _ranked(fits, spectrum, float(canvas.known.sum()), NAMED_SHARE if shape else 1.0)
    if not ranked:
        looks_blurred = shape is None and spread(free.kernel) > 3
        return _none(
            f"the picture is sharp, or its blur is not of the kind {shape!r}"
            if shape
            else "no one kernel explains the picture"
            if looks_blurred
            else "the picture is sharp"
        )
    best = ranked[0]
    if best.kind == "gaussian" and not shape and not _has_edges(pyramid, best.numbers["sigma"]):
        return _none("the picture is smooth, but has no edges to show that it is blurred")
    with_kernel, without = _scene_costs(pyramid, [best.kernel, identity()])
    return best if with_kernel < without + MOST_LOSS else _none("no one kernel explains the picture")


def _free(pyramid: Pyramid, ink: int, size: int, band: float) -> FoundBlur:
    # Where the finer levels hold only noise, a free kernel would fit that.
    level = max(int(math.log(min(LEAST_BAND / max(band, 0.01), size / LEAST_SIZE), STEP)), 0)
    if level:
        pyramid, size = Pyramid(pyramid.level(level)), int(size / STEP**level - 1) // 2 * 2 + 1
    kernel = free_kernel(pyramid, size, 0)
    if ink:
        page = free_kernel(pyramid, size, ink)
        as_scene, as_page = _scene_costs(pyramid, [kernel, page])
        kernel = page if as_page + PAGE_MARGIN < as_scene else kernel
    kernel = centred(rescaled(kernel, STEP**level))
    places = kernel.nonzero()
    height, width = (places.amax(0) - places.amin(0) + 1).tolist()
    return FoundBlur(kernel, "free", {"width": width, "height": height})


def _ranked(
    fits: list[tuple[FoundBlur, Fit]], spectrum: Spectrum, pixels: float, share: float
) -> list[FoundBlur]:
    """Those that beat "no blur" by `share` of their least gain, best first."""
    costs = [spectrum.cost(gaussian_kernel(sigma)) for sigma in SHARP_SIGMAS]
    sharp = min(costs + [float(fit.cost) for found, fit in fits if spread(found.kernel) < SHARP_SPREAD])
    scored = []
    for found, fit in fits:
        chance = TAP_COST * int(found.kernel.count_nonzero()) if found.kind == "free" else 0
        gain = sharp - float(fit.cost) - (chance + SHAPE_COST) / pixels
        if gain > share * LEAST_GAINS[found.kind] * float(fit.clear):
            scored.append((FAVOURS[found.kind] * gain, found))
    return [found for _, found in sorted(scored, key=lambda pair: -pair[0])]


def _scene_costs(pyramid: Pyramid, kernels: list[Tensor]) -> list[float]:
    canvas = pyramid.canvas(0, max(9, *(max(kernel.shape) for kernel in kernels)))
    spectrum = Spectrum(canvas)
    return [
        Scene(canvas, kernel, SOFTNESS, spectrum.fit(kernel).grain).advance(6).cost() for kernel in kernels
    ]


def _has_edges(pyramid: Pyramid, sigma: float) -> bool:
    canvas: Canvas = pyramid.canvas(2 if sigma < 3 else 4, 1)
    height, width = canvas.size
    slopes = gradient(canvas.start)[..., : height - 1, : width - 1].flatten(1)
    slopes = slopes - slopes.mean(1, keepdim=True)
    return bool(slopes.pow(4).mean() > LEAST_KURTOSIS * slopes.square().mean().square())


def _none(reason: str) -> FoundBlur:
    return FoundBlur(identity(), "none", reason=reason)
