"""Kernels by description, such as `gaussian:2`."""

import math
import re
from dataclasses import dataclass

from .picture import Picture

# By name: how many numbers follow the colon, and how to write them.
SHAPES = {
    "gaussian": ((1, 2, 3), "gaussian:SIGMA, gaussian:Y,X or gaussian:Z,Y,X"),
    "disk": ((1,), "disk:RADIUS"),
    "motion": ((1, 2), "motion:LENGTH or motion:LENGTH,ANGLE"),
    "moffat": ((1, 2), "moffat:FWHM or moffat:FWHM,BETA"),
    "airy": ((1,), "airy:RADIUS"),
}


@dataclass(frozen=True)
class Shape:
    name: str
    numbers: tuple[float, ...]
    description: str

    @classmethod
    def parse(cls, description: str) -> "Shape":
        name, _, arguments = description.lower().partition(":")
        if name not in SHAPES:
            raise ValueError(f"unknown kernel shape {name!r}; give a file, or one of {', '.join(SHAPES)}")
        counts, usage = SHAPES[name]
        try:
            numbers = tuple(float(number) for number in re.split("[,:]", arguments))
        except ValueError:
            numbers = ()
        if len(numbers) not in counts or not all(map(math.isfinite, numbers)):
            raise ValueError(f"cannot read the kernel {description!r}; write {usage}, with finite numbers")
        return cls(name, numbers, description)

    def least_size(self) -> list[int]:
        """A bound on the kernel's size from below, at most two pixels short, without building it."""
        from ..psf import shapes

        first, *more = self.numbers
        if self.name == "gaussian":
            reaches = [shapes.GAUSSIAN_REACH * sigma for sigma in (self.numbers if more else (first, first))]
        elif self.name == "motion":
            angle = math.radians(more[0] if more else 0)
            reaches = [(first - 1) / 2 * abs(part) for part in (math.sin(angle), math.cos(angle))]
        else:
            factors = {"disk": 1, "moffat": shapes.MOFFAT_REACH, "airy": shapes.AIRY_RINGS}
            reaches = [first * factors[self.name]] * 2
        return [2 * int(min(max(reach, 0), 2**31)) + 1 for reach in reaches]

    def build(self) -> Picture:
        from ..psf import shapes

        arguments = [self.numbers] if self.name == "gaussian" and len(self.numbers) > 1 else self.numbers
        try:
            weights = getattr(shapes, f"{self.name}_kernel")(*arguments)
        except ValueError as error:
            raise ValueError(f"kernel {self.description}: {error}") from error
        return Picture(weights.numpy(), "ZYX"[-weights.ndim :])
