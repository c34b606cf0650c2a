"""The restoration problem, in units where the data's spread and the operator's gain are 1.

Steps and thresholds are chosen in these units, so they follow each sample's scale, and no square overflows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..checks import as_real_tensor, readable, require, require_choice
from ..functions.data import DataTerm, Gaussian, Poisson
from ..functions.projections import check_bounds, clip
from ..functions.regularizer import Regularizer
from ..operators import Blur, Gradient, LinearOperator
from ..operators.padding import crop, kernel_widths, pad
from ..points import Scalar, per_sample, sample_sum
from .guesses import fill_missing, find_edge_weights
from .maps import broadcastable, image_map, tensor_like, weight_map

Bounds = tuple[float | None, float | None]
LARGEST = 1e15


@dataclass(frozen=True)
class Units:
    """What 1 stands for in the caller's units. Each has shape `(B, 1, 1, ...)`."""

    image: Tensor
    mu: Tensor
    """Also the unit of the regulariser's dual variable."""
    operator: Tensor


@dataclass(frozen=True)
class Problem:
    """`min fidelity(L x) + regularizer(D x)` subject to `low <= x <= high`."""

    operator: LinearOperator
    fidelity: DataTerm
    gradient: Gradient
    regularizer: Regularizer
    low: Tensor | None
    high: Tensor | None
    guess: Tensor
    """A first image. It has the shape of `x`."""
    units: Units
    bounds: Bounds
    """In the caller's units."""
    cropped: bool
    """Whether the caller sees only the data's frame of `x`."""

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x / self.units.operator)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) / self.units.operator

    def clip(self, x: Tensor) -> Tensor:
        return clip(x, self.low, self.high)

    def needs_gradient(self, *others: object) -> bool:
        """Whether autograd has to record a solve that also uses these values."""
        # The guess depends on the data, the background and the operator.
        inputs = self.guess, self.regularizer.mu, self.regularizer.softness, *others
        return torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in inputs)

    def with_mu(self, mu: Tensor) -> "Problem":
        """The same problem with another weight for each sample, given in the problem's units."""
        return replace(self, regularizer=replace(self.regularizer, mu=per_sample(mu, self.guess)))

    def subset(self, chosen: Tensor) -> "Problem":
        """The problem of some samples. Its operator must be a `Blur`."""

        def pick(value: Any) -> Any:
            if isinstance(value, Blur):
                return Blur(pick(value.kernel_for(self.guess)), value.boundary)
            if is_dataclass(value) and not isinstance(value, type):
                return replace(value, **{name: pick(field) for name, field in vars(value).items()})
            return value[chosen] if isinstance(value, Tensor) and len(value) == len(chosen) else value

        return pick(self)

    def to_caller(self, x: Tensor) -> Tensor:
        """An image in the caller's units and frame."""
        if self.cropped:
            frame = self.fidelity.data.shape[2:]
            x = crop(x, frame, [(n - m) // 2 for n, m in zip(x.shape[2:], frame, strict=True)])
        # Clipped again, as the change of units rounds.
        return clip(x * self.units.image, *self.bounds)

    def from_caller(self, x0: Any) -> Tensor:
        """A caller's starting image in the problem's units and frame."""
        x0 = as_real_tensor(x0, "x0").to(self.guess)
        require(x0, torch.isfinite, "x0 has values that are not finite (NaN or infinity)")
        x0 = image_map(x0, "x0", self.guess, self.fidelity.data, self.cropped)
        return (x0 / self.units.image).expand(self.guess.shape)


def build_problem(
    b: Tensor,
    operator: LinearOperator,
    mu: Any,
    *,
    cropped: bool = False,
    bounds: Bounds | None = None,
    noise: str = "gaussian",
    gain: float = 1.0,
    background: Any = 0.0,
    mask: Any = None,
    saturation: float | None = None,
    spacing: Sequence[float] | None = None,
    couple_channels: bool = True,
    regularizer: str = "tv",
    edge_weights: Any = None,
    keep_mask: bool = False,
) -> Problem:
    """Check a batch `b` and the options of `deblur`, and scale them.

    `cropped` goes with a "valid" blur. `keep_mask` keeps a mask even if it leaves out nothing, so that the
    iterates of one sample do not depend on what the others are missing.
    """
    check_options(noise, gain, saturation, regularizer, edge_weights)
    poisson = noise == "poisson"
    bounds = read_bounds(bounds, poisson)

    if b.numel() == 0 or b.ndim < 2:
        raise ValueError(f"the image is empty or has no batch axis: its shape is {tuple(b.shape)}")
    b, mask = _split_missing(b, mask, saturation, keep_mask)
    fidelity, spread = _fidelity(b, mask, poisson, background)
    guess, norm = _guess(fidelity, operator)
    spread, norm = per_sample(spread, guess), per_sample(norm, guess)
    units = Units(image=spread / norm, mu=norm / gain if poisson else norm * spread, operator=norm)

    gradient = Gradient("circular" if _is_circular(operator) else "neumann", spacing=spacing)
    gradient.spacing_for(guess.ndim - 2)
    read_map = partial(weight_map, x=guess, b=b, cropped=cropped, coupled=couple_channels)
    mu = read_map(mu, "mu")
    require(mu, lambda m: m.isfinite() & (m >= 0), "mu must be finite and not negative")
    softness = None
    if regularizer == "infconv" and edge_weights is None:
        softness = find_edge_weights(guess) ** -2
    elif regularizer == "infconv":
        weights = read_map(edge_weights, "edge_weights")
        require(weights, lambda w: w.isfinite() & (w > 0), "edge_weights must be positive and finite")
        softness = units.mu / units.image / weights.square()
    low, high = (None if bound is None else _in_units(bound, units.image) for bound in bounds)
    penalty = Regularizer(_in_units(mu, units.mu), couple_channels, softness)
    return Problem(operator, fidelity, gradient, penalty, low, high, guess, units, bounds, cropped)


def check_options(
    noise: str, gain: float, saturation: float | None, regularizer: str, edge_weights: Any
) -> None:
    require_choice("noise", noise, ("gaussian", "poisson"))
    require_choice("regularizer", regularizer, ("tv", "infconv"))
    if not 0 < gain < math.inf:
        raise ValueError(f"gain must be positive and finite, not {gain}")
    if saturation is not None and math.isnan(saturation):
        raise ValueError("saturation must be a number, not NaN")
    if edge_weights is not None and regularizer != "infconv":
        raise ValueError("edge_weights need regularizer='infconv'")


def _in_units(value: Scalar, unit: Tensor) -> Tensor:
    """`value / unit`, with no overflow in its square or its gradient if the data is all but zero."""
    fixed = unit.detach()
    return (value / fixed).clamp(-LARGEST, LARGEST) * (fixed / unit)


def _is_circular(operator: LinearOperator) -> bool:
    return isinstance(operator, Blur) and operator.boundary == "circular"


def read_bounds(bounds: Bounds | None, poisson: bool) -> Bounds:
    try:
        low, high = (
            None if bound is None else float(bound)
            for bound in (bounds if bounds is not None else (None, None))
        )
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (low, high) of numbers or None, not {bounds!r}") from None
    if poisson and (low is None or low == -math.inf):
        low = 0.0
    check_bounds(low, high)
    return None if low == -math.inf else low, None if high == math.inf else high


def _split_missing(
    b: Tensor, mask: Any, saturation: float | None, keep_mask: bool
) -> tuple[Tensor, Tensor | None]:
    """The data with zeros where it is missing, and a mask that is 1 elsewhere, or `None` if nothing is."""
    # A sum is finite only if all its terms are, and is the cheapest way to see that.
    if mask is None and saturation is None and (not readable(b) or b.detach().sum().isfinite()):
        return b, None
    measured = b.isfinite()
    if saturation is not None:
        measured = measured & (b < saturation)
    if mask is not None:
        mask = broadcastable(as_real_tensor(mask, "mask").to(b.device), "mask", b)
        require(
            mask, lambda m: (m == 0) | (m == 1), "mask must hold only True (measured) and False (missing)"
        )
        measured = measured & (mask != 0)
    message = "the image has no measured pixels: all are masked, saturated or not finite (NaN or infinity)"
    require(measured, lambda m: m.flatten(1).any(1), message)
    if not keep_mask and readable(measured) and measured.all():
        return b, None
    return torch.where(measured, b, 0), measured.to(b.dtype)


def _fidelity(b: Tensor, mask: Tensor | None, poisson: bool, background: Any) -> tuple[DataTerm, Tensor]:
    """The data term in units of the data's spread, and that spread."""
    plain = isinstance(background, int | float) and background == 0
    if not plain:
        background = broadcastable(tensor_like(background, "background", b), "background", b)
        require(background, torch.isfinite, "background must be finite")
    if poisson:
        require(b, lambda v: v >= 0, "Poisson data must not be negative, but the image has negative pixels")
        if not plain:
            require(background, lambda v: v >= 0, "the background of Poisson data must not be negative")
    elif not plain:
        b = b - background if mask is None else (b - background) * mask
    spread = _spread(b, mask)
    unit = per_sample(spread, b)
    return Poisson(b / unit, mask, background / unit) if poisson else Gaussian(b / unit, mask), spread


def _spread(b: Tensor, mask: Tensor | None) -> Tensor:
    """Each sample's standard deviation, but at least a thousandth of its mean."""
    flat = b.reshape(b.shape[0], -1)
    # The result does not depend on `peak`, which only keeps the squares in range.
    peak = torch.maximum(flat.detach().amax(1), -flat.detach().amin(1))
    flat = flat / torch.where(peak > 0, peak, 1)[:, None]
    count = flat.shape[1] if mask is None else sample_sum(mask)
    mean = flat.sum(1) / count
    centred = flat - mean[:, None]
    if mask is not None:
        centred = centred * mask.reshape(flat.shape)
    variance = (centred * centred).sum(1) / count + (1e-3 * mean).square()
    return torch.where(peak > 0, peak * torch.where(peak > 0, variance, 1).sqrt(), 1)


def _guess(fidelity: DataTerm, operator: LinearOperator) -> tuple[Tensor, Tensor]:
    """A first image, and each sample's unit for the operator."""
    b = fidelity.data
    if isinstance(fidelity, Poisson):
        b = fidelity.masked(b - fidelity.background)
    if not isinstance(operator, Blur):
        x = operator.adjoint(b)
        if x.ndim < 3 or x.shape[0] != b.shape[0]:
            raise ValueError(f"the operator's adjoint must give images (B, C, *size), not {tuple(x.shape)}")
        norm = operator.norm_bound_for(x)
        x = x / per_sample(norm, x)
        # The multiple that fits the data best, as the norm says little about the gain on a typical image.
        prediction = fidelity.masked(operator(x / per_sample(norm, x)))
        factor = (sample_sum(prediction * b) + 1e-12) / (sample_sum(prediction * prediction) + 1e-12)
        return x * per_sample(factor, x), norm
    taps = operator.kernel_for(b).flatten(2)
    gains = taps.sum(2)
    # The sum for a blur. The floor is for kernels that sum to nothing.
    sizes = torch.maximum(gains.abs(), 0.5 * taps.abs().sum(2))
    norm = sizes.amax(1).clamp_min(1e-30)
    factor = gains / sizes.clamp_min(1e-30).square() * norm[:, None]
    x = b if fidelity.mask is None else fill_missing(b, fidelity.mask)
    if operator.boundary == "valid":
        x = pad(x, kernel_widths(operator.kernel_size), "replicate")
    return x * factor.reshape(*factor.shape, *(1,) * (b.ndim - 2)), norm.expand(b.shape[0])
