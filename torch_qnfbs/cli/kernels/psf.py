"""A kernel with an account of where it came from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...io import Picture


@dataclass(frozen=True)
class Psf:
    picture: Picture
    source: str
    """One of "given", "picture", "beads", "stars" and "optics"."""
    description: str = ""
    """For the closing line. A kernel that is used as it was given needs none."""
    facts: dict[str, Any] = field(default_factory=dict)
    """For the report."""
    unchanged: tuple[int, ...] = ()
    """The channels that have no blur to remove."""

    @property
    def is_none(self) -> bool:
        """Whether no blur was found, so that the picture stays as it is."""
        return self.facts.get("kind") == "none"

    @property
    def record(self) -> dict[str, Any]:
        size = [
            n for axis, n in zip(self.picture.axes, self.picture.pixels.shape, strict=True) if axis != "S"
        ]
        return {"source": self.source, "description": self.description, "shape": size[-3:], **self.facts}


def by_channel(kernels: list[np.ndarray]) -> Picture:
    """One kernel for all channels, or one for each on a common canvas."""
    if len({kernel.ndim for kernel in kernels}) > 1:
        raise ValueError("kernels for single channels must be grey, and either all 2-D or all 3-D")
    size = np.max([kernel.shape for kernel in kernels], axis=0)
    axes, padded = "ZYX"[-len(size) :], []
    for kernel in kernels:
        before = size // 2 - np.array(kernel.shape) // 2
        padded.append(
            np.pad(np.float64(kernel), list(zip(before, size - kernel.shape - before, strict=True)))
        )
    return Picture(np.stack(padded), "S" + axes) if len(kernels) > 1 else Picture(padded[0], axes)


def times(numbers: Any, form: str = ".3g") -> str:
    return " x ".join(format(number, form) for number in numbers)
