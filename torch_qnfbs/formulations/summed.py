"""A sum of priors, in either base metric.

The first prior's formulation is kept. Each other dual term adds a block at the end of the point, and its
bound to the metric. A smooth term is a forward step, as in the method of Condat and Vu.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, add, per_sample, sample_mean
from ..operators.fourier import Fourier
from ..operators.probing import chirp, impulse_spectrum
from ..regularizers.sums import DualSum, constraints_of
from ..regularizers.terms import SmoothTerm
from ..solvers.methods import Method, named_method
from ..solvers.splitting import PrimalDual
from .formulation import Formulation, Tuning
from .periodic import as_reals
from .problem import Problem
from .scalar import MARGIN, ScalarSteps
from .spectral import SAFE_RELAXATION, Spectral

BUMP = 1e-3
"""The size of the change by which a smooth term's curvature is probed, in units of the data's spread."""
POWER_ITERATIONS, SAFETY = 6, 1.25


class Summed(Formulation):
    """`alone` formulates a problem with one prior. Each prior gets the steps that it would have alone."""

    def __init__(self, problem: Problem, alone: Callable[[Problem], Spectral | ScalarSteps]) -> None:
        assert isinstance(problem.regularizer, DualSum)
        self.problem, self.term, self.sets = problem, problem.regularizer, constraints_of(problem.regularizer)
        priors = self.term.parts[: len(self.term.parts) - len(self.sets)]
        problem.operator.is_reused = True
        self.first, *self.others = (alone(replace(problem, regularizer=prior)) for prior in priors)
        self.metric, self.added = self.first.metric, len(self.term.parts) - 1
        self.rate = min(self.first.rate, 1.5) if self.sets else self.first.rate
        self.retunings = min((form.retunings for form in (self.first, *self.others)), key=len)
        self._tunings = [Tuning()] * len(self.others)
        self._values: Point = ()  # each part's, from the look before a retuning
        self._least_set_step = 0.2 * self.first.dual_step(Tuning()) + 0.03 * problem.fidelity.curvature()
        self._set_steps = [self._least_set_step] * len(self.sets)
        self._last: Point = (problem.guess.detach(), *(torch.zeros_like(problem.guess) for _ in self.sets))
        self._curvature = None if self.term.smooth is None else self._bound_curvature(self.term.smooth)

    def method(self, method: str | Method) -> Method:
        chosen, *_ = (form.method(method) for form in (self.first, *self.others))
        if not isinstance(method, str):
            return chosen
        if self.metric == "scalar":
            return chosen if self.term.smooth is None else named_method(method, smooth=True)
        if method == "auto" and not self.term.has_value:
            return Method()
        is_relaxed = self.term.smooth is not None and chosen.relaxation != 1
        return Method(relaxation=SAFE_RELAXATION) if is_relaxed else chosen

    def splitting(self, tuning: Tuning) -> PrimalDual:
        base, term, x = self.first.splitting(tuning), self.term.scaled(tuning.mu), self.problem.guess
        steps = [form.dual_step(own) for form, own in zip(self.others, self._tunings, strict=True)]
        factors = [tuning.regularizer] * len(steps) + [tuning.constraint] * len(self.sets)
        steps = [step * factor for step, factor in zip(steps + self._set_steps, factors, strict=True)]
        bounds = [form.term_bound for form in self.others] + [1.0] * len(self.sets)
        held = torch.zeros_like(per_sample(self._least_set_step, x))
        for step, bound in zip(steps, bounds, strict=True):
            held = held + per_sample(step, x) * bound
        if term.smooth is not None and self._curvature is not None:
            curvature = self._curvature * (
                per_sample(tuning.mu, x) if isinstance(tuning.mu, Tensor) else tuning.mu
            )
            if self.metric == "scalar":
                curvature = (0.5 + MARGIN) * per_sample(curvature.flatten(1).amax(1), x)
                base = replace(base, slack=curvature if base.slack is None else base.slack + curvature)
            held = held + curvature
            base = replace(base, gradient=partial(self._gradient, base, term.smooth), affine=False)
        assert isinstance(base.tau, Tensor)
        blocks = [form.zero_dual for form in self.others] + [x] * len(self.sets)
        return replace(
            base,
            operator=self._operator,
            adjoint=self._adjoint,
            tau=1 / (1 / base.tau + (held if self.metric == "scalar" else as_reals(held))),
            sigma=(
                *base.sigma,
                *(per_sample(step, block) for step, block in zip(steps, blocks, strict=True)),
            ),
            prox_f=(*base.prox_f, *(part.conjugate_prox for part in term.parts[1:])),
        )

    def retune(self, iteration: int, x: Tensor, fit: Tensor, penalty: Tensor, z: Point) -> Tuning:
        own, added = self._split(z)
        tunings = []
        for form, y, value in zip((self.first, *self.others), (own[1], *added), self._values, strict=False):
            tunings.append(form.retune(iteration, x, fit, value, (own[0], y, *own[2:])))
        first = tunings[0]
        # `splitting` multiplies every prior's step by the first one's factor.
        self._tunings = [Tuning(regularizer=t.regularizer / first.regularizer) for t in tunings[1:]]
        # As for bounds, a constraint's step follows how far its dual variable has moved against the image.
        now = (x, *added[len(self.others) :])
        move, *pushes = (sample_mean((a - b).square()).sqrt() for a, b in zip(now, self._last, strict=True))
        steps = (self._least_set_step.maximum(0.6 * (push / (move + 1e-6)).clamp_max(1e3)) for push in pushes)
        self._set_steps, self._last = (
            [step / first.constraint for step in steps],
            tuple(map(torch.clone, now)),
        )
        return first

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        zeros = [form.zero_dual for form in self.others] + [torch.zeros_like(x) for _ in self.sets]
        return (*self.first.start(x, dual), *zeros)

    def image(self, z: Point) -> Tensor:
        x, problem = self.first.image(z), self.problem
        return problem.setting.from_caller(problem.to_caller(x, whole=True)) if self.sets else x

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        return self.first.fit((self.first.start(x)[0], *z[1:]) if self.sets else z, x)

    def penalty(self, z: Point, x: Tensor) -> tuple[Tensor, Tensor]:
        duals = z[1], *self._split(z)[1]
        measures = (part.measure(x, y) for part, y in zip(self.term.parts, duals, strict=True))
        self._values, gaps = zip(*measures, strict=True)
        value, gap = torch.stack(self._values).sum(0), torch.stack(gaps).sum(0)
        return value if self.term.smooth is None else value + self.term.smooth.evaluate(x)[0], gap

    def export(self, z: Point) -> Point:
        return self.first.export(z)

    def resume(self, exported: Point, change: Tensor | None = None) -> Point:
        return self.first.resume(exported, change)

    def _adjoint(self, y: Point) -> Tensor:
        (own, added), force = self._split(y), self.term.maps.adjoint(y[0])
        for part, block in zip(self.term.parts[1:], added, strict=True):
            force = force + part.maps.adjoint(block)
        return self.first.adjoint(force, own)

    def _split(self, z: Point) -> tuple[Point, Point]:
        return z[: len(z) - self.added], z[len(z) - self.added :]

    def _operator(self, primal: Tensor) -> Point:
        x, *others = self.first.images(primal)
        first, *added = (part.maps.forward(x) for part in self.term.parts)
        return first, *others, *added

    def _gradient(self, base: PrimalDual, smooth: SmoothTerm, z: Point) -> Point:
        slope = smooth.evaluate(self.first.to_image(z[0]))[1]
        return add((self.first.to_primal(slope),), base.forward(z))

    def _bound_curvature(self, smooth: SmoothTerm) -> Tensor:
        """A multiplier above the Hessian at the first image, and at black, where priors bend most."""
        guess = self.problem.guess
        spectral = self.first.fourier if isinstance(self.first, Spectral) else None
        fourier = spectral.plain() if spectral else self.problem.operator.fourier(guess.shape[2:], Fourier)
        first, black = (_hessian_bound(smooth, x, fourier) for x in (guess, torch.zeros_like(guess)))
        bound = first.maximum(black.nan_to_num(0, 0, 0))
        return spectral.arrange(bound) if spectral else bound


def _hessian_bound(term: SmoothTerm, x: Tensor, fourier: Fourier) -> Tensor:
    """The shape is that of the response to an impulse, and the scale comes from the power method."""
    base, size = term.evaluate(x)[1], x.shape[2:]

    def hessian(v: Tensor) -> Tensor:
        step = BUMP / _root_mean_square(v).clamp_min(per_sample(0.2 * v.abs().flatten(1).amax(1), v))
        return (term.evaluate(x + step * v)[1] - base) / step

    shape = impulse_spectrum(hessian, x, fourier)
    shape = shape + per_sample(0.1 * fourier.mean(shape) + 1e-6, shape)
    v = chirp(x) + 0.1
    for _ in range(POWER_ITERATIONS):
        v = v / _root_mean_square(v)
        pushed = hessian(v)
        after = fourier.inverse(fourier.forward(pushed) / shape, size)
        gain, v = sample_mean(pushed * after) / (sample_mean(pushed * v).abs() + 1e-20), after
    return SAFETY * per_sample(gain, shape) * shape


def _root_mean_square(v: Tensor) -> Tensor:
    return per_sample(sample_mean(v * v) + 1e-20, v).sqrt()
