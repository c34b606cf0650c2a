"""Regularisers as users write them, in their own units."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.autodiff import gradient_of, pull_back
from ..core.tensor_tuples import Scalar, per_sample, sample_sum
from ..functions.algebra import Summand
from ..operators import LinearMap
from ..operators.fourier import Fourier
from ..operators.maps import Maps
from ..operators.pairs import from_pairs, to_pairs
from ..operators.probing import check_adjoint, impulse_spectrum
from .terms import DualTerm, Estimate, Setting, SmoothTerm, Term


class Regularizer(Summand):
    """`mu * value(operator(x))`, for a batch `x` in the caller's units.

    A subclass defines `value`, `prox` or both, and may pass a linear `operator` to this constructor. With
    `prox` it is solved by primal-dual steps. Without, `value` must be smooth, and need not be convex.
    Gradients reach its parameters. Regularisers add, and take a factor.
    """

    mu_is_noise_level = False
    """Whether mu stands for the noise's standard deviation, and not for a factor."""
    degree = 1.0
    """The power of the image's scale by which the value of its own `term` grows."""
    margins: tuple[int, int, int] | None = None
    """The most pixels `(z, y, x)` past the frame that unknown borders solve for, if not all in reach."""
    memory = 1.0
    """What a solve takes, over the usual. Tiles shrink by it."""
    ignores_offset = False
    """Whether adding a constant to a channel changes nothing, so that the solver may take one out."""

    def __init__(self, operator: Any = None) -> None:
        super().__init__()
        if isinstance(operator, tuple | list):
            operator = LinearMap(*operator)
        if not (operator is None or callable(operator)):
            raise TypeError(f"a regularizer's operator must be callable, not {type(operator).__name__}")
        self.operator = operator

    def value(self, p: Tensor) -> Tensor:
        """One value for each sample, or terms whose sum that is. Terms for each pixel allow a map of mu."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, p) or prox(self, p, step)")

    def gradient(self, p: Tensor) -> Tensor:
        """The gradient of `value`. By default autograd finds it."""
        return gradient_of(self.value, p)

    def prox(self, p: Tensor, step: Tensor) -> Tensor:
        """The `q` that minimises `step * value(q) + ||q - p||^2 / 2`. `step` broadcasts against `p`."""
        raise NotImplementedError

    def term(self, setting: Setting) -> Term:
        """The regulariser for one problem, in that problem's units."""
        if self.defines("prox"):
            return ProxTerm(mu=setting.mu, maps=self.maps_for(setting), prior=self, setting=setting)
        return GradientTerm(mu=setting.mu, prior=self, setting=setting)

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        """One mu for each sample, in the problem's units."""
        if not self.mu_is_noise_level:
            raise ValueError(f"{type(self).__name__} has no automatic weight: pass a number as mu")
        return estimate.noise

    def defines(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Regularizer, name)

    def maps_for(self, setting: Setting, operator: Any = None) -> Maps:
        """The operator on the solver's real images. One without an adjoint gets it from autograd."""
        operator = self.operator if operator is None else operator
        if operator is None:
            return Maps(torch.clone, torch.clone)

        def forward(x: Tensor) -> Tensor:
            return to_pairs(operator(from_pairs(x))) if setting.is_complex else operator(x)

        def adjoint(p: Tensor) -> Tensor:
            if not hasattr(operator, "adjoint"):
                return pull_back(forward, torch.zeros_like(setting.guess), p)
            return to_pairs(operator.adjoint(from_pairs(p))) if setting.is_complex else operator.adjoint(p)

        maps = Maps(_real(forward), adjoint)
        if not getattr(operator, "exact_adjoint", False):
            check_adjoint(maps, setting.guess, "the regularizer's")
        return maps


@dataclass(frozen=True, kw_only=True)
class ProxTerm(DualTerm):
    prior: Regularizer
    setting: Setting

    @property
    def has_value(self) -> bool:
        return self.prior.defines("value")

    def __call__(self, p: Tensor) -> Tensor:
        if not self.has_value:
            return p.new_zeros(p.shape[0])
        return _total(_weight(self), self.prior.value(self.setting.to_caller(p)), self.setting)

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        p = self.setting.to_caller(v / sigma)
        step = _against(_weight(self), p) * per_sample(self.setting.unit, p) / sigma
        nearer = self.prior.prox(p, step)
        if not isinstance(nearer, Tensor) or nearer.shape != p.shape:
            got = tuple(nearer.shape) if isinstance(nearer, Tensor) else type(nearer).__name__
            raise ValueError(
                f"the regularizer's prox or denoiser must keep the shape {tuple(p.shape)}, but gave {got}"
            )
        return v - sigma * self.setting.from_caller(nearer.to(p.dtype))


@dataclass(frozen=True, kw_only=True)
class GradientTerm(SmoothTerm):
    prior: Regularizer
    setting: Setting

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value = self._value(x)
        return value, self._gradient(x)

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        """From what a small bump does to the gradient of the first image."""
        x, bump = self.setting.guess, 0.05
        base = self._gradient(x)
        power = impulse_spectrum(
            lambda v: (self._gradient(x + bump * v) - base) / bump, like, fourier.plain()
        )
        return fourier.arrange(power)

    def _value(self, x: Tensor) -> Tensor:
        return _total(_weight(self), self.prior.value(self._argument(x)), self.setting)

    def _gradient(self, x: Tensor) -> Tensor:
        if not self.prior.defines("gradient"):
            return gradient_of(self._value, x)
        p = self._argument(x)
        slope = _against(_weight(self), p) * self.prior.gradient(p) / per_sample(self.setting.unit, p)
        return pull_back(self._argument, x, slope)

    def _argument(self, x: Tensor) -> Tensor:
        x = self.setting.to_caller(x)
        return x if self.prior.operator is None else self.prior.operator(x)


def _weight(term: "ProxTerm | GradientTerm") -> Tensor:
    """The factor on the caller's value, in the unit of the problem's dual variables."""
    if not term.prior.mu_is_noise_level:
        return term.mu
    return term.mu.square() * per_sample(term.setting.unit.flatten() * term.setting.curvature, term.mu)


def _total(weight: Tensor, values: Tensor, setting: Setting) -> Tensor:
    count = setting.unit.shape[0]
    if values.ndim == 0 and count == 1:
        values = values[None]
    if values.shape[:1] != (count,):
        raise ValueError(
            f"the regularizer's value must have {count} samples, not the shape {tuple(values.shape)}"
        )
    return sample_sum(_against(weight, values) * values) / setting.unit.flatten()


def _against(weight: Tensor, p: Tensor) -> Tensor:
    """A weight for each sample, or a map, made to broadcast against `p`."""
    if weight[0].numel() == 1:
        return per_sample(weight, p)
    if p.ndim == weight.ndim - 1 and weight.shape[1] == 1:
        weight = weight.squeeze(1)
    elif p.ndim > weight.ndim:
        weight = weight.reshape(*weight.shape[:2], *(1,) * (p.ndim - weight.ndim), *weight.shape[2:])
    require_fitting_mu(weight, p.shape)
    return weight


def require_fitting_mu(mu: Tensor, shape: Any) -> None:
    if mu.ndim != len(shape) or any(n != 1 and n != m for n, m in zip(mu.shape, shape, strict=False)):
        raise ValueError(
            f"the shape of mu, {tuple(mu.shape)}, does not match the regularizer's {tuple(shape)}"
        )


def _real(forward: Any) -> Any:
    def checked(x: Tensor) -> Tensor:
        p = forward(x)
        if p.dtype != x.dtype:
            raise ValueError(f"the regularizer's operator must keep the dtype {x.dtype}, but gave {p.dtype}")
        return p

    return checked
