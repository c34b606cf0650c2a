"""What the output's type could not hold, and whether that deserves a warning."""

from dataclasses import astuple, dataclass

import numpy as np

from ..io import Picture
from ..io.stored import is_lazy
from .excerpts import busiest_region
from .subject import has_pages

NOTABLE_COUNT = 0.25  # of the values; a black background alone undershoots a little in many pixels
NOTABLE_PEAKS = 0.1  # of the light in the pixels that were clipped
NOTABLE_LIGHT = 0.01  # of all the light
HIGHLIGHT, DAYLIGHT = 0.9, 0.15  # of white: the least peak of a photograph, and its usual least mean
REMEDY = "`dtype='float32'`, in a format such as TIFF,"


@dataclass
class Clipping:
    """Sums over a picture, in the output's values."""

    is_photograph: bool = False
    size: int = 0
    values: int = 0
    peaks: int = 0
    light: float = 0.0
    light_in_peaks: float = 0.0
    light_lost: float = 0.0

    @classmethod
    def of(cls, picture: Picture) -> "Clipping":
        """Empty sums for this picture. A photograph loses nothing when its white highlights pass white."""
        if has_pages(picture):
            return cls()
        seen = np.asarray(picture.colour[busiest_region(picture) if is_lazy(picture) else ...])
        peak = np.fmax.reduce(seen, None) / picture.scale
        # Bare grey values may as well be beads or stars, which are mostly dark and seldom saturated.
        is_bright = picture.scale > 1 and seen.mean() >= DAYLIGHT * picture.scale
        is_scene = is_bright or (seen.dtype == np.uint8 and peak == 1)
        is_shown = picture.size("S") > 2 or picture.exif or picture.transfer or is_scene
        return cls(bool(is_shown and peak >= HIGHLIGHT))

    @classmethod
    def total(cls, parts: list["Clipping"]) -> "Clipping":
        """The sum over the ranks that each wrote a part of the picture."""
        return cls(parts[0].is_photograph, *map(sum, list(zip(*map(astuple, parts), strict=True))[1:]))

    @property
    def share_lost(self) -> float:
        return self.light_lost / self.light if self.light_lost else 0.0

    def add(self, wanted: np.ndarray, stored: np.ndarray) -> None:
        self.size += wanted.size
        if stored.dtype.kind == "f" and stored.dtype.itemsize > 2:
            return
        is_half = stored.dtype.kind == "f"
        excess = wanted - (wanted.clip(-65504, 65504) if is_half else stored)
        # The solver's floats are coarser than wide integers.
        is_clipped = np.abs(excess) > np.maximum(1, 1e-6 * np.abs(wanted))
        peaks = is_clipped & (excess > 0)
        self.values += int(np.count_nonzero(is_clipped))
        self.peaks += int(np.count_nonzero(peaks))
        self.light += float(wanted.sum(dtype=np.float64, where=wanted > 0))
        self.light_in_peaks += float(wanted[peaks].sum(dtype=np.float64))
        self.light_lost += float(excess[peaks].sum(dtype=np.float64))


def clipping_warning(pictures: list[Clipping]) -> str | None:
    worst = max(pictures, key=lambda one: one.share_lost)
    of_peaks = worst.light_lost / worst.light_in_peaks if worst.light_lost else 0
    if not worst.is_photograph and (of_peaks > NOTABLE_PEAKS or worst.share_lost > NOTABLE_LIGHT):
        return (
            f"{100 * worst.share_lost:.2g}% of the light was lost: peaks pass the largest value of the "
            f"output's type, and keep only {1 - of_peaks:.0%} of their own; {REMEDY} keeps it all"
        )
    share = max((one.values - one.peaks * one.is_photograph) / max(one.size, 1) for one in pictures)
    if share > NOTABLE_COUNT:
        return f"{share:.0%} of the values were clipped; {REMEDY} keeps them"
    return None
