"""The record of an estimate."""

from dataclasses import dataclass, field

from torch import Tensor

LOOKS_SHARP = "the picture looks sharp"
_DESCRIPTIONS = {
    "none": "no blur found: {reason}",
    "disk": "defocus, a disk of radius {radius:.1f} pixels",
    "gaussian": "a soft lens, a Gaussian of sigma {sigma:.2f} pixels",
    "motion": "straight motion of {length:.1f} pixels at {angle:.0f} degrees",
    "free": "shake or another irregular blur, {width:.0f} x {height:.0f} pixels",
}


@dataclass(frozen=True)
class FoundBlur:
    """What `find_blur` returns."""

    kernel: Tensor = field(repr=False)
    """`(h, w)` with odd sides, on the picture's device. It sums to 1, and for "none" is a single 1."""
    kind: str
    """One of "none", "disk", "gaussian", "motion" and "free"."""
    numbers: dict[str, float] = field(default_factory=dict)
    """The arguments of `disk_kernel`, `gaussian_kernel` or `motion_kernel`; or else `width` and `height`."""
    reason: str | None = None
    """Why the kind is "none"."""
    gamma: float = 1.0
    """The power of the picture that the kernel explains best: 1, or the root of the given `gamma`."""
    confidence: float = 0.0
    """The chance that the kernel is the blur or, for "none", that the picture is sharp."""
    guess: "FoundBlur | None" = None
    """For "none": the best kernel that was refused, unless the picture is blank or tiny."""

    @property
    def is_sharp(self) -> bool:
        """Whether no blur was found because there seems to be none."""
        return self.reason == LOOKS_SHARP

    @property
    def description(self) -> str:
        """One line for people."""
        return _DESCRIPTIONS[self.kind].format(reason=self.reason, **self.numbers)
