"""Weighted least squares in place of any data term, for a first picture."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_mean
from ..functions.camera import Photograph
from ..functions.gaussian import LeastSquares
from ..functions.robust import RobustFit
from ..operators.maps import Map
from .problem import Problem

CAUTION = 2.0
"""A factor on an encoded picture's unit of light. Too smooth a start does no harm, but speckles stay."""


def least_squares_surrogate(problem: Problem) -> tuple[Problem, Map]:
    """The problem with least squares and no bounds or anchor, and the way back from its images."""
    fit = problem.fidelity
    squares: LeastSquares | RobustFit
    if isinstance(fit, Photograph):
        squares, guess, from_linear = _in_linear_light(fit, problem.guess)
    else:
        # Least squares would sharpen the outliers that a robust term is there to ignore.
        squares = (
            fit if isinstance(fit, RobustFit) else _squares(fit.signal(), fit.mask, fit.weights, fit.unit)
        )
        guess, from_linear = problem.guess, lambda x: x
    setting = replace(problem.setting, guess=guess)
    surrogate = replace(problem, fidelity=squares, setting=setting, low=None, high=None, anchor=None)
    return surrogate, lambda x: problem.clip(from_linear(x))


def _in_linear_light(fit: Photograph, guess: Tensor) -> tuple[LeastSquares, Tensor, Map]:
    """Clipped pixels are left out. A picture that was sharpened as it is stored would ring."""
    curve, contrast = fit.curve, fit.contrast
    light, slope = curve.decode(contrast * fit.signal())
    unit, trust = contrast, fit.ceiling.sign()
    mask = trust if fit.mask is None else fit.mask * trust
    if isinstance(slope, Tensor):
        # An error in a stored value is most light at the lamps. It sets the unit, and they count less.
        steepest = CAUTION * per_sample(slope.flatten(1).amax(1), light)
        unit = contrast * (
            steepest if isinstance(curve.power, float) else torch.where(curve.power == 1, 1, steepest)
        )
        trust = trust * (per_sample(sample_mean(slope), light) / slope).square().clamp_max(1)
    squares = _squares(light * mask / unit, mask, fit.weighted(trust), fit.unit)
    return squares, curve.decode(contrast * guess)[0] / unit, lambda x: curve.encode(unit * x)[0] / contrast


def _squares(data: Tensor, mask: Tensor | None, weights: Tensor | None, unit: Tensor) -> LeastSquares:
    return LeastSquares(data=data, mask=mask, weights=weights, unit=unit, slope_unit=unit)
