"""A small problem that needs the same fused kernels as a real one, and takes the same branches in them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..formulations.problem import Problem, build_problem
from ..functions.data import Poisson
from ..operators import Blur, LinearMap, LinearOperator
from ..operators.fourier import Fourier
from .backend import Backend
from .resolvent import Convolution


class Traits(NamedTuple):
    size: tuple[int, ...]
    taps: tuple[int, ...] | None
    """The kernel's size, if the operator is a blur."""
    boundary: str
    noise: str
    masked: bool
    bounded: bool
    coupled: bool
    regularizer: str


def traits_of(problem: Problem, backend: Backend) -> Traits:
    blur, x = problem.operator, problem.guess
    dims, taps, boundary = x.ndim - 2, None, ""
    if isinstance(blur, Blur):
        boundary = blur.boundary
        taps = (2, 2, 3) if Convolution.suits(blur) else (1, 1, min(max(blur.kernel_size), 2))
    # A backend may leave a grid with a large prime factor to torch's FFT.
    prime = boundary == "circular" and type(backend.fourier(x.shape[2:], x)) is Fourier
    return Traits(
        (3, 9, 131 if prime else 72)[-dims:],
        taps and taps[-dims:],
        boundary,
        "poisson" if isinstance(problem.fidelity, Poisson) else "gaussian",
        problem.fidelity.mask is not None,
        problem.bounded,
        problem.regularizer.coupled,
        "tv" if problem.regularizer.softness is None else "infconv",
    )


def miniature(traits: Traits, like: Tensor) -> Problem:
    """Two samples of two channels, which span more than one tile or vector of every backend."""
    b, weights = _pattern((2, 2, 2, *traits.size), like)
    operator: LinearOperator
    if traits.taps is None:
        operator = LinearMap(lambda x: weights * x, lambda y: weights * y, norm=1.0)
    else:
        operator = Blur(_pattern(traits.taps, like) + 0.1, traits.boundary)
    return build_problem(
        b,
        operator,
        0.2 * weights[:, :1] + 0.01,
        bounds=(0.1, 0.3) if traits.bounded else None,
        noise=traits.noise,
        background=0.1,
        mask=weights > 0.2 if traits.masked else None,
        spacing=(2.0, 1.0, 1.5)[-len(traits.size) :],
        couple_channels=traits.coupled,
        regularizer=traits.regularizer,
    )


def _pattern(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Irregular values in [0, 1) that leave the random generator alone."""
    index = torch.arange(math.prod(shape), device=like.device) + 40
    return (index * index % 1009).to(like.dtype).reshape(shape) / 1009
