"""Plug and play: a denoiser in place of a prox."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..operators.fourier import Fourier
from ..points import Scalar
from .base import ProxTerm, Regularizer
from .terms import Setting, Term


class Denoiser(Regularizer):
    """Plug and play. `f(x, sigma)` removes Gaussian noise of standard deviation `sigma` from a batch `x`.

    Both are in the caller's units, and `sigma` is a tensor of shape `(B, 1, 1, ...)`. mu stands for the
    data's noise level. `f` is called once an iteration, with a `sigma` that is the further above mu the more
    the operator loses. If `f` is the prox of `sigma^2 R`, the regulariser is `mu^2 R`. Otherwise there is no
    objective, and no promise that the iterates settle.
    """

    mu_is_noise_level = True

    def __init__(self, f: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(f):
            raise TypeError(f"the denoiser must be callable, not {type(f).__name__}")
        self.f = f

    def prox(self, p: Tensor, step: Tensor) -> Tensor:
        return self.f(p, (step + 1e-36).sqrt())

    def term(self, setting: Setting) -> Term:
        return _Plugged(mu=setting.mu, maps=self.maps_for(setting), prior=self, setting=setting)


@dataclass(frozen=True, kw_only=True)
class _Plugged(ProxTerm):
    @property
    def fixed_step(self) -> Scalar:
        return self.setting.curvature * (self.setting.noise_gain() + 1e-4) ** 0.75

    def norm_bound(self, like: Tensor) -> Scalar:
        return 1.0

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return like.new_ones((1,) * like.ndim)

    def density(self, symbol: Tensor, fourier: Fourier) -> Scalar:
        return 1.0
