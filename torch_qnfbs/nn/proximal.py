"""The data term's proximal step, which unrolled networks call data consistency."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.autodiff import linear, recorded
from ..core.checks import require
from ..core.tensor_tuples import Point, per_sample, sample_mean
from ..formulations.periodic import as_reals, as_spectrum, make_periodic
from ..formulations.problem import Problem
from ..functions.anchor import Anchor
from ..operators.fourier import Transform
from ..operators.maps import Map
from ..operators.pairs import from_pairs
from .implicit import conjugate_gradients, with_backward

FLOOR = 0.1
"""The preconditioner's floor, relative to its mean. It covers what borders and missing pixels change."""
PLAIN_STEPS = 2
"""A probed symbol would turn a large smooth residual into rough errors that the operator cannot see, and that
later steps hardly remove. So this many steps go without it first."""


def proximal_step(problem: Problem, transform: Transform, strided: bool) -> "ProximalStep":
    """The fastest kind for a problem. `strided` says that its mask stands for a stride and nothing else."""
    convolution = problem.operator.convolution
    if strided and convolution is not None and convolution.boundary == "circular":
        return StridedStep(problem, transform)
    return ProximalStep(problem, transform)


class ProximalStep:
    """Minimises `0.5 sum W (L x - b)^2 + 0.5 sum weight (x - anchor)^2`.

    Where `L* W L` is a Fourier multiplier, that is one division. Otherwise it takes conjugate gradients, and
    so does the backward pass, which needs none of their iterates.
    """

    def __init__(self, problem: Problem, transform: Transform) -> None:
        self.operator, self.fit, self.transform = problem.operator, problem.fidelity, transform
        self.problem = problem
        self.periodic = periodic = make_periodic(problem, transform)
        self.fourier, self.size, self.power = periodic.fourier, periodic.size, as_reals(periodic.power)
        self.has_closed_form = periodic.exact and self.fit.mask is None
        # A flat symbol is of no use, and a multiplier would spread out the few eigenvalues of a stride.
        self.is_preconditioned = not self.operator.sampled and any(n > 1 for n in periodic.power.shape[2:])
        if self.has_closed_form:
            self.target = torch.view_as_real(
                periodic.target(self.fit.data * per_sample(problem.units.image, self.fit.data))
            )
        else:
            self.normal_equations = self._normal_equations()

    def __call__(self, anchor: Any, weight: Any, x0: Tensor | None, iterations: int) -> Tensor:
        """In the caller's units. Conjugate gradients start from `x0`, or else from the anchor."""
        problem, frames, units = self.problem, self.problem.frames, self.problem.units
        anchor = frames.read_image(anchor, "anchor", problem.guess)
        weight = frames.read_weight(weight, "anchor_weight", problem.guess, coupled=False)
        require(weight, lambda w: w.isfinite() & (w >= 0), "anchor_weight must be finite and not negative")
        if self.has_closed_form and all(n == 1 for n in weight.shape[1:]):
            # It is linear, so the image needs no change of units, and samples can share one multiplier.
            x = self._divide(Anchor(anchor, weight / self.operator.unit[: self.power.shape[0]].square()))
            return from_pairs(x) if frames.is_complex else x
        weight = weight.repeat_interleave(2, 1) if frames.is_complex and weight.shape[1] > 1 else weight
        pull = Anchor(anchor / units.image, weight * units.image / units.dual)
        start = pull.image if x0 is None else problem.from_caller(x0)
        return problem.to_caller(self._iterate(pull, start, iterations))

    def _divide(self, anchor: Anchor) -> Tensor:
        fourier, inverse = self.fourier, _inverse(self.power, anchor.weight)
        kept = 1 - inverse * self.power

        def solve(z: Tensor) -> Tensor:
            spectrum = torch.addcmul(inverse * self.target, kept, torch.view_as_real(fourier.forward(z)))
            return fourier.inverse(as_spectrum(spectrum), self.size)

        def back(g: Tensor) -> Tensor:
            return fourier.inverse_product(fourier.forward(g), _as_complex(kept[..., 0]), self.size)

        # If only the anchor needs a gradient, the backward pass is one filter, with fewer copies.
        return solve(anchor.image) if recorded(inverse, self.target) else linear(solve, back, anchor.image)

    def _iterate(self, anchor: Anchor, start: Tensor, iterations: int) -> Tensor:
        normal, target, pushed_guess = (
            self._normal_equations() if self.has_closed_form else self.normal_equations
        )
        weight = anchor.weight.detach()
        with torch.no_grad():
            precondition = self._preconditioner(weight)

        @torch.no_grad()
        def solve(right: Point, steps: int, ease: Map = precondition) -> "tuple[Point, Point]":
            return conjugate_gradients(
                lambda d: (torch.addcmul(normal(d[0]), weight, d[0]),), lambda r: (ease(r[0]),), right, steps
            )

        with torch.no_grad():
            pushed = normal(start)
            x, left, steps = start, target - pushed - anchor.gradient(start), iterations
            if pushed_guess is not None:
                # The preconditioner makes rough errors of a large smooth residual, as a black anchor has.
                # An exact line search towards the first guess takes that out, and calls no operator.
                line = self.problem.guess - start
                bent = pushed_guess - pushed + weight * line
                curvature = sample_mean(line * bent)
                share = torch.where(curvature > 1e-6, sample_mean(line * left) / curvature, 0)
                x, left = x + per_sample(share, x) * line, left - per_sample(share, x) * bent
            elif self.is_preconditioned:
                (move,), (left,) = solve((left,), min(steps, PLAIN_STEPS), lambda r: r)
                x, steps = x + move, max(steps - PLAIN_STEPS, 0)
            x = (x + solve((left,), steps)[0][0]).detach()
        # Only the derivative of the residual counts. Its part in `L* W L` has none unless `target` has.
        residual = -anchor.gradient(x)
        if target.requires_grad and torch.is_grad_enabled():
            residual = residual + target - normal(x)
        # The gradients are those of the solution, which does not depend on the start.
        return with_backward((x,), (residual + 0 * start,), lambda g: solve(g, iterations)[0])[0]

    def _normal_equations(self) -> tuple[Map, Tensor, Tensor | None]:
        """`L* W L`, `L* W b`, and under a preconditioned blur, `L* W L` of the first guess."""
        fit, maps = self.fit, self.operator.maps(self.transform)
        normal = self.operator.normal() if fit.mask is None else None
        normal = normal or (lambda x: maps.adjoint(fit.weighted(maps.forward(x))))
        is_blur = self.is_preconditioned and self.operator.convolution is not None
        with torch.no_grad():
            pushed_guess = normal(self.problem.guess) if is_blur else None
        return normal, maps.adjoint(fit.weighted(fit.data)), pushed_guess

    def _preconditioner(self, weight: Tensor) -> Map:
        fit, fourier, power = self.fit, self.fourier, self.periodic.power
        if not self.is_preconditioned:
            return lambda r: r
        power = power + per_sample(FLOOR * fourier.mean(power), power)
        if fit.mask is not None:
            power = power * per_sample(sample_mean(fit.weighted(torch.ones_like(fit.data))), power)
        inverse = _as_complex((power + per_sample(sample_mean(weight), power)).reciprocal())
        return lambda r: fourier.inverse_product(fourier.forward(r), inverse, self.size)


class StridedStep(ProximalStep):
    """For a circular blur and a stride, `L L*` is a multiplier, and `x = z + L* (L L* + w)^-1 (b - L z)`."""

    def __init__(self, problem: Problem, transform: Transform) -> None:
        super().__init__(problem, transform)
        # `L L*` convolves the kept pixels with the kept taps of the kernel's autocorrelation.
        taps, self.has_closed_form = self.fourier.inverse(_as_complex(self.periodic.power), self.size), True
        self.lattice = self.fit.weighted(torch.ones_like(self.fit.data))[:1, :1]
        self.power = as_reals(self.fourier.forward(self.lattice * taps).real)
        self.data = self.fit.data * problem.units.image

    def _divide(self, anchor: Anchor) -> Tensor:
        fourier, transfer = self.fourier, self.periodic.transfer
        assert transfer is not None
        spectrum = fourier.forward(anchor.image)
        residual = torch.view_as_real(
            fourier.forward(self.lattice * self.periodic.predict(spectrum) - self.data)
        )
        change = transfer.conj() * as_spectrum(_inverse(self.power, anchor.weight) * residual)
        return fourier.inverse(spectrum - change, self.size)


def _as_complex(multiplier: Tensor) -> Tensor:
    return torch.complex(multiplier, torch.zeros_like(multiplier))


def _inverse(power: Tensor, weight: Tensor) -> Tensor:
    """`1 / (power + weight)`, but zero where that would blow up rounding errors. The anchor stays there."""
    total, least = power + per_sample(weight, power), torch.finfo(power.dtype).eps
    return torch.threshold(total, least, math.inf).reciprocal()
