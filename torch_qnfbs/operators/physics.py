"""The linear physics of deepinv as operators. One that does what an operator of ours does becomes that."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.checks import readable, without_reading
from .base import LinearOperator, StructuredOperator
from .blur import Blur
from .convolution import Convolution, Sampling
from .downsample import Downsample
from .fourier import Fourier, Transform
from .maps import Map, Maps, Symbol
from .masked_fourier import MaskedFourier
from .pairs import from_pairs, to_pairs
from .probing import check_adjoint, probe_symbol, recall

BOUNDARIES = {name: name for name in ("zeros", "valid", "circular", "reflect", "replicate")}
BOUNDARIES["constant"] = "zeros"
METHODS = ("A", "A_adjoint", "U", "U_adjoint", "V", "V_adjoint")


def read_physics(physics: Any, y: Any, *, translated: bool = True) -> tuple[LinearOperator, Tensor]:
    """The operator, and the data as one tensor. Call it each time, as a physics may change in place."""
    from deepinv import physics as known

    if not isinstance(physics, known.LinearPhysics):
        raise TypeError(f"the physics must be deepinv's LinearPhysics, not {type(physics).__name__}")
    if hasattr(y, "x") or isinstance(y, list | tuple):
        parts = [y[i] for i in range(len(y))]
        return Physics(physics, [part.shape[1:] for part in parts]), _joined(parts)
    y = torch.as_tensor(y)
    for name, translate in TRANSLATIONS.items() if translated and y.ndim in (4, 5, 6) else ():
        if acts_as(physics, getattr(known, name)) and (operator := translate(physics, y)) is not None:
            return operator, y
    return Physics(physics), y


def read_noise_level(physics: Any) -> Tensor | None:
    """The standard deviation of the physics' noise, if that is Gaussian."""
    from deepinv.physics import GaussianNoise

    noise = getattr(physics, "noise_model", None)
    return torch.as_tensor(noise.sigma) if isinstance(noise, GaussianNoise) else None


def acts_as(physics: Any, kind: type) -> bool:
    """Whether the physics has this kind's map, whatever else a subclass adds."""
    if not isinstance(physics, kind):
        return False
    same = (getattr(type(physics), name, None) is getattr(kind, name, None) for name in METHODS)
    return all(same) and not any(name in physics.__dict__ for name in METHODS)


class Physics(LinearOperator):
    """Any linear physics. `shapes` are those of a stack's measurements, which are joined into one vector."""

    exact_adjoint = True

    def __init__(self, physics: Any, shapes: list[torch.Size] | None = None) -> None:
        super().__init__()
        self.physics, self.shapes = physics, shapes

    def forward(self, x: Tensor) -> Tensor:
        y = self.physics.A(x)
        return y if self.shapes is None else _joined([y[i] for i in range(len(self.shapes))])

    def adjoint(self, y: Tensor) -> Tensor:
        if self.shapes is None:
            return self.physics.A_adjoint(y)
        from deepinv.utils import TensorList

        parts = y.split([shape.numel() for shape in self.shapes], 1)
        shaped = [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return self.physics.A_adjoint(TensorList(shaped))

    def normal_symbol(self, maps: Maps, like: Tensor, fourier: Fourier) -> Symbol:
        def probe() -> Tensor:
            check_adjoint(maps, like)
            return probe_symbol(maps, like, fourier).power

        return Symbol(recall(self.physics, "symbol", maps.forward, like, probe), fourier.grid)

    @property
    def _owner(self) -> object:
        return self.physics


class _Mask(StructuredOperator):
    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.factors = (factor,)

    def forward(self, x: Tensor) -> Tensor:
        return self.factors[0] * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def as_convolution(self, y: Tensor) -> Convolution | None:
        return Convolution(y.real.new_ones((1,) * y.ndim), "valid", Sampling(factor=self.factors[0]))


class _PairedFourier(StructuredOperator):
    """`MaskedFourier` in deepinv's form: the two parts are axis 1, and coils, if any, are axis 2."""

    pairs_channels = True

    def __init__(self, complex_form: MaskedFourier) -> None:
        super().__init__()
        self.complex_form = complex_form

    def forward(self, x: Tensor) -> Tensor:
        return self.prepare_maps(x).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.prepare_maps(y if self.complex_form.coils is None else y[:, :, 0]).adjoint(y)

    def prepare_maps(self, like: Tensor, transform: Transform = Fourier) -> Maps:
        maps = self.complex_form.prepare_maps(like[:, :1])
        if self.complex_form.coils is None:
            return Maps(
                lambda x: to_pairs(maps.forward(from_pairs(x))),
                lambda y: to_pairs(maps.adjoint(from_pairs(y))),
            )
        return Maps(
            lambda x: torch.view_as_real(maps.forward(from_pairs(x))).movedim(-1, 1),
            lambda y: to_pairs(maps.adjoint(torch.complex(*y.unbind(1)))),
        )

    def prepare_normal(self, like: Tensor) -> Map | None:
        normal = self.complex_form.prepare_normal(like[:, :1])
        return normal and (lambda x: to_pairs(normal(from_pairs(x))))

    def norm_bound(self, shape: Any) -> Tensor:
        return self.complex_form.norm_bound(shape)

    def normal_symbol(self, maps: Maps, like: Tensor, fourier: Fourier) -> Symbol:
        return self.complex_form.normal_symbol(maps, like, fourier)


def _blur(physics: Any, y: Tensor) -> LinearOperator | None:
    boundary = BOUNDARIES.get(getattr(physics, "padding", "circular"))
    return None if boundary is None else Blur(physics.filter, boundary)


def _downsampling(physics: Any, y: Tensor) -> LinearOperator | None:
    boundary, factor = BOUNDARIES.get(physics.padding), physics.factor
    if boundary in (None, "valid") or (isinstance(factor, Tensor) and not readable(factor)):
        return None
    if physics.imsize is not None and [n * int(factor) for n in y.shape[2:]] != list(physics.imsize[1:]):
        return None
    kernel = y.new_ones(1, 1) if physics.filter is None else physics.filter
    return Downsample(int(factor), kernel, boundary=str(boundary))


def _mri(physics: Any, y: Tensor) -> LinearOperator | None:
    mask, coils = physics.mask, getattr(physics, "coil_maps", None)
    if readable(mask) and not torch.equal(mask[:, 0], mask[:, -1]):
        return None
    with without_reading():
        return _PairedFourier(MaskedFourier(mask[:, :1], coils, dims=3 if physics.three_d else 2))


def _inpainting(physics: Any, y: Tensor) -> LinearOperator | None:
    return _Mask(physics.mask) if y.ndim < 6 else None


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)


TRANSLATIONS: dict[str, Callable[[Any, Tensor], LinearOperator | None]] = {
    "Blur": _blur,
    "BlurFFT": _blur,
    "Downsampling": _downsampling,
    "Inpainting": _inpainting,
    "MRI": _mri,
    "MultiCoilMRI": _mri,
}
