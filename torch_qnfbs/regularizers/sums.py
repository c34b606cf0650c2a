"""Sums of priors and constraints, each with a factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..core.options import REGULARIZERS, Bounds, load_named
from ..core.tensor_tuples import Scalar, per_sample
from ..functions import Box, L2Ball, TotalVariation
from ..functions.algebra import Summand
from ..functions.projections import clip
from ..operators.fourier import Fourier
from ..operators.maps import Map, Maps
from .base import Regularizer
from .constraint import Constraint, Indicator
from .terms import DualTerm, Estimate, Setting, SmoothTerm, Term
from .tv import NoPrior, StatedTV, fusable_variation

ROUNDS = 30
"""The rounds of projections in turn, which take a point near several sets into all of them."""

_NAMED = load_named(__package__, REGULARIZERS)
_Set = Constraint | Box | L2Ball


class WeightedSum(Regularizer):
    """`mu * sum(factor * prior)` within the constraints. Each prior takes its product as its own mu."""

    def __init__(self, expression: Summand) -> None:
        super().__init__()
        self.expression = expression
        parts, constraints = [prior for _, prior in self._priors()], self._projections()
        self.mu_is_noise_level = any(prior.mu_is_noise_level for prior in parts)
        self.degree = min(prior.degree for prior in parts)
        self.margins = parts[0].margins if len(parts) == 1 else None
        self.memory = sum(prior.memory for prior in parts) + 0.3 * len(constraints)
        self.ignores_offset = not constraints and all(prior.ignores_offset for prior in parts)

    def summands(self) -> list[tuple[Scalar, Summand | str]]:
        return self.expression.summands()

    def term(self, setting: Setting) -> Term:
        priors = self._factors(setting)
        terms = [
            prior.term(replace(setting, mu=setting.mu * per_sample(factor, setting.mu)))
            for factor, prior in priors
        ]
        identity = Maps(torch.clone, torch.clone)
        sets = [
            Indicator(mu=setting.mu, maps=identity, projection=projection, setting=setting)
            for projection in self._projections()
        ]
        if len(terms) == 1 and not sets:
            return terms[0]
        duals = [term for term in terms if isinstance(term, DualTerm)]
        smooth = [term for term in terms if isinstance(term, SmoothTerm)]
        # The learned prior and roughness are not convex, and need the smooth route's checks on each step.
        checked = any(
            isinstance(term, SmoothTerm) and (prior.mu_is_noise_level or term.floor is not None)
            for term, (_, prior) in zip(terms, priors, strict=True)
        )
        if checked or not (duals or sets):
            return _smooth_sum(setting.mu, [*smooth, *duals, *sets])
        first, *others = sorted(duals, key=lambda term: fusable_variation(term) is None) or [
            NoPrior().term(setting)
        ]
        return DualSum(
            mu=setting.mu,
            maps=first.maps,
            parts=(first, *others, *sets),
            smooth=_smooth_sum(setting.mu, smooth) if smooth else None,
        )

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        """The mu at which the priors' shares of their own automatic weights add up to 1."""
        total = setting.guess.new_zeros(setting.guess.shape[0])
        for factor, prior in self._factors(setting):
            if not isinstance(prior, NoPrior):
                total = total + factor / prior.automatic_mu(estimate, setting)
        return torch.where(total > 0, 1 / total, 0)

    def _priors(self) -> list[tuple[Scalar, Regularizer]]:
        priors = [(factor, _as_prior(part)) for factor, part in self.summands() if not isinstance(part, _Set)]
        return priors or [(1.0, NoPrior())]

    def _projections(self) -> list[Map]:
        sets = (part for _, part in self.summands() if isinstance(part, _Set))
        return [part.projection if isinstance(part, Constraint) else part for part in sets]

    def _factors(self, setting: Setting) -> list[tuple[Tensor, Regularizer]]:
        """What turns the sum's mu into each prior's, in the problem's units."""
        like, found = setting.guess, []
        for factor, prior in self._priors():
            if isinstance(factor, Tensor):
                if len(factor) != 1 and len(factor) != like.shape[0]:
                    raise ValueError(f"a prior has {len(factor)} factors, but there are {len(like)} samples")
                factor = factor.to(like)
            found.append((factor * (_mu_unit(self, setting) / _mu_unit(prior, setting)).flatten(), prior))
        return found


@dataclass(frozen=True, kw_only=True)
class DualSum(DualTerm):
    """Dual terms, which each get a dual block, and perhaps a smooth one. Callers see the first block."""

    parts: tuple[DualTerm, ...]
    smooth: SmoothTerm | None

    @property
    def has_value(self) -> bool:
        return all(part.has_value for part in self.parts)

    def scaled(self, factor: Scalar) -> Self:
        parts = tuple(part.scaled(factor) for part in self.parts)
        return replace(super().scaled(factor), parts=parts, smooth=self.smooth and self.smooth.scaled(factor))

    def zero_dual(self, x: Tensor) -> Tensor:
        return self.parts[0].zero_dual(x)

    def feasible(self, y: Tensor) -> Tensor:
        return self.parts[0].feasible(y)

    def needs_gradient(self) -> bool:
        return self.smooth is not None or _any_needs_gradient(self.parts)

    def as_smooth(self) -> SmoothTerm:
        return _smooth_sum(self.mu, [*self.parts, self.smooth] if self.smooth else self.parts)


@dataclass(frozen=True, kw_only=True)
class SmoothSum(SmoothTerm):
    """The first part sets the stop."""

    parts: tuple[Term, ...]

    def scaled(self, factor: Scalar) -> Self:
        return replace(super().scaled(factor), parts=tuple(part.scaled(factor) for part in self.parts))

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.as_smooth().evaluate(x) for part in self.parts), strict=True)
        return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        symbols = [part.as_smooth().symbol(fourier, like) for part in self.parts]
        return sum(symbols[1:], symbols[0])

    def basis(self, like: Tensor) -> Tensor | None:
        bases = (part.as_smooth().basis(like) for part in self.parts)
        return next((basis for basis in bases if basis is not None), None)

    def change_scale(self, variance: Tensor, steps: int) -> Tensor:
        return self.parts[0].change_scale(variance, steps)

    def needs_gradient(self) -> bool:
        return _any_needs_gradient(self.parts)


def as_regularizer(regularizer: Summand | str) -> Regularizer:
    if isinstance(regularizer, str):
        return _NAMED[regularizer]()
    return regularizer if isinstance(regularizer, Regularizer) else WeightedSum(regularizer)


def constraints_of(term: Term) -> list[Indicator]:
    parts = term.parts if isinstance(term, DualSum | SmoothSum) else ()
    return [part for part in parts if isinstance(part, Indicator)]


def within_constraints(term: Term, x: Tensor, bounds: Bounds) -> Tensor:
    """An image in the caller's units, projected onto the term's constraints and the bounds."""
    sets = constraints_of(term)
    several = len(sets) + (bounds != (None, None)) > 1
    for _ in range(ROUNDS if several else len(sets)):
        for indicator in sets:
            x = indicator.project(x)
        x = clip(x, *bounds)
    return x


def _as_prior(part: Summand | str) -> Regularizer:
    return StatedTV(part) if isinstance(part, TotalVariation) else as_regularizer(part)


def _smooth_sum(mu: Tensor, parts: Sequence[Term]) -> SmoothSum:
    floors = (part.as_smooth().floor for part in parts)
    return SmoothSum(mu=mu, parts=tuple(parts), floor=next((f for f in floors if f is not None), None))


def _any_needs_gradient(parts: Sequence[Term]) -> bool:
    return any(part.needs_gradient() or part.mu.requires_grad for part in parts)


def _mu_unit(prior: Regularizer, setting: Setting) -> Tensor:
    """What 1 in this prior's mu stands for, over the same for TV."""
    if prior.mu_is_noise_level and setting.level_unit is not None:
        return setting.level_unit
    return setting.unit ** (1 - prior.degree)
