"""The operator on a periodic grid that holds the image in its corner, as a map from the image's spectrum."""

from functools import partial

import torch
from torch import Tensor

from ..operators.fourier import Fourier, Isometric, Transform
from ..operators.padding import PeriodicMargin, embed
from .problem import Problem


class Periodic:
    """Any operator, with a bound on its symbol."""

    fourier: Fourier
    power: Tensor
    """At least `L* L`, in the order of `fourier`'s frequencies."""
    exact: bool
    """Whether `power` is `L* L` itself."""
    transfer: Tensor | None = None
    """The multiplier from the image's spectrum to the data's, if there is one."""
    data_spectrum: Tensor | None = None
    """Kept by `target` if the data covers the grid."""
    margin: PeriodicMargin | None = None
    """The rule that ties the rest of the grid to the image, if the operator sees that rest."""
    _known_target: tuple[Tensor, Tensor] | None = None

    def __init__(self, problem: Problem, transform: Transform, isometric: bool) -> None:
        operator = problem.operator
        self.size, self.maps = tuple(problem.guess.shape[2:]), operator.maps(transform)
        power, grid, self.exact = operator.symbol(transform)
        self.fourier = _scaled(operator.fourier(grid, transform), isometric)
        self.power = self.fourier.arrange(power)

    def extend(self, x: Tensor) -> Tensor:
        """An image on the whole grid."""
        if self.margin is not None:
            return self.margin.extend(x)
        if self.size == self.fourier.grid:
            return x
        return PeriodicMargin(self.size, self.fourier.grid, [1] * len(self.size), "replicate", x).extend(x)

    def predict(self, spectrum: Tensor, x: Tensor | None = None) -> Tensor:
        """`x` is the spectrum's image, if that is at hand."""
        return self.maps.forward(self.fourier.inverse(spectrum, self.size) if x is None else x)

    def back_project(self, y: Tensor, x: Tensor | None = None) -> Tensor:
        """The spectrum of `L* y`, plus that of `x`, which is the image's size or the grid's."""
        back = self.maps.adjoint(y)
        return self.fourier.forward(back if x is None else x + embed(back, x.shape[2:]))

    def target(self, data: Tensor) -> Tensor:
        """The spectrum of `L* data`, where the symbol is exact. It is kept for the next stage."""
        if self._known_target is not None and self._known_target[0] is data:
            return self._known_target[1]
        target = self._find_target(data)
        self._known_target = None if target.requires_grad or data.requires_grad else (data, target)
        return target

    def _find_target(self, data: Tensor) -> Tensor:
        return self.back_project(data)


class PeriodicConvolution(Periodic):
    """The grid is so large that the convolution is circular on it."""

    transfer: Tensor

    def __init__(self, problem: Problem, transform: Transform, isometric: bool) -> None:
        convolution, guess = problem.operator.convolution, problem.guess
        assert convolution is not None
        self.size, self.frame = tuple(guess.shape[2:]), tuple(problem.fidelity.data.shape[2:])
        self.fourier = _scaled(transform(convolution.grid(self.size), guess), isometric)
        self.transfer = self.fourier.transfer(convolution.kernel, convolution.centre)
        self.power = (self.transfer * self.transfer.conj()).real
        # Without blur, pixels past the frame touch nothing inside, so they may have data too.
        self.exact = convolution.boundary == "circular" or max(convolution.taps) == 1
        if not self.exact and convolution.boundary != "valid":
            self.margin = PeriodicMargin(
                self.size, self.fourier.grid, convolution.taps, convolution.boundary, guess
            )

    def predict(self, spectrum: Tensor, x: Tensor | None = None) -> Tensor:
        return self.fourier.inverse(self.transfer * spectrum, self.frame)

    def back_project(self, y: Tensor, x: Tensor | None = None) -> Tensor:
        spectrum = self.transfer.conj() * self.fourier.forward(y)
        return spectrum if x is None else self.fourier.forward(x) + spectrum

    def _find_target(self, data: Tensor) -> Tensor:
        spectrum = self.fourier.forward(self.extend(data))
        self.data_spectrum = spectrum if self.frame == self.fourier.grid else None
        return self.transfer.conj() * spectrum


def make_periodic(problem: Problem, transform: Transform, isometric: bool = False) -> Periodic:
    kind = Periodic if problem.operator.convolution is None else PeriodicConvolution
    make = partial(kind, problem, transform, isometric)
    return problem.operator.keep((transform, isometric), make) if problem.operator.is_reused else make()


def as_reals(multiplier: Tensor) -> Tensor:
    """For the real and the imaginary part. A product that broadcasts over them is six times slower."""
    return torch.view_as_real(torch.complex(multiplier, multiplier))


def as_spectrum(reals: Tensor) -> Tensor:
    return torch.view_as_complex(reals.contiguous())


def _scaled(fourier: Fourier, isometric: bool) -> Fourier:
    return Isometric(fourier) if isometric else fourier
