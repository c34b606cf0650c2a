"""Choose among the candidates, "no blur" included.

The power spectrum ranks them. The winner must explain it clearly better than a sharp picture does, and must
also leave a believable scene, which the spectrum alone cannot tell.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ..shapes import gaussian_kernel
from .canvas import gradient
from .families import FAMILIES
from .found import FoundBlur
from .free import FreeKernel
from .paper import ink_sign
from .pyramid import Pyramid
from .scene import scene_costs
from .spectrum import Spectrum
from .taps import identity, spread
from .whittle import Fit

KINDS = (*FAMILIES, "free")
SHARP_SPREAD = 0.8
"""A kernel with a smaller standard deviation counts as no blur."""
LEAST_GAINS = {"gaussian": 0.011, "disk": 0.02, "motion": 0.03, "free": 0.02}
"""By how much a kind must beat "no blur", for each frequency that stands above the noise."""
LENIENCE = 0.3
"""The share of that which is asked of a kind that the caller has named, and of a bold free kernel."""
BOLD_ENERGY = 0.1
"""A kernel with a smaller sum of squares removes so much detail that a sharp picture cannot gain from it."""
FAVOURS = {"gaussian": 1.35, "disk": 1.28, "motion": 1.1, "free": 1.0}
"""Factors on the gains. A free kernel can mimic any shape, but restores worse when it does."""
TAP_COST, SHAPE_COST = 0.3, 10.0
"""What fitting gains by chance alone, summed over the picture."""
MOST_LOSS = 0.15
"""How much less believable than the picture itself the scene behind a kernel may be, for each pixel.

The kernel's sum of squares is taken off this. A spike with faint echoes fits the marks of a scanner or of
resizing, so it must make the scene clearly better.
"""
GAMMA_MARGIN = 1.2
"""How many times as much a kernel must gain under a gamma as on the stored picture."""
ZEROS_MARGIN, ZEROS_COST = 1.2, 50.0
"""How many times as much as a Gaussian a shape with zeros must gain, and how much more over the picture."""
LEAST_PIXELS = 1000
MOST_NOISE = 0.8
MOST_PEAKS = 0.75
LEAST_KURTOSIS = 3.4
"""Of the gradients. Clouds have 3, and so look exactly like noise under a Gaussian blur."""

_NOUNS = {None: "kernel", "free": "kernel", "gaussian": "Gaussian", "motion": "straight motion"}

Candidate = tuple[FoundBlur, Fit]


def choose(picture: Callable[[float], Tensor], gamma: float, shape: str | None, size: int) -> FoundBlur:
    """The blur, of at most `size` pixels a side, of the grey picture that `picture` makes for a gamma."""
    view = stored = _View(picture, 1.0, size)
    if (flaw := view.flaw()) is not None:
        return no_blur(flaw)
    shapes = view.shapes(shape)
    _, leading = min(shapes, key=lambda pair: float(pair[1].cost))
    # In linear light the highlights dominate, and cameras bend those most. The search goes only half way.
    halfway = [] if gamma == 1 else [_View(picture, gamma**0.5, size)]
    free = None
    if shape in (None, "free"):
        pyramids = [one.pyramid for one in (stored, *halfway)]
        free = FreeKernel(pyramids, size, ink_sign(view.canvas), float(leading.band))
    if gamma != 1:
        kernels = [found.kernel for found, _ in shapes] + (free.rough() if free else [])
        leader = min(kernels, key=view.spectrum.cost)
        view = _best_view(stored, [*halfway, _View(picture, gamma, size)], leader)
        shapes = shapes if view is stored else view.shapes(shape)
    candidates = [] if shape == "free" else shapes
    if free:
        found = free.finished(view.pyramid)
        candidates = [*candidates, (found, view.spectrum.fit(found.kernel))]
    return _judged(view, stored, candidates, shape)


def no_blur(reason: str) -> FoundBlur:
    return FoundBlur(identity(), "none", reason=reason)


class _View:
    """The picture under one gamma."""

    def __init__(self, picture: Callable[[float], Tensor], gamma: float, size: int) -> None:
        self.gamma, self.size, self.pyramid = gamma, size, Pyramid(picture(gamma))
        self.canvas = self.pyramid.canvas(0, size)
        self.spectrum, self.pixels = Spectrum(self.canvas), float(self.canvas.known.sum())

    @cached_property
    def sharp_cost(self) -> float:
        return min(self.spectrum.cost(kernel) for kernel in (identity(), gaussian_kernel(SHARP_SPREAD)))

    def gain(self, kernel: Tensor) -> float:
        """Over "no blur", for each frequency that stands above the noise."""
        fit = self.spectrum.fit(kernel)
        return (self.sharp_cost - float(fit.cost)) / max(float(fit.clear), 1e-3)

    def flaw(self) -> str | None:
        """Why no blur can be told from this picture."""
        if self.pixels < LEAST_PIXELS or self.canvas.start.std() < 0.1 or self.canvas.noise > MOST_NOISE:
            return "the picture has too little detail"
        if self.spectrum.peak_share() > MOST_PEAKS:
            return "the picture is a repeating pattern, which hides its blur"
        return None

    def shapes(self, shape: str | None) -> list[Candidate]:
        """The best of the named family, or else of each."""
        finders = [FAMILIES[shape]] if shape in FAMILIES else FAMILIES.values()
        return [
            (found := find(self.spectrum, self.size), self.spectrum.fit(found.kernel)) for find in finders
        ]

    def has_edges(self) -> bool:
        canvas = self.pyramid.canvas(2, 1)
        height, width = canvas.size
        slopes = gradient(canvas.start)[..., : height - 1, : width - 1].flatten(1)
        slopes = slopes - slopes.mean(1, keepdim=True)
        return bool(slopes.pow(4).mean() > LEAST_KURTOSIS * slopes.square().mean().square())


def _best_view(stored: _View, others: list[_View], kernel: Tensor) -> _View:
    """The view in which `kernel` gains most."""
    best, least = stored, GAMMA_MARGIN * stored.gain(kernel)
    for view in others if least > 0 else ():
        if (gain := view.gain(kernel)) > least:
            best, least = view, gain
    return best


def _judged(view: _View, stored: _View, candidates: list[Candidate], shape: str | None) -> FoundBlur:
    unexplained = no_blur(f"the picture is sharp, or no one {_NOUNS.get(shape, shape)} explains it")
    best = _winner(view, candidates, named=shape is not None)
    if best is None:
        last, _ = candidates[-1]
        return unexplained if shape or spread(last.kernel) > 2 else no_blur("the picture looks sharp")
    if not (shape or _shows_zeros(view, best, candidates) or view.has_edges()):
        return no_blur("the picture is smooth, but has no edges to show that it is blurred")
    with_kernel, without = scene_costs(stored.pyramid, [best.kernel, identity()])
    is_believable = with_kernel < without + MOST_LOSS - float(best.kernel.square().sum())
    return replace(best, gamma=view.gamma) if is_believable else unexplained


def _shows_zeros(view: _View, best: FoundBlur, candidates: list[Candidate]) -> bool:
    """Whether `best` is a shape whose zeros show in the spectrum, which proves it even on a bare texture."""
    gains = {found.kind: view.sharp_cost - float(fit.cost) for found, fit in candidates}
    least = ZEROS_MARGIN * max(gains["gaussian"], 0) + ZEROS_COST / view.pixels
    return best.kind != "free" and gains[best.kind] > least


def _winner(view: _View, candidates: list[Candidate], named: bool) -> FoundBlur | None:
    """The best of those that clearly beat "no blur"."""
    slight = [float(fit.cost) for found, fit in candidates if spread(found.kernel) < SHARP_SPREAD]
    sharp, best, best_score = min([view.sharp_cost, *slight]), None, 0.0
    for found, fit in candidates:
        free = found.kind == "free"
        chance = SHAPE_COST + free * TAP_COST * int(found.kernel.count_nonzero())
        gain = sharp - float(fit.cost) - chance / view.pixels
        lenient = named or (free and found.kernel.square().sum() < BOLD_ENERGY)
        least = LEAST_GAINS[found.kind] * float(fit.clear) * (LENIENCE if lenient else 1)
        if gain > least and FAVOURS[found.kind] * gain > best_score:
            best, best_score = found, FAVOURS[found.kind] * gain
    return best
