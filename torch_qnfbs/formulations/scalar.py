"""The problem in the paper's base metric, with one primal and one dual step per sample."""

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, per_sample
from ..functions.proxes import BoxProx
from ..operators.fourier import Fourier, Transform
from ..solvers.methods import Method, named_method
from ..solvers.splitting import PrimalDual
from .formulation import Formulation, Tuning, require_suitable
from .problem import Problem

DUAL_STEP = 0.7
"""The regulariser's dual step, over the ratio of mu to the first image's mean gradient length."""
DATA_STEP = 0.2
HALF_LIFE = 30
MARGIN = 0.02
"""How far the slack exceeds the half of the smooth terms' Lipschitz constant that it must hold."""


class ScalarSteps(Formulation):
    """The bounds are the primal prox. A data term is smooth if its gradient is Lipschitz, else dual."""

    metric = "scalar"

    def __init__(self, problem: Problem, transform: Transform = Fourier) -> None:
        term, x = problem.regularizer.as_dual(), problem.guess
        assert term is not None
        self.problem, self.term, self.maps = problem, term, problem.operator.maps(transform)
        self.data_in_dual = problem.fidelity.curvature_bound is None
        self.is_smooth = not self.data_in_dual or problem.anchor is not None
        self.squared_norm, self.term_norm = problem.operator.norm_bound().square(), term.norm_bound(x)
        fixed = term.fixed_step
        self.sigma = (
            term.softened(DUAL_STEP * term.ratio_at(x)) if fixed is None else x.new_ones(x.shape[0]) * fixed
        )
        self.zero_dual = term.zero_dual(x)

    def method(self, method: str | Method) -> Method:
        if isinstance(method, str):
            return named_method(method, smooth=self.is_smooth)
        return require_suitable(method, self.term).for_chosen_steps().fading(HALF_LIFE)

    def dual_step(self, tuning: Tuning) -> Tensor:
        return self.sigma * tuning.regularizer

    @property
    def term_bound(self) -> Scalar:
        """What the metric holds for each unit of the regulariser's dual step."""
        bound = self.term_norm**2
        return per_sample(bound, self.problem.guess) if isinstance(bound, Tensor) else bound

    def splitting(self, tuning: Tuning) -> PrimalDual:
        problem, x = self.problem, self.problem.guess
        sigma = self.dual_step(tuning)
        blocks = [(per_sample(sigma, self.zero_dual), self.term.scaled(tuning.mu).conjugate_prox)]
        coupling = sigma * self.term_norm**2
        lipschitz = torch.zeros_like(sigma) if problem.anchor is None else problem.anchor.lipschitz() + 1e-6
        if self.data_in_dual:
            sigma_data = torch.full_like(sigma, DATA_STEP) * tuning.data
            blocks.append((per_sample(sigma_data, problem.fidelity.data), problem.fidelity.conjugate_prox))
            coupling = coupling + sigma_data * self.squared_norm
        else:
            lipschitz = lipschitz + problem.fidelity.lipschitz() * self.squared_norm
        slack = (0.5 + MARGIN * tuning.data) * lipschitz
        return PrimalDual(
            operator=self._operator,
            adjoint=self._adjoint,
            tau=per_sample(1 / (slack + coupling), x),
            sigma=tuple(step for step, _ in blocks),
            prox_f=tuple(prox for _, prox in blocks),
            prox_g=BoxProx(problem.low, problem.high) if problem.bounded else None,
            gradient=self._gradient if self.is_smooth else None,
            slack=per_sample(slack, x) if self.is_smooth else None,
            affine=self.data_in_dual or problem.fidelity.quadratic,
        )

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        z = (x, self.zero_dual if dual is None else dual)
        return (*z, torch.zeros_like(self.problem.fidelity.data)) if self.data_in_dual else z

    def image(self, z: Point) -> Tensor:
        # An average of clipped images can round to just past a bound.
        return self.problem.clip(z[0])

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        fidelity, prediction = self.problem.fidelity, self.maps.forward(x)
        return fidelity.measure(prediction, z[2]) if self.data_in_dual else (fidelity(prediction), 0.0)

    def to_image(self, primal: Tensor) -> Tensor:
        return primal

    to_primal = to_image

    def images(self, x: Tensor) -> Point:
        """What each dual block sees. For the regulariser, that is before its own operator."""
        return (x, self.maps.forward(x)) if self.data_in_dual else (x,)

    def adjoint(self, force: Tensor, y: Point) -> Tensor:
        """The adjoint of `images`: of a force on the image, and of the dual blocks `y` after the first."""
        return force + self.maps.adjoint(y[1]) if self.data_in_dual else force

    def _operator(self, x: Tensor) -> Point:
        return self.term.maps.forward(x), *self.images(x)[1:]

    def _adjoint(self, y: Point) -> Tensor:
        return self.adjoint(self.term.maps.adjoint(y[0]), y)

    def _gradient(self, z: Point) -> Point:
        problem = self.problem
        parts = [] if problem.anchor is None else [problem.anchor.gradient(z[0])]
        if not self.data_in_dual:
            parts.append(self.maps.adjoint(problem.fidelity.gradient(self.maps.forward(z[0]))))
        return (sum(parts[1:], parts[0]),)
