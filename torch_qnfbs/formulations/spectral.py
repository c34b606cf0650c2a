"""The problem in the spectral base metric: `T^-1 = sum sigma_i K_i* K_i + L* L`, a Fourier multiplier.

The primal variable is the image's spectrum, so that `T` is a diagonal step of ordinary PDHG. The image sits
in the corner of a periodic grid on which the blur is circular. The regulariser and the bounds go into the
dual. So does the data term, unless it is Gaussian and covers the whole grid.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ..functions.data import Gaussian
from ..operators import Blur
from ..operators.fourier import Fourier, fast_size
from ..operators.padding import PeriodicMargin, crop, embed
from ..points import Point, Scalar, per_sample, sample_sum
from ..solvers.methods import RELAXATION, Method
from ..solvers.splitting import PrimalDual
from .balance import Balance, Steps
from .formulation import Tuning
from .problem import Problem

INERTIA = 0.3


def spectral_method(name: str) -> Method:
    """The metric holds the data term's whole Hessian, which leaves a low-rank term nothing to add.

    Algorithm 2 projects in the metric's own norm here, which makes it a relaxation.
    """
    if name in ("ifbs", "iqn"):
        return Method(inertia=INERTIA)
    return Method(relaxation=1.0 if name in ("fbs", "qn") else RELAXATION)


class Spectral:
    def __init__(
        self, problem: Problem, transform: Callable[[Sequence[int], Tensor], Fourier] | None = None
    ) -> None:
        self.problem, transform = problem, transform or Fourier
        blur, fidelity, guess = problem.operator, problem.fidelity, problem.guess
        self.size, self.frame = tuple(guess.shape[2:]), tuple(fidelity.data.shape[2:])
        self.data_in_dual = not isinstance(fidelity, Gaussian)
        self.transfer: Tensor | None = None
        self.margin: PeriodicMargin | None = None
        if isinstance(blur, Blur):
            taps, circular = blur.kernel_size, blur.boundary == "circular"
            padded = tuple(fast_size(n + k - 1) for n, k in zip(self.frame, taps, strict=True))
            self.fourier = transform(self.size if circular else padded, guess)
            centre = [k - 1 if blur.boundary == "valid" else k // 2 for k in taps]
            kernel = blur.kernel_for(guess)
            unit = problem.units.operator[: kernel.shape[0]]
            self.transfer = self.fourier.transfer(kernel / unit, centre)
            self.power: Tensor = (self.transfer * self.transfer.conj()).real
            # Without blur, pixels past the frame touch nothing inside, so they may have data too.
            covers_grid = circular or max(taps) == 1
            self.data_in_dual |= fidelity.mask is not None or not covers_grid
            if not covers_grid and blur.boundary != "valid":
                self.margin = PeriodicMargin(self.size, self.fourier.grid, taps, blur.boundary, guess)
            if not self.data_in_dual:
                self._data_spectrum = self.fourier.forward(self._extend(fidelity.data))
                self.target = self.transfer.conj() * self._data_spectrum
        else:
            self.fourier = transform([fast_size(n) for n in self.size], guess)
            self.power = guess.new_ones(())
        self.constrained = problem.bounded or self.margin is not None
        self.rate = 1.5 if self.data_in_dual or self.constrained else 2.0
        self.support = self.size if self.margin is None else self.fourier.grid
        self.laplacian = self.fourier.laplacian(problem.gradient.spacing_for(len(self.size)))
        self.balance = Balance(problem, self.data_in_dual, tied=self.margin is not None)
        self.default_steps = self.balance.initial

    def method(self, name: str) -> Method:
        return spectral_method(name)

    def steps(self, tuning: Tuning) -> Steps:
        """Also the weights of `D* D`, `L* L` and the identity in the metric."""
        regularizer, data, constraint = self.default_steps
        regularizer = regularizer * tuning.regularizer
        return Steps(
            regularizer,
            data * tuning.data if self.data_in_dual else torch.ones_like(data),
            # A floor keeps frequencies that nothing sees where they are.
            constraint * tuning.constraint if self.constrained else 1e-6 * regularizer,
        )

    def splitting(self, tuning: Tuning) -> PrimalDual:
        problem, steps, guess = self.problem, self.steps(tuning), self.problem.guess
        regularizer = problem.regularizer.scaled(tuning.mu)
        sigma = Steps(*(per_sample(step, guess) for step in steps))
        blocks = [(sigma.regularizer.unsqueeze(2), regularizer.conjugate_prox)]
        if self.data_in_dual:
            blocks.append((per_sample(steps.data, problem.fidelity.data), problem.fidelity.conjugate_prox))
        if self.constrained:
            blocks.append((sigma.constraint, self.constraint_prox))
        inverse = sigma.regularizer * self.laplacian + sigma.data * self.power + sigma.constraint
        return PrimalDual(
            operator=self._operator,
            adjoint=self._adjoint,
            tau=_twice(inverse.reciprocal()),
            sigma=tuple(step for step, _ in blocks),
            prox_f=tuple(prox for _, prox in blocks),
            gradient=None if self.data_in_dual else partial(self._data_gradient, _twice(self.power)),
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        problem, extended = self.problem, self._extend(x)
        spectrum = self.fourier.forward(extended)
        warm = dual is not None
        blocks = [x.new_zeros((*x.shape[:2], len(self.size), *self.size)) if dual is None else dual.clone()]
        if self.data_in_dual:
            prediction = self._predict(spectrum)
            sigma = per_sample(self.default_steps.data, prediction)
            fidelity = problem.fidelity
            blocks.append(
                fidelity.gradient(prediction) if warm else fidelity.conjugate_prox(sigma * prediction, sigma)
            )
        primal = torch.view_as_real(spectrum)
        if self.constrained:
            extended = crop(extended, self.support)
            blocks.append(torch.zeros_like(extended))
            if warm:
                # At a solution, the constraint's multiplier balances all other forces.
                force = self._adjoint(tuple(blocks))
                if not self.data_in_dual:
                    force = force + self._data_gradient(_twice(self.power), (primal,))[0]
                sigma = per_sample(self.default_steps.constraint, x)
                blocks[-1] = self.constraint_prox(
                    sigma * extended - self.fourier.inverse(_complex(force), self.support), sigma
                )
        return (primal, *blocks)

    def image(self, z: Point) -> Tensor:
        return self.problem.clip(self.fourier.inverse(_complex(z[0]), self.size))

    def images(self, primal: Tensor) -> Point:
        """What each dual block sees of a spectrum. For the regulariser, that is before the differences."""
        x = self.fourier.inverse(_complex(primal), self.support)
        blocks = [crop(x, self.size)]
        if self.data_in_dual:
            blocks.append(self._predict(_complex(primal)))
        return (*blocks, x) if self.constrained else tuple(blocks)

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        spectrum = self.fourier.forward(self._extend(x)) if self.constrained else _complex(z[0])
        if self.transfer is None or self.data_in_dual or self.frame != self.fourier.grid:
            fidelity, prediction = self.problem.fidelity, self._predict(spectrum)
            return fidelity(prediction), fidelity.gap(prediction, z[2]) if self.data_in_dual else 0.0
        # Parseval's identity saves a transform.
        residual = torch.view_as_real((self.transfer * spectrum).sub_(self._data_spectrum))
        return 0.5 * sample_sum(residual.square_().mul_(self._weights)), 0.0

    @cached_property
    def _weights(self) -> Tensor:
        return _twice(self.fourier.weights())

    def constraint_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        """The dual prox of the bounds, and of the rule that ties the margin to the image."""
        x = v / sigma
        if self.margin is None:
            return sigma * (x - self.problem.clip(x))
        return sigma * (x - self.margin.extend(self.problem.clip(self.margin.average(x))))

    def _extend(self, x: Tensor) -> Tensor:
        if self.margin is not None:
            return self.margin.extend(x)
        if self.size == self.fourier.grid:
            return x
        return PeriodicMargin(self.size, self.fourier.grid, [1] * len(self.size), "replicate", x).extend(x)

    def _predict(self, spectrum: Tensor) -> Tensor:
        if self.transfer is None:
            return self.problem.forward(self.fourier.inverse(spectrum, self.size))
        return self.fourier.inverse(self.transfer * spectrum, self.frame)

    def _back_project(self, y: Tensor) -> Tensor:
        if self.transfer is None:
            return self.fourier.forward(self.problem.adjoint(y))
        return self.transfer.conj() * self.fourier.forward(y)

    def _operator(self, primal: Tensor) -> Point:
        x, *others = self.images(primal)
        return self.problem.gradient(x), *others

    def _adjoint(self, y: Point) -> Tensor:
        x = embed(self.problem.gradient.adjoint(y[0]), self.support)
        spectrum = self.fourier.forward(x + y[-1] if self.constrained else x)
        return torch.view_as_real(spectrum + self._back_project(y[1]) if self.data_in_dual else spectrum)

    def _data_gradient(self, power: Tensor, z: Point) -> Point:
        if self.transfer is None:
            residual = self.problem.fidelity.gradient(self._predict(_complex(z[0])))
            return (torch.view_as_real(self._back_project(residual)),)
        return (power * z[0] - torch.view_as_real(self.target),)


def _twice(multiplier: Tensor) -> Tensor:
    """For the real and the imaginary part. A product that broadcasts over them is six times slower."""
    return torch.stack([multiplier, multiplier], -1)


def _complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.contiguous())
