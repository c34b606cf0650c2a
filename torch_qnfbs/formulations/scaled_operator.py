"""A problem's operator as the solver sees it."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..core.tensor_tuples import Scalar, per_sample, sample_mean, sample_sum
from ..operators import Blur, LinearOperator
from ..operators.convolution import Convolution
from ..operators.fourier import Fourier, PairFourier, Transform, fast_size
from ..operators.maps import Map, Maps, Symbol
from ..operators.padding import pad
from ..operators.pairs import from_pairs, to_pairs

UNKNOWN_SHARPNESS = 0.05

T = TypeVar("T")


class ScaledOperator:
    """An operator over its `unit`, between real tensors, for images like `like`. It finds each fact once.

    Args:
        convolution: The operator's form as one, without sampling, if it has one.
        sampled: Whether that form had a sampling, which is now part of the data term.
        complex_sides: Whether its images and its data are complex.
        probed: Whether to ask any other operator for its symbol. If not, `unit` must bound its norm.
    """

    is_reused = False
    """Whether it serves several solves or priors on one batch, so that its periodic form is kept."""

    def __init__(
        self,
        operator: LinearOperator,
        convolution: Convolution | None,
        unit: Tensor,
        like: Tensor,
        complex_sides: tuple[bool, bool] = (False, False),
        probed: bool = True,
        sampled: bool = False,
    ) -> None:
        self.sampled = sampled
        self.operator, self.unit, self.like = operator, per_sample(unit, like), like
        self.complex_sides, self.is_complex, self.probed = complex_sides, complex_sides[0], probed
        self.convolution = convolution
        if convolution is not None:
            self.convolution = replace(
                convolution, kernel=convolution.kernel / self.unit[: convolution.kernel.shape[0]]
            )
        self._kept: dict[Hashable, Any] = {}
        self._symbol: Symbol | None = None

    def maps(self, transform: Transform = Fourier) -> Maps:
        if self.convolution is not None and self.convolution.margins:
            return self.convolution.maps(self.like, transform)
        given, unit = self._given_maps(transform), self.unit
        return Maps(lambda x: given.forward(x / unit), lambda y: given.adjoint(y) / unit)

    def normal(self) -> Map | None:
        """`L* L`, if the operator has a cheap form of it."""
        given, factor = self.operator.prepare_normal(self._callers_image()), self.unit**-2
        if given is None:
            return None
        return lambda x: factor * (to_pairs(given(from_pairs(x))) if self.is_complex else given(x))

    def fourier(self, grid: tuple[int, ...] | list[int], transform: Transform) -> Fourier:
        return (PairFourier if self.is_complex or self.operator.pairs_channels else transform)(
            grid, self.like
        )

    def symbol(self, transform: Transform = Fourier) -> Symbol:
        """The symbol of an operator that is no convolution."""
        if self._symbol is None:
            fourier = self.fourier([fast_size(n) for n in self.like.shape[2:]], Fourier)
            self._symbol = Symbol(self.like.new_ones((1,) * self.like.ndim), fourier.grid)
            if self.probed:
                given = self.operator.normal_symbol(self._given_maps(transform), self.like, fourier)
                self._symbol = given._replace(power=given.power / self.unit.square())
        return self._symbol

    def norm_bound(self) -> Tensor:
        unit = self.unit.flatten()
        bounded = not self.probed and self.convolution is None
        return (unit if bounded else self.operator.norm_bound_for(self._callers_image())) / unit

    def noise_gain(self) -> Tensor:
        """The share of white noise's power that gets through."""
        if self.convolution is not None:
            return sample_mean(self.convolution.kernel.square().flatten(2).sum(2))
        power, grid, _ = self.symbol()
        return self.fourier(grid, Fourier).mean(power)

    def sharpness(self) -> Scalar:
        """How much of an edge gets through: the energy of the kernel's differences."""
        if self.convolution is not None:
            kernel = self.convolution.kernel
            kernel = pad(kernel, [(1, 0)] * (kernel.ndim - 2), "zeros")
            shifted = torch.stack([kernel.roll(1, axis) for axis in range(2, kernel.ndim)], 1)
            return sample_sum((shifted - kernel[:, None]).square()) / kernel.shape[1] + 1e-5
        if not self.probed:
            return UNKNOWN_SHARPNESS
        power, grid, _ = self.symbol()
        fourier = self.fourier(grid, Fourier)
        return fourier.mean(power * fourier.laplacian([1.0] * len(grid))) + 1e-5

    def response_to_flat(self, levels: Tensor) -> Tensor:
        """The data that a flat image gives, in the caller's units. A convolution's is free of rounding."""
        if self.convolution is None or self.convolution.boundary == "zeros":
            return self._given_maps(Fourier).forward(levels.expand(self.like.shape).contiguous())
        kernel = self.operator.as_convolution(self.like).kernel  # type: ignore[union-attr]
        return levels * kernel.sum(tuple(range(2, kernel.ndim)), keepdim=True)

    def subset(self, chosen: Tensor) -> "ScaledOperator":
        """The operator of some samples, for a convolution."""
        assert self.convolution is not None
        kernel = self.convolution.kernel
        kernel = (kernel[chosen] if len(kernel) > 1 else kernel) * self.unit[
            chosen if len(kernel) > 1 else slice(1)
        ]
        form = replace(self.convolution, kernel=kernel)
        return ScaledOperator(Blur(kernel, form.boundary), form, self.unit[chosen], self.like[chosen])

    def _given_maps(self, transform: Transform) -> Maps:
        def prepare() -> Maps:
            return self.operator.prepare_maps(self._callers_image(), transform).real(*self.complex_sides)

        return self.keep(transform, prepare)

    def keep(self, name: Hashable, make: Callable[[], T]) -> T:
        """`make()`, once. With gradients it is made anew, as each stage may have a checkpoint of its own."""
        if self.unit.requires_grad and torch.is_grad_enabled():
            return make()
        key = name, torch.is_grad_enabled()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[no-any-return]

    def _callers_image(self) -> Tensor:
        return from_pairs(self.like) if self.is_complex else self.like
