"""The spectral TV step for training: the runs of `run.py`, and whatever else the problem has, in autograd."""

from dataclasses import dataclass
from typing import Self, cast

import torch
from torch import Tensor

from ..formulations.formulation import Tuning
from ..formulations.periodic import as_reals
from ..formulations.spectral import Spectral
from ..operators.padding import crop
from ..points import Point, lerp, per_sample
from ..regularizers.tv import Variation
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from ..solvers.step import State
from .backend import Backend
from .run import Inputs, Run


@dataclass(frozen=True, kw_only=True)
class RecordedSplitting(PrimalDual):
    """Least squares under a convolution is one node of autograd's graph, however many steps it takes.

    Bounds, an anchor, inertia, other data terms and other operators need a node for each step.
    """

    form: Spectral
    run: Run

    @classmethod
    def of(cls, form: Spectral, tuning: Tuning, backend: Backend) -> Self:
        plain, guess = form.splitting(tuning), form.problem.guess
        assert isinstance(plain.sigma[0], Tensor)
        run = Run(
            backend, form, cast(Variation, form.term).scaled(tuning.mu), per_sample(plain.sigma[0], guess)
        )
        return cls(**vars(plain), form=form, run=run)

    def take(self, method: Method, state: State, count: int) -> State:
        """`count` steps of a stationary method. The estimate has its primal block alone."""
        inertia, relaxation = method.inertia, method.relaxation
        assert isinstance(inertia, int | float | None) and isinstance(relaxation, int | float)
        constants = self._constants(relaxation)
        length = count if self._is_self_contained and not inertia else 1
        for _ in range(count // length):
            centre = lerp(state.z, state.previous, -inertia) if inertia else state.z
            z, estimate = self._advance(centre, constants, relaxation, length)
            state = State(state.iteration + length, z, state.z, (estimate,))
        return state

    @property
    def _convolves(self) -> bool:
        """Whether a run applies the operator to the data's dual block."""
        return self.form.data_in_dual and self.form.periodic.transfer is not None

    @property
    def _is_diagonal(self) -> bool:
        """Whether the primal gradient is a multiplier and a constant."""
        return self.form.target is not None and self.form.problem.anchor is None

    @property
    def _is_self_contained(self) -> bool:
        affine = self._convolves and self.form.problem.fidelity.quadratic and self.gradient is None
        return (affine or self._is_diagonal) and not self.form.constrained

    def _constants(self, relaxation: float) -> Inputs:
        form, fit, term = self.form, self.form.problem.fidelity, self.run.term
        assert isinstance(self.tau, Tensor)
        given = Inputs(stride=-2 * self.tau, sigma=self.run.sigma, mu=term.mu, softness=term.softness)
        if self._is_diagonal:
            assert form.target is not None
            given = given._replace(
                power=as_reals(form.periodic.power), target=torch.view_as_real(form.target)
            )
        if self._convolves:
            given = given._replace(transfer=form.periodic.transfer)
        if self._convolves and fit.quadratic:
            sigma, weight = self.sigma[1], fit.weighted(1.0)  # type: ignore[arg-type]
            assert isinstance(sigma, Tensor)
            slope = weight / (weight + sigma) * relaxation
            given = given._replace(keep=slope + (1 - relaxation), gain=slope * sigma, data=fit.data)
        return given

    def _advance(self, z: Point, given: Inputs, relaxation: float, count: int) -> tuple[Point, Tensor]:
        form, (x, y, *others) = self.form, z
        pushes = [others[-1]] if form.constrained else []
        if form.data_in_dual and not self._convolves:
            pushes.append(form.periodic.maps.adjoint(others[0]))
        given = given._replace(x=x, y=y, push=sum(pushes[1:], pushes[0]) if pushes else None)
        if self._convolves:
            given = given._replace(d=others[0])
        if self.gradient is not None and not self._is_diagonal:
            given = given._replace(target=-self.gradient(z)[0])
        x, y, estimate, image, data = self.run(given, relaxation, count)

        def ascend(block: int, change: Tensor) -> Tensor:
            old, sigma = others[block], self.sigma[1:][block]
            assert isinstance(sigma, Tensor)
            new = self.prox_f[1:][block](torch.addcmul(old, sigma, change), sigma)
            return new if relaxation == 1 else old.lerp(new, relaxation)

        if given.gain is not None:
            others[0] = data
        elif form.data_in_dual:
            others[0] = ascend(
                0, data if self._convolves else form.periodic.maps.forward(crop(image, form.size))
            )
        if form.constrained:
            others[-1] = ascend(-1, image)
        return (x, y, *others), estimate
