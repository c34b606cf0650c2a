"""The problem in the spectral base metric: `T^-1 = sum sigma_i K_i* K_i + L* L`, a Fourier multiplier.

The primal variable is the image's spectrum, so that `T` is a diagonal step of ordinary PDHG. The regulariser
and the bounds go into the dual. So does the data term, unless it is least squares with an exact symbol.
"""

from functools import cached_property, partial

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, per_sample, sample_sum
from ..operators.fourier import Fourier, Transform
from ..operators.padding import crop, embed
from ..solvers.methods import RELAXATION, Method
from ..solvers.splitting import PrimalDual
from .balance import RETUNINGS, Balance, Steps
from .formulation import Formulation, Tuning, require_suitable
from .periodic import as_reals, as_spectrum, make_periodic
from .problem import Problem

INERTIA = 0.3
HALF_LIFE = 5
"""The half life, in steps, of an unguarded low-rank term, which would make this tight metric indefinite."""
SAFE_RELAXATION = 1.4
"""For a smooth term that is not quadratic, which allows less than 1.5."""


def data_is_dual(problem: Problem, exact: bool) -> bool:
    """An operator that was not probed has so loose a symbol that its data term gains nothing in the dual."""
    fit, operator = problem.fidelity, problem.operator
    unprobed = not operator.probed and operator.convolution is None
    return fit.has_prox and not (fit.quadratic and (unprobed or (exact and fit.mask is None)))


class Spectral(Formulation):
    """With `isometric`, inner products of spectra are those of their images, as a low-rank term needs."""

    metric = "spectral"

    def __init__(self, problem: Problem, transform: Transform = Fourier, isometric: bool = False) -> None:
        term, fit = problem.regularizer.as_dual(), problem.fidelity
        assert term is not None
        self.problem, self.term = problem, term
        self.periodic = periodic = make_periodic(problem, transform, isometric)
        self.fourier, self.size, self.margin = periodic.fourier, periodic.size, periodic.margin
        self.data_in_dual = data_is_dual(problem, periodic.exact)
        diagonal = not self.data_in_dual and fit.quadratic and periodic.exact
        self.target = periodic.target(fit.data) if diagonal else None
        self.constrained = problem.bounded or self.margin is not None
        self.rate = 1.5 if self.data_in_dual or self.constrained else 2.0
        self.support = self.size if self.margin is None else self.fourier.grid
        self.symbol = term.symbol(self.fourier, problem.guess)
        density = term.density(self.symbol, self.fourier)
        self.balance = Balance(problem, term, density, self.data_in_dual, tied=self.margin is not None)
        self.default_steps = self.balance.initial
        self.zero_dual = term.zero_dual(problem.guess)
        self.retunings = RETUNINGS if term.fixed_step is None else ()

    def method(self, method: str | Method) -> Method:
        """The metric holds the data term's whole Hessian, which leaves a low-rank term nothing to add.

        Algorithm 2 projects in the metric's own norm here, which makes it a relaxation.
        """
        if not isinstance(method, str):
            return require_suitable(method, self.term).fading(HALF_LIFE)
        if method in ("ifbs", "iqn"):
            return Method(inertia=INERTIA)
        if method in ("fbs", "qn") or (method == "auto" and not self.term.has_value):
            return Method()
        return Method(
            relaxation=RELAXATION if self.data_in_dual or self.problem.fidelity.quadratic else SAFE_RELAXATION
        )

    def steps(self, tuning: Tuning) -> Steps:
        """Also the weights of `K* K`, `L* L` and the identity in the metric."""
        (_, data, constraint), regularizer = self.default_steps, self.dual_step(tuning)
        return Steps(
            regularizer,
            data * tuning.data
            if self.data_in_dual
            else torch.ones_like(data) * self.problem.fidelity.lipschitz(),
            # A floor keeps frequencies that nothing sees where they are.
            constraint * tuning.constraint if self.constrained else 1e-6 * regularizer,
        )

    def dual_step(self, tuning: Tuning) -> Tensor:
        return self.default_steps.regularizer * tuning.regularizer

    @property
    def term_bound(self) -> Tensor:
        """What the metric holds for each unit of the regulariser's dual step."""
        return self.symbol

    def retune(self, iteration: int, x: Tensor, fit: Tensor, penalty: Tensor, z: Point) -> Tuning:
        return self.balance.retune(iteration, x, fit, penalty, z)

    def splitting(self, tuning: Tuning) -> PrimalDual:
        problem, steps, guess = self.problem, self.steps(tuning), self.problem.guess
        sigma = Steps(*(per_sample(step, guess) for step in steps))
        blocks = [(per_sample(steps.regularizer, self.zero_dual), self.term.scaled(tuning.mu).conjugate_prox)]
        if self.data_in_dual:
            blocks.append((per_sample(steps.data, problem.fidelity.data), problem.fidelity.conjugate_prox))
        if self.constrained:
            blocks.append((sigma.constraint, self.constraint_prox))
        inverse = sigma.regularizer * self.symbol + sigma.data * self.periodic.power + sigma.constraint
        if problem.anchor is not None:
            inverse = inverse + per_sample(problem.anchor.lipschitz(), guess)
        power = None if self.target is None else as_reals(self.periodic.power)
        return PrimalDual(
            operator=self._operator,
            adjoint=self._adjoint,
            tau=as_reals(inverse.reciprocal()),
            sigma=tuple(step for step, _ in blocks),
            prox_f=tuple(prox for _, prox in blocks),
            gradient=None if self.data_in_dual and problem.anchor is None else partial(self._gradient, power),
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        problem, extended = self.problem, self.periodic.extend(x)
        spectrum = self.fourier.forward(extended)
        warm = dual is not None
        blocks = [(self.zero_dual if dual is None else dual).clone(memory_format=torch.contiguous_format)]
        if self.data_in_dual:
            prediction, fidelity = self.periodic.predict(spectrum, x), problem.fidelity
            sigma = per_sample(self.default_steps.data, prediction)
            blocks.append(
                fidelity.gradient(prediction) if warm else fidelity.conjugate_prox(sigma * prediction, sigma)
            )
        primal = torch.view_as_real(spectrum)
        if self.constrained:
            extended = crop(extended, self.support)
            blocks.append(torch.zeros_like(extended))
            if warm:
                # At a solution, the constraint's multiplier balances all other forces.
                force = sum(self.splitting(Tuning()).forward((primal,)), self._adjoint(tuple(blocks)))
                sigma = per_sample(self.default_steps.constraint, x)
                blocks[-1] = self.constraint_prox(
                    sigma * extended - self.fourier.inverse(as_spectrum(force), self.support), sigma
                )
        return (primal, *blocks)

    def image(self, z: Point) -> Tensor:
        return self.problem.clip(self.to_image(z[0]))

    def to_image(self, primal: Tensor) -> Tensor:
        return self.fourier.inverse(as_spectrum(primal), self.size)

    def to_primal(self, x: Tensor) -> Tensor:
        return torch.view_as_real(self.fourier.forward(x))

    def images(self, primal: Tensor) -> Point:
        """What each dual block sees of a spectrum. For the regulariser, that is before its own operator."""
        x = self.fourier.inverse(as_spectrum(primal), self.support)
        blocks = [crop(x, self.size)]
        if self.data_in_dual:
            blocks.append(self.periodic.predict(as_spectrum(primal), blocks[0]))
        return (*blocks, x) if self.constrained else tuple(blocks)

    def adjoint(self, force: Tensor, y: Point) -> Tensor:
        """The adjoint of `images`: of a force on the image, and of the dual blocks `y` after the first."""
        x = embed(force, self.support)
        x = x + y[-1] if self.constrained else x
        return torch.view_as_real(
            self.periodic.back_project(y[1], x) if self.data_in_dual else self.fourier.forward(x)
        )

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        periodic, fidelity = self.periodic, self.problem.fidelity
        clipped = self.constrained and periodic.transfer is not None
        spectrum = self.fourier.forward(periodic.extend(x)) if clipped else as_spectrum(z[0])
        if periodic.data_spectrum is None or periodic.transfer is None:
            prediction = periodic.predict(spectrum, x)
            return fidelity.measure(prediction, z[2]) if self.data_in_dual else (fidelity(prediction), 0.0)
        # Parseval's identity saves a transform.
        residual = torch.view_as_real((periodic.transfer * spectrum).sub_(periodic.data_spectrum))
        return 0.5 * sample_sum(residual.square_().mul_(self._weights)), 0.0

    def export(self, z: Point) -> Point:
        return self.fourier.inverse(as_spectrum(z[0]), self.fourier.grid), *z[1:]

    def resume(self, exported: Point, change: Tensor | None = None) -> Point:
        x = exported[0] if change is None else exported[0] + self.periodic.extend(change)
        return torch.view_as_real(self.fourier.forward(x)), *exported[1:]

    def constraint_prox(self, v: Tensor, sigma: Scalar) -> Tensor:
        """The dual prox of the bounds, and of the rule that ties the margin to the image."""
        x = v / sigma
        if self.margin is None:
            return sigma * (x - self.problem.clip(x))
        return sigma * (x - self.margin.extend(self.problem.clip(self.margin.average(x))))

    @cached_property
    def _weights(self) -> Tensor:
        return as_reals(self.fourier.weights())

    def _operator(self, primal: Tensor) -> Point:
        x, *others = self.images(primal)
        return self.term.maps.forward(x), *others

    def _adjoint(self, y: Point) -> Tensor:
        return self.adjoint(self.term.maps.adjoint(y[0]), y)

    def _gradient(self, power: Tensor | None, z: Point) -> Point:
        """The gradient of the terms that stay in the primal."""
        problem, spectrum, parts = self.problem, as_spectrum(z[0]), []
        if self.target is not None and power is not None:
            parts.append(power * z[0] - torch.view_as_real(self.target))
        elif not self.data_in_dual:
            residual = problem.fidelity.gradient(self.periodic.predict(spectrum))
            parts.append(torch.view_as_real(self.periodic.back_project(residual)))
        if problem.anchor is not None:
            parts.append(self.to_primal(problem.anchor.gradient(self.to_image(z[0]))))
        return (sum(parts[1:], parts[0]),)
