"""A kernel with an account of where it came from."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...io import Picture
from ..values import as_json

UNEQUAL_KERNELS = "kernels for single channels must be grey, and either all 2-D or all 3-D"


@dataclass(frozen=True)
class Psf:
    """A picture's kernel. Two are equal if their weights, sources, descriptions and facts are."""

    picture: Picture = field(compare=False, repr=False)
    checksum: str
    source: str
    """One of "given", "picture", "beads", "stars" and "optics"."""
    description: str
    """Words for the closing line. A kernel that is used as it was given has none."""
    facts: dict[str, Any] = field(hash=False)
    """The kernel's entries in the report, such as its `kind` and `confidence`."""
    unchanged: tuple[int, ...]
    """The channels that have no blur to remove."""
    recipe: dict[str, Any] | None = field(default=None, compare=False, repr=False)
    """The options and the picture's outline that build it again, if no pixels went into it."""
    guess: "Psf | None" = field(default=None, compare=False, repr=False)
    """If no blur was found, the best kernel that was refused."""

    @classmethod
    def of(
        cls,
        kernel: Picture,
        source: str,
        description: str = "",
        facts: dict[str, Any] | None = None,
        unchanged: tuple[int, ...] = (),
    ) -> "Psf":
        kernel.pixels.setflags(write=False)
        digest = hashlib.sha256(f"{kernel.axes} {kernel.pixels.shape}".encode())
        digest.update(kernel.pixels.astype("<f8").tobytes())
        return cls(kernel, digest.hexdigest()[:16], source, description, as_json(facts or {}), unchanged)

    @property
    def is_none(self) -> bool:
        """Whether no blur was found, so that the picture stays as it is."""
        return self.facts.get("kind") == "none"

    @property
    def shape(self) -> list[int]:
        lengths = zip(self.picture.axes, self.picture.pixels.shape, strict=True)
        return [n for axis, n in lengths if axis != "S"][-3:]

    def summary(self) -> dict[str, Any]:
        return {"source": self.source, "description": self.description, "shape": self.shape, **self.facts}


def by_channel(kernels: list[np.ndarray]) -> Picture:
    """One kernel for all channels, or one for each on a common canvas."""
    if len({kernel.ndim for kernel in kernels}) > 1:
        raise ValueError(UNEQUAL_KERNELS)
    size = np.max([kernel.shape for kernel in kernels], axis=0)
    axes, padded = "ZYX"[-len(size) :], []
    for kernel in kernels:
        before = size // 2 - np.array(kernel.shape) // 2
        widths = list(zip(before, size - kernel.shape - before, strict=True))
        padded.append(np.pad(kernel.astype(np.float64), widths))
    return Picture(np.stack(padded), "S" + axes) if len(kernels) > 1 else Picture(padded[0], axes)
