"""Choose among the candidates, "no blur" included."""

from torch import Tensor

from ..shapes import gaussian_kernel
from .families import FAMILIES
from .found import FoundBlur
from .free import free_kernel
from .pyramid import Pyramid
from .spectrum import Spectrum
from .taps import identity, spread

KINDS = (*FAMILIES, "free")
LARGEST_SIZE = 135
SMALLEST_PICTURE = 32


def choose(picture: Tensor, white: float, shape: str | None, size: int | None) -> FoundBlur:
    if min(picture.shape) < SMALLEST_PICTURE:
        return _none(f"the picture is under {SMALLEST_PICTURE} pixels a side")
    side = min(picture.shape)
    size = min(LARGEST_SIZE, side * 3 // 10) if size is None else min(size, side // 2)
    size -= 1 - size % 2
    pyramid = Pyramid(picture, white)
    spectrum = Spectrum(pyramid.canvas(0, size))
    candidates = [find(spectrum, size) for kind, find in FAMILIES.items() if shape in (None, kind)]
    if shape in (None, "free"):
        free = free_kernel(pyramid, size)
        candidates.append(FoundBlur(free, "free", {"width": free.shape[1], "height": free.shape[0]}))
    best = min(candidates, key=lambda found: spectrum.cost(found.kernel) + 0.002 * (found.kind == "free"))
    gain = spectrum.cost(gaussian_kernel(0.8)) - spectrum.cost(best.kernel)
    if shape is None and not (gain > 0.0015 and spread(best.kernel) > 1.1):
        return _none("the picture is sharp")
    return best


def _none(reason: str) -> FoundBlur:
    return FoundBlur(identity(), "none", reason=reason)
