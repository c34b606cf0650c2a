"""Transfer curves: how a picture's stored values, with white at 1, stand for light."""

import math
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from ..core.tensor_tuples import Scalar, per_sample

KNEE = 0.04045
"""Below this stored value a curve goes on as its tangent, as sRGB does, so that its slope is never zero."""
NAMED = {"srgb": (2.4, 0.055), "linear": (1.0, 0.0), "auto": (2.4, 0.055)}
"""Each name's `Curve`. Where no trial solve has replaced "auto", as in the layer, it is sRGB."""


class Curve(NamedTuple):
    """Light is `(value + lift) ** power` above the knee, up to a factor and a constant that blur ignores."""

    power: Scalar
    lift: Scalar

    @property
    def is_straight(self) -> bool:
        return isinstance(self.power, float) and self.power == 1

    def decode(self, value: Tensor) -> tuple[Tensor, Scalar]:
        """The light, which is zero for a value of zero, and its derivative."""
        if self.is_straight:
            return value, 1.0
        lifted = value + self.lift
        base = lifted.clamp_min(KNEE + self.lift)  # type: ignore[arg-type]
        rate = _raise(base, self.power - 1)
        # The tangent at `base`, which is the curve itself above the knee.
        return base.lerp(lifted, self.power).mul_(rate).sub_(self._black), self.power * rate  # type: ignore[arg-type]

    def encode(self, light: Tensor) -> tuple[Tensor, Scalar]:
        """The inverse of `decode`, and its derivative."""
        if self.is_straight:
            return light, 1.0
        light = light + self._black
        above = light.clamp_min((KNEE + self.lift) ** self.power)  # type: ignore[arg-type]
        rate = _raise(above, 1 / self.power - 1)
        return above.lerp(light, 1 / self.power).mul_(rate).sub_(self.lift), rate / self.power  # type: ignore[arg-type]

    @property
    def _black(self) -> Scalar:
        """Where the tangent meets the value zero."""
        return (KNEE + self.lift) ** (self.power - 1) * (KNEE + self.lift - self.power * KNEE)


def each_gamma(gamma: Any, count: int) -> list[Any]:
    """From a name, a power, or a sequence of those with one for each sample."""
    given = list(gamma) if isinstance(gamma, list | tuple) else [gamma]
    if len(given) not in (1, count):
        raise ValueError(f"gamma must be one value or one for each of {count} samples, not {len(given)}")
    return given * (count // len(given))


def read_curve(gamma: Any, like: Tensor) -> Curve:
    pairs = [
        NAMED[one] if isinstance(one, str) else (float(one), 0.0) for one in each_gamma(gamma, len(like))
    ]
    if all(pair == pairs[0] for pair in pairs):
        return Curve(*pairs[0])
    return Curve(*(per_sample(column, like) for column in like.new_tensor(pairs).T))


def usual_power(gamma: Any) -> float:
    """The plain power that is nearest to a stated curve, or 1 if no single one is stated."""
    return float(gamma) if isinstance(gamma, Real) else 2.2 if gamma == "srgb" else 1.0


def _raise(base: Tensor, power: Scalar) -> Tensor:
    # Several times faster than `pow` on a CPU. On AMD's, `exp2` takes a third of the time of `exp`.
    return base.log().mul_(power / math.log(2)).exp2_()
