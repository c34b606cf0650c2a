"""The CPU kernels with backward passes, for training: the FFT, and the regulariser's dual step."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..autodiff import linear
from ..internals import is_batched
from ..operators.fourier import Fourier
from ..points import Point, per_sample
from ..regularizers.tv import Variation
from ..solvers.splitting import PrimalDual
from . import cpu
from .cpu.fft import PanelFourier
from .cpu.reverse import reverse_regularizer
from .duals import FusedDuals


def recorded_fourier(grid: Sequence[int], like: Tensor) -> Fourier:
    return (RecordedFourier if PanelFourier.suits(grid) else Fourier)(grid, like)


class RecordedFourier(PanelFourier):
    """Each direction is the other's adjoint, up to a weight on each frequency."""

    def forward(self, x: Tensor) -> Tensor:
        size = x.shape[2:]
        return linear(super().forward, lambda g: self.inverse(_single(g) * self._weights[1], size), x)

    def inverse(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        transform = partial(super().inverse, size=size)
        return linear(transform, lambda g: self.forward(_single(g)).mul_(self._weights[0]), spectrum)

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        weights = self.weights().to(self.dtype.to_complex())
        return weights, 1 / weights


@dataclass(frozen=True, kw_only=True)
class RecordedSplitting(PrimalDual):
    """`images` is `operator` without the differences of the first dual block, which `ascend` takes itself."""

    images: Callable[[Tensor], Point]
    ascend: Callable[[Tensor, Tensor], Tensor]

    def complete(self, z: Point, w_dual: Point, x_next: Tensor) -> Point:
        assert not w_dual
        x, *others = self.images(z[0].lerp(x_next, 2.0))
        blocks: Iterable[Any] = zip(self.prox_f[1:], self.sigma[1:], z[2:], others, strict=True)
        rest = (prox(torch.addcmul(y, sigma, change), sigma) for prox, sigma, y, change in blocks)
        return x_next, self.ascend(z[1], x), *rest


class RecordedAscent(FusedDuals):
    """The regulariser's dual prox at `y + sigma D x`, for an `x` like `image` and one `sigma` per sample."""

    def __init__(self, regularizer: Variation, sigma: Tensor, image: Tensor) -> None:
        # The infimal convolution's prox is the projection onto a larger ball, shrunk.
        softness = regularizer.softness
        self._shrink = None if softness is None else 1 + per_sample(sigma, softness) * softness
        radius = regularizer.mu if self._shrink is None else regularizer.mu * self._shrink
        self._term, self._sigma, self._radius = replace(regularizer, softness=None), sigma, radius
        super().__init__(cpu, replace(self._term, mu=radius.detach()), regularizer.zero_dual(image))
        self.steps[:, 0], self.steps[:, 3] = sigma.detach(), 1

    def __call__(self, y: Tensor, x: Tensor) -> Tensor:
        projected = _Ascent.apply(self, y, x, self._sigma, self._radius)
        return (
            projected
            if self._shrink is None
            else (projected.unflatten(1, (-1, self._group)) / self._shrink[:, :, None, None]).flatten(1, 2)
        )

    def plain(self, y: Tensor, x: Tensor, sigma: Tensor, radius: Tensor) -> Tensor:
        return replace(self._term, mu=radius).conjugate_prox(
            y + per_sample(sigma, y) * self._term.gradient(x), 0.0
        )

    def forward(self, y: Tensor, x: Tensor) -> Tensor:
        y = y.clone(memory_format=torch.contiguous_format)
        self._bind_regularizer(y, y, _whole_rows(x), False)()
        return y

    def backward(self, g: Tensor, y: Tensor, x: Tensor) -> Point:
        to_y = y.new_empty(y.shape)
        to_radius = y.new_empty((len(y), y.shape[1] // self._group, *self.size))
        to_sigma = y.new_empty(to_radius.numel() // self.size[-1])
        inputs = *(self._directions(_whole_rows(t)) for t in (g, y)), self._volume(_whole_rows(x))
        outputs = self._directions(to_y), self._volume(to_radius), to_sigma
        options = self.steps, self._weights, self._group, self._circular
        reverse_regularizer(*inputs, self._spread(self.mu), *outputs, *options)()
        to_x = self._term.gradient.adjoint(to_y).mul_(per_sample(self.steps[:, 0], x))
        return to_y, to_x, to_sigma.view(len(y), -1).sum(1), to_radius


class _Ascent(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ascent: RecordedAscent, *inputs: Tensor) -> Tensor:
        ctx.ascent = ascent
        ctx.save_for_backward(*inputs)
        return ascent.forward(*inputs[:2])

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled():  # for second derivatives
            return None, *torch.func.vjp(ctx.ascent.plain, *inputs)[1](g)
        return None, *ctx.ascent.backward(g, *inputs[:2])


def _whole_rows(x: Tensor) -> Tensor:
    return x if x.stride(-1) == 1 else x.contiguous()


def _single(g: Tensor) -> Tensor:
    if is_batched(g):
        raise RuntimeError("the fused backward takes one gradient at a time: use torch.func, or fused=False")
    return g
