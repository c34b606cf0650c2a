"""A small problem that needs the same fused kernels as a real one, and takes the same branches in them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..formulations.building import build_problem
from ..formulations.problem import Problem
from ..operators import Blur, LinearMap, LinearOperator
from ..operators.fourier import Fourier
from ..operators.pairs import from_pairs
from ..regularizers.tv import fusable_variation
from .backend import Backend


class Traits(NamedTuple):
    size: tuple[int, ...]
    taps: tuple[int, ...] | None
    """The kernel's size, if the operator is a convolution."""
    boundary: str
    formula: str
    masked: bool
    bounded: bool
    coupled: bool
    soft: bool
    is_complex: bool


def traits_of(problem: Problem, backend: Backend) -> Traits:
    convolution, x, formula = problem.operator.convolution, problem.guess, problem.fidelity.formula()
    dims, taps, boundary, variation = x.ndim - 2, None, "", fusable_variation(problem.regularizer)
    if convolution is not None:
        boundary = convolution.boundary
        taps = (2, 2, 3) if math.prod(convolution.taps) > 4 else (1, 1, min(max(convolution.taps), 2))
    # A backend may leave a grid with a large prime factor to torch's FFT.
    prime = boundary == "circular" and type(backend.fourier(x.shape[2:], x)) is Fourier
    return Traits(
        (3, 9, 131 if prime else 72)[-dims:],
        taps and taps[-dims:],
        boundary,
        formula.kind if formula else "gaussian",
        problem.fidelity.mask is not None,
        problem.bounded,
        problem.setting.coupled,
        variation is not None and variation.softness is not None,
        problem.operator.is_complex,
    )


def trial_problem(traits: Traits, like: Tensor) -> Problem:
    """Two samples of two channels, which span more than one tile or vector of every backend."""
    b, weights = _pattern((2, 2, 2, *traits.size), like)
    operator: LinearOperator
    if traits.taps is None:
        operator = LinearMap(lambda x: weights * x, lambda y: weights * y, norm=1.0)
    else:
        operator = Blur(_pattern(traits.taps, like) + 0.1, traits.boundary)
    return build_problem(
        from_pairs(torch.cat([b, weights], 1)) if traits.is_complex else b,
        operator,
        0.2 * weights[:, :1] + 0.01,
        bounds=(0.1, 0.3) if traits.bounded else None,
        noise="gaussian" if traits.formula == "weighted" else traits.formula,
        background=0.1,
        mask=weights > 0.2 if traits.masked else None,
        weights=weights if traits.formula == "weighted" else None,
        spacing=(2.0, 1.0, 1.5)[-len(traits.size) :],
        couple_channels=traits.coupled,
        regularizer="infconv" if traits.soft else "tv",
    )


def _pattern(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Irregular values in [0, 1) that leave the random generator alone."""
    index = torch.arange(math.prod(shape), device=like.device) + 40
    return (index * index % 1009).to(like.dtype).reshape(shape) / 1009
