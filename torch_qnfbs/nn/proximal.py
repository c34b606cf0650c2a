"""The data term's proximal step, which unrolled networks call data consistency."""

import math

import torch
from torch import Tensor

from ..formulations.periodic import as_reals, as_spectrum, make_periodic
from ..formulations.problem import Problem
from ..functions.anchor import Anchor
from ..operators.fourier import Transform
from ..operators.maps import Map
from ..points import Point, per_sample, sample_mean
from .implicit import conjugate_gradients, with_backward

FLOOR = 0.1
"""Of the preconditioner, relative to its mean. It covers what borders and missing pixels change."""


def proximal_step(problem: Problem, transform: Transform, strided: bool) -> "ProximalStep":
    """The fastest kind for a problem. `strided` says that its mask stands for a stride and nothing else."""
    convolution = problem.operator.convolution
    if strided and convolution is not None and convolution.boundary == "circular":
        return StridedStep(problem, transform)
    return ProximalStep(problem, transform)


class ProximalStep:
    """Minimises `0.5 sum W (L x - b)^2 + 0.5 sum weight (x - anchor)^2`, in the problem's units.

    Where `L* W L` is a Fourier multiplier, that is one division. Otherwise it takes conjugate gradients, and
    so does the backward pass, which needs none of their iterates.
    """

    def __init__(self, problem: Problem, transform: Transform) -> None:
        self.operator, self.fit, self.transform = problem.operator, problem.fidelity, transform
        self.periodic = periodic = make_periodic(problem, transform)
        self.fourier, self.size, self.power = periodic.fourier, periodic.size, as_reals(periodic.power)
        self.has_closed_form = periodic.exact and self.fit.mask is None
        if self.has_closed_form:
            self.target = torch.view_as_real(periodic.target(self.fit.data))
        else:
            self.normal_equations = self._normal_equations()

    def __call__(self, anchor: Anchor, start: Tensor | None, iterations: int) -> Tensor:
        """`start` and `iterations` are for conjugate gradients, which by default start from the anchor."""
        if self.has_closed_form and all(n == 1 for n in anchor.weight.shape[1:]):
            return self._divide(anchor)
        return self._iterate(anchor, anchor.image if start is None else start, iterations)

    def _divide(self, anchor: Anchor) -> Tensor:
        spectrum = torch.view_as_real(self.fourier.forward(anchor.image))
        residual = torch.addcmul(self.target, self.power, spectrum, value=-1)
        spectrum = torch.addcmul(spectrum, _inverse(self.power, anchor.weight), residual)
        return self.fourier.inverse(as_spectrum(spectrum), self.size)

    def _iterate(self, anchor: Anchor, start: Tensor, iterations: int) -> Tensor:
        normal, target = self._normal_equations() if self.has_closed_form else self.normal_equations
        weight = anchor.weight.detach()
        with torch.no_grad():
            precondition = self._preconditioner(weight)

        @torch.no_grad()
        def solve(right: Point) -> Point:
            (v,), (left,) = conjugate_gradients(
                lambda d: (torch.addcmul(normal(d[0]), weight, d[0]),),
                lambda r: (precondition(r[0]),),
                right,
                iterations,
            )
            return v, left

        with torch.no_grad():
            x = (start + solve((target - normal(start) - anchor.gradient(start),))[0]).detach()
        # Only the derivative of the residual counts. Its part in `L* W L` has none unless `target` has.
        residual = -anchor.gradient(x)
        if target.requires_grad and torch.is_grad_enabled():
            residual = residual + target - normal(x)
        # What the steps leave of a gradient is the share of the start that they leave in `x`.
        return with_backward((x,), (residual, start), solve)[0]

    def _normal_equations(self) -> tuple[Map, Tensor]:
        """`L* W L` and `L* W b`."""
        fit, maps = self.fit, self.operator.maps(self.transform)
        normal = self.operator.normal() if fit.mask is None else None
        target = maps.adjoint(fit.weighted(fit.data))
        return normal or (lambda x: maps.adjoint(fit.weighted(maps.forward(x)))), target

    def _preconditioner(self, weight: Tensor) -> Map:
        """None for a flat symbol, or for a stride, whose few eigenvalues a multiplier would spread out."""
        fit, fourier, power = self.fit, self.fourier, self.periodic.power
        if self.operator.sampled or all(n == 1 for n in power.shape[2:]):
            return lambda r: r
        power = power + per_sample(FLOOR * fourier.mean(power), power)
        if fit.mask is not None:
            power = power * per_sample(sample_mean(fit.weighted(torch.ones_like(fit.data))), power)
        inverse = (power + per_sample(sample_mean(weight), power)).reciprocal()
        inverse = torch.complex(inverse, torch.zeros_like(inverse))
        return lambda r: fourier.inverse_product(fourier.forward(r), inverse, self.size)


class StridedStep(ProximalStep):
    """For a circular blur and a stride, `L L*` is a multiplier, and `x = z + L* (L L* + w)^-1 (b - L z)`."""

    def __init__(self, problem: Problem, transform: Transform) -> None:
        super().__init__(problem, transform)
        # `L L*` convolves the kept pixels with the kept taps of the kernel's autocorrelation.
        power, self.has_closed_form = self.periodic.power, True
        taps = self.fourier.inverse(torch.complex(power, torch.zeros_like(power)), self.size)
        self.power = as_reals(self.fourier.forward(self.fit.weighted(taps)).real)

    def _divide(self, anchor: Anchor) -> Tensor:
        fourier, transfer = self.fourier, self.periodic.transfer
        assert transfer is not None
        spectrum = fourier.forward(anchor.image)
        residual = torch.view_as_real(fourier.forward(self.fit.gradient(self.periodic.predict(spectrum))))
        change = transfer.conj() * as_spectrum(_inverse(self.power, anchor.weight) * residual)
        return fourier.inverse(spectrum - change, self.size)


def _inverse(power: Tensor, weight: Tensor) -> Tensor:
    """`1 / (power + weight)`, but zero where that would blow up rounding errors. The anchor stays there."""
    total, least = power + per_sample(weight, power), torch.finfo(power.dtype).eps
    return torch.threshold(total, least, math.inf).reciprocal()
