"""What a linear operator offers, and operators made from callables or from other operators."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.autodiff import pull_back
from ..core.checks import readable
from ..core.tensor_tuples import Scalar
from .convolution import Convolution
from .fourier import Fourier, Transform
from .maps import Map, Maps, Symbol
from .probing import check_adjoint, estimate_norm, find_image_shape, probe_symbol, recall


class LinearOperator(nn.Module):
    """A linear map, real or complex, that acts on each sample of a batch. `A @ B` applies `B`, then `A`.

    A subclass needs `forward`, and should define `adjoint`. The other methods make a solve faster, and each
    has a general fallback. What those find by probing is kept until the operator answers a test image
    differently.
    """

    spatial_dims: int | None = None
    """If the data is `(B, C, *size)`, the length of `size`. `reconstruct` then takes unbatched data too."""
    pairs_channels = False
    """Whether its real images stand for complex ones, as pairs of channels."""
    exact_adjoint = False
    """Whether the solver may skip its check of the adjoint."""

    @property
    def has_norm_bound(self) -> bool:
        """Whether it knows one, and need not estimate it."""
        return type(self).norm_bound is not LinearOperator.norm_bound

    def adjoint(self, y: Tensor) -> Tensor:
        """By default autograd finds it, at the cost of a forward and a backward pass."""
        return pull_back(self, y.new_zeros(find_image_shape(self, y)), y)

    def check_maps(self, maps: Maps, like: Tensor) -> None:
        """Require that it is linear and its adjoint right. `maps` and `like` are in their real form."""

        def passed() -> Tensor:
            check_adjoint(maps, like)
            return like.new_ones(())

        if not self.exact_adjoint and readable(like):
            with torch.no_grad():
                recall(self._owner, "check", maps.forward, like, passed)

    def norm_bound(self, shape: Sequence[int]) -> Scalar:
        """An upper bound on the norm for inputs of this shape: one for all samples, or one for each."""
        return estimate_norm(Maps(self, self.adjoint), torch.empty(tuple(shape)))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        """The bound for each sample of `x`, in its precision and on its device."""
        if not self.has_norm_bound:
            return recall(self._owner, "norm", self, x, lambda: estimate_norm(Maps(self, self.adjoint), x))
        bound, ones = self.norm_bound(x.shape), x.real.new_ones(x.shape[0])
        return ones * (bound.to(ones) if isinstance(bound, Tensor) else bound)

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        """The map and its adjoint for many calls on images like this one, with shared work done once."""
        if self._has_adjoint:
            return Maps(self, self.adjoint)
        return Maps(self, lambda y: pull_back(self, torch.zeros_like(like), y))

    def prepare_normal(self, like: Tensor) -> Map | None:
        """`A* A` for many calls on images like this one, if that is cheaper than one map after the other."""
        return None

    def as_convolution(self, y: Tensor) -> Convolution | None:
        """The operator as a sampled convolution, for data like `y`, if it is one."""
        return None

    def normal_symbol(self, maps: Maps, like: Tensor, fourier: Fourier) -> Symbol:
        """A Fourier multiplier that is at least `A* A`. `maps` and `like` are in their real form."""

        def probe() -> Tensor:
            return probe_symbol(maps, like, fourier).power

        return Symbol(recall(self._owner, "symbol", maps.forward, like, probe), fourier.grid)

    def with_boundary(self, boundary: str) -> "LinearOperator":
        """The same blur with another rule for what lies past the frame."""
        if getattr(self, "boundary", None) != boundary:
            raise ValueError(f"a boundary of {boundary!r} needs a blur, not a {type(self).__name__}")
        return self

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        return Composition(self, inner) if isinstance(inner, LinearOperator) else NotImplemented

    @property
    def _has_adjoint(self) -> bool:
        return "adjoint" in self.__dict__ or type(self).adjoint is not LinearOperator.adjoint

    @property
    def _owner(self) -> object:
        """The object for whose lifetime the results of probing are kept."""
        return self


class StructuredOperator(LinearOperator):
    """An operator whose abilities rest on what its `forward` does.

    A subclass with its own `forward` gets the fallbacks for all that it does not define, the adjoint
    included.
    """

    exact_adjoint = True
    _ABILITIES = (
        "exact_adjoint",
        "norm_bound",
        "norm_bound_for",
        "prepare_maps",
        "prepare_normal",
        "as_convolution",
        "normal_symbol",
        "with_boundary",
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, StructuredOperator))
        if parent is StructuredOperator or cls.forward is parent.forward:
            return
        for name in cls._ABILITIES:
            if getattr(cls, name) is getattr(parent, name):
                setattr(cls, name, getattr(LinearOperator, name))
        if cls.adjoint is parent.adjoint:

            def adjoint(self: StructuredOperator, y: Tensor) -> Tensor:
                return pull_back(self, torch.zeros_like(parent.adjoint(self, y)), y)

            cls.adjoint = adjoint  # type: ignore[method-assign, assignment]


class Composition(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.exact_adjoint = outer.exact_adjoint and inner.exact_adjoint
        self.spatial_dims = outer.spatial_dims

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        inner = self.inner.prepare_maps(like, transform)
        outer = self.outer.prepare_maps(inner.forward(like), transform)
        return Maps(lambda x: outer.forward(inner.forward(x)), lambda y: inner.adjoint(outer.adjoint(y)))


class LinearMap(LinearOperator):
    """An operator from two callables or modules, `forward` and its `adjoint`.

    `norm` is an upper bound on its norm. Without one, a solve that needs the norm estimates it by 20 power
    iterations and adds a tenth, which is nearly always enough but is not a proof.

    Without an `adjoint`, autograd finds it. That needs the `shape` of one image, `(C, *size)`, unless
    `forward` keeps the size, divides it or trims a margin.
    """

    shape: tuple[int, ...] | None = None

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        norm: float | None = None,
        *,
        shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not (callable(forward) and (adjoint is None or callable(adjoint))):
            raise TypeError("forward and adjoint must be callable")
        if norm is not None and not 0 < norm < float("inf"):
            raise ValueError(f"norm must be positive and finite, not {norm}")
        self.map, self.adjoint_map, self.norm = forward, adjoint, norm
        self.shape = None if shape is None else tuple(shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.map(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_map is not None:
            return self.adjoint_map(y)
        if self.shape is None:
            return super().adjoint(y)
        return pull_back(self, y.new_zeros((y.shape[0], *self.shape)), y)

    def norm_bound(self, shape: Sequence[int]) -> Scalar:
        return super().norm_bound(shape) if self.norm is None else self.norm

    @property
    def has_norm_bound(self) -> bool:
        return self.norm is not None

    @property
    def _has_adjoint(self) -> bool:
        return self.adjoint_map is not None or type(self).adjoint is not LinearMap.adjoint
