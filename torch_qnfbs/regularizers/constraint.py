"""A set that the image must lie in."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..core.tensor_tuples import Scalar, per_sample, sample_sum
from ..functions.algebra import Summand
from ..operators.fourier import Fourier
from ..operators.padding import crop, pad
from .terms import DualTerm, Setting, SmoothTerm

TYPICALLY_ACTIVE = 0.01
"""The share of a penalty's curvature that the smooth route's metric holds."""


class Constraint(Summand):
    """The image lies in a closed convex set. Neither mu nor a factor changes that.

    Args:
        projection: Gives the nearest point of the set for each sample of a batch, in the caller's units. It
            sees the image that is returned, without the margin that unknown borders add.
    """

    def __init__(self, projection: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(projection):
            raise TypeError(f"a constraint's projection must be callable, not {type(projection).__name__}")
        self.projection = projection


@dataclass(frozen=True, kw_only=True)
class Indicator(DualTerm):
    """Zero on a constraint's set. Its value is only asked for there."""

    projection: Callable[[Tensor], Tensor]
    setting: Setting

    def project(self, x: Tensor) -> Tensor:
        """The projection of an image in the caller's units, with or without its margin."""
        frame = self.setting.frame or x.shape[2:]
        widths = [((n - m) // 2, (n - m + 1) // 2) for n, m in zip(x.shape[2:], frame, strict=True)]
        seen = crop(x, frame, [before for before, _ in widths])
        # A copy, as a projection may work in place.
        nearest = self.projection(seen.clone())
        if not isinstance(nearest, Tensor) or nearest.shape != seen.shape:
            got = tuple(nearest.shape) if isinstance(nearest, Tensor) else type(nearest).__name__
            raise ValueError(
                f"a constraint's projection must keep the shape {tuple(seen.shape)}, but gave {got}"
            )
        nearest = nearest.to(x.dtype)
        return (
            nearest
            if seen.shape == x.shape
            else x - pad(seen, widths, "zeros") + pad(nearest, widths, "zeros")
        )

    def excess(self, x: Tensor) -> Tensor:
        """The way from the set to `x`, in the problem's units."""
        x = self.setting.to_caller(x)
        return self.setting.from_caller(x - self.project(x))

    def __call__(self, p: Tensor) -> Tensor:
        return p.new_zeros(p.shape[0])

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        return sigma * self.excess(v / sigma)

    def needs_gradient(self) -> bool:
        return self.excess(self.setting.guess.detach()).requires_grad

    def as_smooth(self) -> SmoothTerm:
        return _Penalty(mu=self.mu, inner=self)


@dataclass(frozen=True, kw_only=True)
class _Penalty(SmoothTerm):
    """Half the squared distance from the set, as stiff as the data term."""

    inner: Indicator

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        excess = self.inner.excess(x)
        push = self._stiffness(x) * excess
        return 0.5 * sample_sum(push * excess), push

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return TYPICALLY_ACTIVE * self._stiffness(like)

    def _stiffness(self, like: Tensor) -> Tensor:
        return per_sample(like.new_ones(like.shape[0]) * self.inner.setting.curvature, like)
