"""Sampling in the Fourier domain, as in MRI."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import as_tensor, concrete, keep, readable, require_finite
from ..core.tensor_tuples import outer
from .base import StructuredOperator
from .fourier import Fourier, Transform
from .maps import Map, Maps, Symbol
from .pairs import complex_dtype

CACHED_VALUES = 2**17
"""A CPU takes the coils in groups of about this many values, which stay in its cache."""


class MaskedFourier(StructuredOperator):
    """`mask * F(coils * x)`, where `F` is the centred orthonormal FFT. The data is complex.

    Args:
        mask: The factor on each frequency, with zero frequency at `size // 2`. It broadcasts against the
            data.
        coils: Sensitivities `(1 or B, N, *size)`. An image `(B, 1, *size)` then gives data `(B, N, *size)`.
        dims: How many of the last axes are transformed: by default 2, or 3 for coils with three spatial axes.
            An axis before those, as in a time series `(B, 1, T, H, W)`, may have its own mask at each index.
        real: Whether images are real, which allows `bounds`. Otherwise they are complex.
    """

    mask: Tensor
    coils: Tensor | None
    real = False

    def __init__(self, mask: Any, coils: Any = None, *, dims: int | None = None, real: bool = False) -> None:
        super().__init__()
        for name, value in (("mask", mask), ("coils", coils)):
            if value is not None:
                value = value if isinstance(value, nn.Parameter) else as_tensor(value, name)
                require_finite(value, name)
            keep(self, name, value)
        if dims is None:
            dims = 3 if self.coils is not None and self.coils.ndim == 5 and self.coils.shape[2] > 1 else 2
        if dims not in (1, 2, 3):
            raise ValueError(f"dims must be 1, 2 or 3, not {dims}")
        if self.coils is not None and self.coils.ndim < dims + 2:
            raise ValueError(f"coils must have the shape (1 or B, N, *size), not {tuple(self.coils.shape)}")
        self.dims = self.spatial_dims = dims
        self.real = real

    def forward(self, x: Tensor) -> Tensor:
        return self._maps(x).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.coils is not None and y.shape[1:2] != self.coils.shape[1:2]:
            raise ValueError(f"the data's shape {tuple(y.shape)} does not hold {self.coils.shape[1]} coils")
        return self._maps(y if self.coils is None else y[:, :1]).adjoint(y)

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        return self._maps(like)

    def prepare_normal(self, like: Tensor) -> Map | None:
        """`A* A` needs no centring, and no FFT along an axis on which the mask is constant."""
        coils, power = self._coils(like), _energy(self.mask).to(like.device, complex_dtype(like.dtype))
        power, axes = power.reshape((1,) * (like.ndim - power.ndim) + power.shape), []
        for axis in range(-self.dims, 0):
            first, may_read = power.narrow(axis, 0, 1), readable(power) and not power.requires_grad
            if power.shape[axis] == 1 or (may_read and (power == first).all()):
                power = first
            else:
                axes.append(axis)
        axes = axes or [-1]
        power = torch.fft.ifftshift(power, axes)
        groups = [] if coils is None else [(coils, coils.conj().resolve_conj())]
        if groups and like.is_cpu and concrete(like) and power.shape[1] == 1:
            count = max(CACHED_VALUES // like.numel(), 1)
            groups = list(zip(*(maps.split(count, 1) for maps in groups[0]), strict=True))

        def filtered(x: Tensor) -> Tensor:
            return torch.fft.ifftn(torch.fft.fftn(x, dim=axes).mul_(power), dim=axes)

        def normal(x: Tensor) -> Tensor:
            parts = (filtered(x * maps).mul_(back).sum(1, keepdim=True) for maps, back in groups)
            total = functools.reduce(torch.add, parts) if groups else filtered(x)
            return total.real if self.real else total

        return normal

    def norm_bound(self, shape: Sequence[int]) -> Tensor:
        bound = self.mask.abs().amax()
        return bound if self.coils is None else bound * _energy(self.coils).sum(1).amax().sqrt()

    def normal_symbol(self, maps: Maps, like: Tensor, fourier: Fourier) -> Symbol:
        size, axes = tuple(like.shape[2:]), list(range(-self.dims, 0))
        power = _energy(self.mask).to(like).reshape((1,) * (like.ndim - self.mask.ndim) + self.mask.shape)
        if self.coils is not None:
            # Coils spread each frequency so widely that a probed symbol is no tighter than the norm.
            return Symbol(self.norm_bound(like.shape).to(like).square().reshape((1,) * like.ndim), size)
        others = list(range(2, like.ndim - self.dims))
        exact = all(power.shape[axis] == 1 for axis in others)
        power = power if exact else power.amax(others, keepdim=True)
        power = torch.fft.ifftshift(power, axes).expand(-1, -1, *size)
        if self.real:
            # Each frequency of a real image is also measured at its mirror image.
            power = (power + power.flip(axes).roll([1] * self.dims, axes))[..., : size[-1] // 2 + 1] / 2
        return Symbol(power, size, exact)

    def extra_repr(self) -> str:
        coils = "" if self.coils is None else f", coils={tuple(self.coils.shape)}"
        return f"mask={tuple(self.mask.shape)}{coils}, dims={self.dims}" + ", real=True" * self.real

    def _coils(self, like: Tensor) -> Tensor | None:
        """The sensitivities, with the axes, the precision and the device of images like this one."""
        if self.coils is None:
            return None
        coils = self.coils.to(like.device, complex_dtype(like.dtype))
        return coils.reshape(*coils.shape[:2], *(1,) * (like.ndim - coils.ndim), *coils.shape[2:])

    def _maps(self, like: Tensor) -> Maps:
        """The shifts that centre the FFT are phase ramps here, which join the mask and cost no pass."""
        if like.ndim < self.dims + 2:
            raise ValueError(
                f"expected (B, C, *size) with at least {self.dims + 2} axes, got {tuple(like.shape)}"
            )
        dtype = complex_dtype(like.dtype)
        axes, shape = list(range(-self.dims, 0)), list(like.shape)
        coils = self._coils(like)
        if coils is not None:
            if like.shape[1] != 1:
                raise ValueError(f"with coils an image has one channel, but its shape is {tuple(like.shape)}")
            shape[1] = coils.shape[1]
            _require_fit("coils", coils, shape)
        _require_fit("mask", self.mask, shape)
        before, after = (_ramp(like, dtype, self.dims, centred) for centred in (False, True))
        before = before if coils is None else before * coils
        after = after * self.mask.to(like.device, dtype)
        back_before, back_after = before.conj().resolve_conj(), after.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            return torch.fft.fftn(x * before, dim=axes, norm="ortho") * after

        def adjoint(y: Tensor) -> Tensor:
            x = torch.fft.ifftn(y * back_after, dim=axes, norm="ortho") * back_before
            x = x if coils is None else x.sum(1, keepdim=True)
            return x.real.contiguous() if self.real else x

        return Maps(forward, adjoint)


def _ramp(like: Tensor, dtype: torch.dtype, dims: int, centred: bool) -> Tensor:
    ramps = []
    for n in like.shape[-dims:]:
        turns = (torch.arange(n, device=like.device) - centred * (n // 2)) * (n // 2) % n
        angle = turns.to(torch.float64 if dtype == torch.complex128 else torch.float32) * (2 * math.pi / n)
        ramps.append(torch.complex(angle.cos(), angle.sin()))
    return outer(ramps)


def _energy(values: Tensor) -> Tensor:
    return (values * values.conj()).real


def _require_fit(name: str, value: Tensor, shape: Sequence[int]) -> None:
    pairs = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(n != 1 and n != m for n, m in pairs):
        raise ValueError(
            f"the shape of {name}, {tuple(value.shape)}, does not match the data's {tuple(shape)}"
        )
