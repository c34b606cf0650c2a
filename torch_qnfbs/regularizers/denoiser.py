"""Plug and play: a denoiser in place of a prox."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..core.checks import as_real_tensor, keep, require
from ..core.tensor_tuples import Scalar, sample_mean
from ..operators.fourier import Fourier
from ..operators.pairs import from_pairs, to_pairs
from .base import ProxTerm, Regularizer
from .terms import Setting, Term

Denoise = Callable[[Tensor, Tensor], Tensor]


class Denoiser(Regularizer):
    """Plug and play. `f(x, sigma)` removes Gaussian noise of standard deviation `sigma` from a batch `x`.

    Both are in the caller's units, and `sigma` is a tensor of shape `(B, 1, 1, ...)`. mu stands for the
    data's noise level. `f` is called once an iteration, with a `sigma` that is the further above mu the more
    the operator loses. If `f` is the prox of `sigma^2 R`, the regulariser is `mu^2 R`. Otherwise there is no
    objective, and no promise that the iterates settle.

    Args:
        f: One denoiser, or for the layer a list with one for each iteration.
        sigma: What `f` is given: one number, or for the layer one for each iteration. The data then weighs
            `(sigma / mu)^2` times as much as the denoised image. An `nn.Parameter` is learned.
        split_complex: Whether `f` gets each complex channel as two real ones.
    """

    mu_is_noise_level = True
    sigma: Tensor | None
    split_complex = False

    def __init__(
        self,
        f: Denoise | Sequence[Denoise] | nn.ModuleList,
        sigma: float | Sequence[float] | Tensor | None = None,
        *,
        split_complex: bool = False,
    ) -> None:
        super().__init__()
        each: list[Any] = list(f) if isinstance(f, Sequence | nn.ModuleList) else [f]
        if not each or not all(map(callable, each)):
            raise TypeError(f"the denoiser must be callable, or a list of callables, not {type(f).__name__}")
        if isinstance(f, Sequence):
            modules = [one for one in each if isinstance(one, nn.Module)]
            if 0 < len(modules) < len(each):
                raise TypeError("the denoisers must all be modules, or all be functions")
            f = nn.ModuleList(modules) if modules else each
        self.f, self.split_complex = f, split_complex
        if sigma is not None:
            sigma = sigma if isinstance(sigma, nn.Parameter) else as_real_tensor(sigma, "sigma")
            require(sigma, lambda s: s.isfinite() & (s > 0), "sigma must be positive and finite")
            if sigma.ndim > 1 or not sigma.numel() or len({1, len(each), sigma.numel()}) > 2:
                raise ValueError(
                    f"sigma must be one number or one for each step, but has the shape {tuple(sigma.shape)} "
                    f"beside {len(each)} denoisers"
                )
        keep(self, "sigma", sigma)

    @property
    def distinct_steps(self) -> int:
        """For how many steps it has a denoiser or a sigma of their own; 1 if all share theirs."""
        return max(len(self._each), 1 if self.sigma is None else self.sigma.numel())

    def prox(self, p: Tensor, step: Tensor) -> Tensor:
        f, sigma = self._each[-1], (step + 1e-36).sqrt()
        if not p.is_complex():
            return f(p, sigma)
        if self.split_complex:
            return from_pairs(f(to_pairs(p), sigma).to(p.real.dtype))
        try:
            return f(p, sigma)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError) as error:
            raise ValueError(
                "the denoiser failed on a complex image; with Denoiser(f, split_complex=True) it gets two "
                f"real channels. It said: {error}"
            ) from error

    def term(self, setting: Setting) -> Term:
        if self.distinct_steps > 1 and setting.step is None:
            raise ValueError("a denoiser or a sigma for each step needs the layer, which counts its steps")
        step, prior = setting.step or 0, self
        if len(self._each) > 1:
            prior = Denoiser(self._each[step], split_complex=self.split_complex)
        sigma = None if self.sigma is None else self.sigma.flatten()[step % self.sigma.numel()]
        return _Plugged(mu=setting.mu, maps=self.maps_for(setting), prior=prior, setting=setting, sigma=sigma)

    @property
    def _each(self) -> list[Denoise]:
        return list(self.f) if isinstance(self.f, list | nn.ModuleList) else [cast(Denoise, self.f)]

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle from before `sigma` existed gets its default."""
        super().__setstate__(state)
        if not hasattr(self, "sigma"):
            self.sigma = None


@dataclass(frozen=True, kw_only=True)
class _Plugged(ProxTerm):
    sigma: Tensor | None

    @property
    def fixed_step(self) -> Scalar:
        setting = self.setting
        if self.sigma is None:
            return setting.curvature * (setting.noise_gain() + 1e-4) ** 0.75
        ratio = sample_mean(setting.mu) * setting.unit.flatten() / self.sigma.to(setting.unit)
        return setting.curvature * ratio.square().clamp(1e-8, 1e8)

    def conjugate_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        if self.setting.autocast is None:
            return super().conjugate_prox(v, sigma)
        # A weight that was cast and cached without gradients would get none later.
        with torch.autocast(v.device.type, self.setting.autocast, cache_enabled=False):
            return super().conjugate_prox(v, sigma)

    def norm_bound(self, like: Tensor) -> Scalar:
        return 1.0

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        return like.new_ones((1,) * like.ndim)

    def density(self, symbol: Tensor, fourier: Fourier) -> Scalar:
        return 1.0
