"""`+` and `*` for priors. They only record the expression, which `as_regularizer` reads."""

import math
from numbers import Real

from torch import Tensor, nn

from ..core.checks import keep, require
from ..core.options import REGULARIZERS, require_choice
from ..core.tensor_tuples import Scalar


class Summand(nn.Module):
    """A module that can be added to another or to a prior's short name, and multiplied by a factor."""

    def summands(self) -> list[tuple[Scalar, "Summand | str"]]:
        """The priors in this expression, each with its factor."""
        return [(1.0, self)]

    def __add__(self, other: "Summand | str | int") -> "Summand":
        if isinstance(other, Summand | str):
            return Sum(self, other)
        # Python's `sum` starts from zero.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __radd__(self, other: str | int) -> "Summand":
        return Sum(other, self) if isinstance(other, str) else self.__add__(other)

    def __mul__(self, factor: Scalar) -> "Summand":
        return Scaled(factor, self) if isinstance(factor, Real | Tensor) else NotImplemented

    __rmul__ = __mul__


class Sum(Summand):
    """Two priors, added."""

    def __init__(self, left: Summand | str, right: Summand | str) -> None:
        super().__init__()
        for side in (left, right):
            if isinstance(side, str):
                require_choice("a prior's name", side, REGULARIZERS)
        self.left, self.right = left, right

    def summands(self) -> list[tuple[Scalar, Summand | str]]:
        sides = (self.left, self.right)
        return [
            pair for side in sides for pair in ([(1.0, side)] if isinstance(side, str) else side.summands())
        ]

    def extra_repr(self) -> str:
        return ", ".join(repr(side) for side in (self.left, self.right) if isinstance(side, str))


class Scaled(Summand):
    """A prior times a number, or one for each sample. A parameter that falls below zero counts as zero."""

    factor: Scalar

    def __init__(self, factor: Scalar, prior: Summand) -> None:
        super().__init__()
        message = "a prior's factor must be finite and not negative"
        if isinstance(factor, Tensor):
            if factor.is_complex() or any(n != 1 for n in factor.shape[1:]):
                raise ValueError(
                    "a prior's factor must be a real number or one for each sample, not "
                    f"{factor.dtype} of shape {tuple(factor.shape)}; mu may be a map"
                )
            require(factor, lambda f: f.isfinite() & (f >= 0), message)
        elif not 0 <= factor < math.inf:
            raise ValueError(f"{message}, not {factor}")
        keep(self, "factor", factor if isinstance(factor, Tensor) else float(factor))
        self.prior = prior

    def summands(self) -> list[tuple[Scalar, Summand | str]]:
        own = self.factor.flatten().clamp_min(0) if isinstance(self.factor, Tensor) else self.factor
        return [(own * factor, prior) for factor, prior in self.prior.summands()]

    def extra_repr(self) -> str:
        return "" if isinstance(self.factor, Tensor) else f"factor={self.factor:g}"
