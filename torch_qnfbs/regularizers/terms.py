"""A regulariser bound to a problem, in the problem's units. The solver knows only what is in this file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from ..core.devices import product
from ..core.tensor_tuples import Scalar, per_sample, safe_sqrt, sample_mean, sample_sum, scale
from ..operators.fourier import Fourier
from ..operators.maps import Maps
from ..operators.pairs import from_pairs, to_pairs
from ..operators.probing import chirp, estimate_norm, probe_symbol

LEAST_RATIO = 1e-6
ROUNDING = 0.02
"""The width of a corner that is rounded off for the smooth route, in units of the data's spread."""


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a regulariser is told about the problem."""

    mu: Tensor
    """It broadcasts against the image, or has one more axis after the channels, for directions."""
    guess: Tensor
    """A first image. Here, as everywhere in the solver, a complex one is pairs of real channels."""
    unit: Tensor
    """What 1 in the image stands for, in the caller's units."""
    curvature: Scalar
    """The data term's typical second derivative, for each sample: 1 for least squares."""
    noise_gain: Callable[[], Tensor]
    """Finds the share of white noise's power that reaches the data."""
    spacing: tuple[float, ...]
    circular: bool
    coupled: bool
    is_complex: bool
    softness: Tensor | None = None
    """`1 / edge_weights^2`, if the caller gave those."""
    kernel: Tensor | None = None
    """The operator's kernel, if it is a plain convolution."""
    points: Tensor | None = None
    """From calibration, for roughness: 1 for a sample of point sources, down to 0 for one of wider things."""
    edge_energy: Tensor | None = None
    """From calibration, for a part of a picture: the mean squared gradient of the whole."""
    floor: Tensor | None = None
    """From calibration, for Good's roughness: the image's lower bound in each channel."""
    step: int | None = None
    """From the layer, for a prior that differs from step to step: which one this is."""
    autocast: torch.dtype | None = None
    """From the layer: the caller's autocast, which the solver turns off and a network may turn on again."""
    frame: tuple[int, ...] | None = None
    """The size of what the caller sees of the image, if unknown borders have added a margin."""
    level_unit: Tensor | None = None
    """The unit of a mu that is a noise level, over that of TV's mu."""

    @property
    def pitch(self) -> float:
        """The distance between square pixels on which TV would charge as much for white noise."""
        return float((sum(h**-2 for h in self.spacing) / len(self.spacing)) ** -0.5)

    @property
    def group(self) -> int | None:
        """How many neighbouring channels share one length. `None` is all."""
        return None if self.coupled else 2 if self.is_complex else 1

    def to_caller(self, x: Tensor) -> Tensor:
        x = x * per_sample(self.unit, x)
        return from_pairs(x) if self.is_complex else x

    def from_caller(self, x: Tensor) -> Tensor:
        x = to_pairs(x) if self.is_complex else x
        return x / per_sample(self.unit, x)


class Estimate(Protocol):
    """What the data says about the weight. Each has one value per sample, in the problem's units."""

    @property
    def noise(self) -> Tensor:
        """The noise's standard deviation."""

    @property
    def variation_weight(self) -> Tensor:
        """The mu that suits total variation."""

    @property
    def roughness_weight(self) -> Tensor:
        """The mu that suits roughness."""

    @property
    def held_out_weight(self) -> Tensor:
        """The mu of Good's roughness that best predicts noise which the fit has not seen."""


@dataclass(frozen=True, kw_only=True)
class Term:
    mu: Tensor

    def scaled(self, factor: Scalar) -> Self:
        """This term with mu times a number, or times one for each sample."""
        return replace(self, mu=scale(factor, (self.mu,))[0])

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        """What the spectral metric must hold for this term, in the order of `fourier`'s frequencies.

        For a dual term that is a bound on `K* K`. For a smooth one it is the typical Hessian.
        """
        raise NotImplementedError

    def change_scale(self, variance: Tensor, steps: int) -> Tensor:
        """The divisor of the mean squared change over `steps` steps, in a picture with this variance.

        By default a tenth of it, so that `tol` gives about the accuracy that it gives with a dual term.
        """
        return variance / 10

    def as_dual(self) -> "DualTerm | None":
        return None

    def as_smooth(self) -> "SmoothTerm":
        raise NotImplementedError

    def needs_gradient(self) -> bool:
        """Whether a parameter may need one. A caller's function can hide some, so the default is yes."""
        return True


@dataclass(frozen=True, kw_only=True)
class SmoothTerm(Term):
    floor: Tensor | None = None
    """If there is one, the image is solved for as `floor + u^2`, and `symbol` is the Hessian in `u`."""

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value for each sample, and the gradient."""
        raise NotImplementedError

    def basis(self, like: Tensor) -> Tensor | None:
        """An orthonormal matrix whose rows mix the channels into those that `symbol` is given for."""
        return None

    def on_kernels(self, backend: Any) -> "SmoothTerm | None":
        """The same term on the backend's fused kernels, if it has some. No gradient will be asked of it."""
        return None

    def for_trial(self, image: Tensor) -> Self:
        """A term of this kind for a small image, on which the fused kernels are checked."""
        return replace(self, mu=per_sample(image.new_full((len(image),), 0.1), image))

    def as_smooth(self) -> "SmoothTerm":
        return self


@dataclass(frozen=True, kw_only=True)
class DualTerm(Term):
    """`f(K x)`, where `maps` are `K` and its adjoint, and `f` is known by its conjugate's prox.

    Its dual step follows a ratio: the size of the dual variable over that of `K x`.
    """

    maps: Maps

    @property
    def has_value(self) -> bool:
        return True

    @property
    def has_exact_gap(self) -> bool:
        """Whether `measure` knows the conjugate, so that its gap is a true bound."""
        return False

    @property
    def fixed_step(self) -> Scalar | None:
        """The dual step, if the result depends on it, so that it must not adapt."""
        return None

    def __call__(self, p: Tensor) -> Tensor:
        """`f(p)`, for each sample."""
        raise NotImplementedError

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        raise NotImplementedError

    def measure(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The value at the image `x`, and its Fenchel-Young gap with the dual variable `y`.

        By default the gap is taken at the subgradient that one more step reaches, where the conjugate is
        known.
        """
        p = self.maps.forward(x)
        sigma, value = per_sample(_size_ratio(y, p), p), self(p)
        slope = self.conjugate_prox(y + sigma * p, sigma)
        move = (y - slope) / sigma
        return value, value - self(p + move) + sample_sum(slope * move)

    def zero_dual(self, x: Tensor) -> Tensor:
        return torch.zeros_like(self.maps.forward(x))

    def feasible(self, y: Tensor) -> Tensor:
        """A dual variable from another problem, made fit to start from."""
        return y

    def norm_bound(self, like: Tensor) -> Scalar:
        return estimate_norm(self.maps, like)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return fourier.arrange(probe_symbol(self.maps, like, fourier.plain()).power)

    def density(self, symbol: Tensor, fourier: Fourier) -> Scalar:
        """The mean of the symbol, over that of the gradient's on square pixels."""
        return fourier.mean(symbol) / (2 * len(fourier.grid))

    def ratio_at(self, x: Tensor) -> Tensor:
        """The ratio to expect near a rough image."""
        p = self.maps.forward(x + 0.05 * chirp(x))
        return (2 * self(p).nan_to_num(0, 0, 0).abs() / (sample_sum(p * p) + 1e-12)).clamp_min(1e-4)

    def first_ratio(self, x: Tensor, density: Scalar) -> Tensor:
        """The ratio for the spectral metric's first steps."""
        return self.ratio_at(x)

    def seen_ratio(self, x: Tensor, y: Tensor, value: Tensor, density: Scalar) -> Tensor:
        """The ratio at an iterate."""
        return 2 * _size_ratio(y, self.maps.forward(x))

    def softened(self, sigma: Tensor) -> Tensor:
        """The step to take in place of `sigma`, which a term with a curvature of its own can shorten."""
        return sigma

    def as_dual(self) -> "DualTerm":
        return self

    def as_smooth(self) -> SmoothTerm:
        if not self.has_value:
            raise ValueError(
                "this data term needs the smooth route, which a regularizer without a value cannot take"
            )
        return Envelope(mu=self.mu, inner=self)


@dataclass(frozen=True, kw_only=True)
class Envelope(SmoothTerm):
    """Moreau's envelope of a dual term. Of a length, that is Huber's function."""

    inner: DualTerm

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        inner = replace(self.inner, mu=self.mu)
        p = inner.maps.forward(x)
        sigma = per_sample(self._stiffness(), p)
        y = inner.conjugate_prox(sigma * p, sigma)
        return inner(p - y / sigma) + 0.5 * sample_sum(y * y / sigma), inner.maps.adjoint(y)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return 0.4 * per_sample(self._stiffness(), like) * self.inner.symbol(fourier, like)

    def needs_gradient(self) -> bool:
        return self.inner.needs_gradient()

    def _stiffness(self) -> Tensor:
        return (sample_mean(self.mu) + LEAST_RATIO) / ROUNDING


def mix_channels(basis: Tensor, x: Tensor) -> Tensor:
    """`x` in the channels that are the rows of `basis`. A single channel stays as it is."""
    return x if len(basis) == 1 else product(basis, x.flatten(2)).reshape(x.shape)


def _size_ratio(y: Tensor, p: Tensor) -> Tensor:
    return safe_sqrt(sample_sum(y * y) / (sample_sum(p * p) + 1e-12)).clamp(LEAST_RATIO, 1 / LEAST_RATIO)
