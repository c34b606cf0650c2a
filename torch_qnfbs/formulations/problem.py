"""The restoration problem, in units where the data's spread and the operator's gain are 1.

Steps and thresholds are chosen in these units, so they follow each sample's scale, and no square overflows.
"""

from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.options import Bounds
from ..functions.anchor import Anchor
from ..functions.fit import Fit
from ..functions.projections import clip
from ..operators.padding import crop
from ..operators.pairs import from_pairs
from ..regularizers import Regularizer
from ..regularizers.sums import within_constraints
from ..regularizers.terms import Setting, Term
from ..regularizers.tv import fusable_variation
from .maps import Frames
from .scaled_operator import ScaledOperator


@dataclass(frozen=True)
class Units:
    """What 1 stands for in the caller's units. Each has shape `(B, 1, 1, ...)`."""

    image: Tensor
    dual: Tensor
    """The unit of the regulariser's dual variable, and of the objective's gradient."""
    mu: Tensor
    offset: Tensor | None = None
    """What the image's zero stands for, in each channel."""


@dataclass(frozen=True)
class Problem:
    """`min fidelity(operator x) + regularizer(x) + anchor(x)` subject to `low <= x <= high`."""

    operator: ScaledOperator
    fidelity: Fit
    regularizer: Term
    anchor: Anchor | None
    low: Tensor | None
    high: Tensor | None
    units: Units
    frames: Frames
    bounds: Bounds
    """In the caller's units."""
    prior: Regularizer
    setting: Setting
    """What `regularizer` was made from."""

    @property
    def guess(self) -> Tensor:
        """A first image. It has the shape of `x`."""
        return self.setting.guess

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def is_smooth(self) -> bool:
        """Whether it takes the smooth route, as one of its terms offers nothing but a gradient."""
        fidelity = self.fidelity
        return self.regularizer.as_dual() is None or not (
            fidelity.has_prox or fidelity.curvature_bound is not None
        )

    @property
    def is_divisible(self) -> bool:
        """Whether `subset` works. A caller's objects may hold something for each sample."""
        known = self.operator.convolution is not None and self.fidelity.formula() is not None
        return known and fusable_variation(self.regularizer) is not None

    def clip(self, x: Tensor) -> Tensor:
        return clip(x, self.low, self.high)

    def needs_gradient(self, *others: object) -> bool:
        """Whether autograd has to record a solve that also uses these values."""
        hidden = self.regularizer.needs_gradient() or self.fidelity.needs_gradient()
        return self.inputs_need_gradient(*others) or (hidden and torch.is_grad_enabled())

    def inputs_need_gradient(self, *others: object) -> bool:
        """Whether an input needs a gradient. The regulariser's and data term's parameters do not count."""
        # The guess depends on the data, its weights, the background and the operator.
        inputs = (
            self.guess,
            self.regularizer.mu,
            *self.bounds,
            *(vars(self.anchor).values() if self.anchor else ()),
            *others,
        )
        return torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in inputs)

    def subset(self, chosen: Tensor) -> "Problem":
        """The problem of some samples."""

        def pick(value: Any) -> Any:
            if value is self.operator:
                return value.subset(chosen)
            if is_dataclass(value) and not isinstance(value, type):
                return replace(value, **{name: pick(field) for name, field in vars(value).items()})
            return value[chosen] if isinstance(value, Tensor) and len(value) == len(chosen) else value

        return pick(self)

    def seen(self, x: Tensor) -> Tensor:
        """The part of an image that the caller sees."""
        frame = self.frames.data[2:]
        if not self.frames.cropped:
            return x
        return crop(x, frame, [(n - m) // 2 for n, m in zip(x.shape[2:], frame, strict=True)])

    def to_caller(self, x: Tensor, *, whole: bool = False) -> Tensor:
        """An image in the caller's units and form, and unless `whole` in the caller's frame."""
        low, high = (
            self.seen(end.expand(x.shape)) if isinstance(end, Tensor) and not whole else end
            for end in self.bounds
        )
        x = (x if whole else self.seen(x)) * self.units.image
        x = x if self.units.offset is None else x + self.units.offset
        # Clipped again, as the change of units rounds.
        x = from_pairs(x) if self.frames.is_complex else clip(x, low, high)
        return within_constraints(self.regularizer, x, (low, high))

    def from_caller(self, x: Any, name: str = "x0") -> Tensor:
        """One of the caller's images in the problem's units, form and frame."""
        x = self.frames.read_image(x, name, self.guess)
        return (x if self.units.offset is None else x - self.units.offset) / self.units.image
