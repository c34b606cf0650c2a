"""Least squares in place of any data term, for a first picture."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..functions.camera import CONTRAST
from ..functions.gaussian import LeastSquares
from ..points import per_sample, sample_mean
from .problem import Problem

CAUTION = 2.0
"""A factor on the unit of light. Too smooth a first picture does no harm, but speckles stay."""


def straightened(problem: Problem) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    """The problem with that data term and no bounds or anchor, and the way back from its images.

    A term with a transfer curve is fitted in linear light and without its clipped pixels. A picture that was
    sharpened as stored would ring, and the smooth route is slow to undo that.
    """
    fit: Any = problem.fidelity
    data, guess, mask, weights = fit.signal(), problem.guess, fit.mask, fit.weights
    back: Callable[[Tensor], Tensor] = problem.clip
    if curve := getattr(fit, "curve", None):
        light, slope = curve.decode(CONTRAST * data)
        unit, trust = CONTRAST, fit.ceiling.sign()
        mask = trust if mask is None else mask * trust
        if isinstance(slope, Tensor):
            # An error in a stored value is most light at the lamps. It sets the unit, and they count less.
            unit = CAUTION * CONTRAST * per_sample(slope.flatten(1).amax(1), data)
            trust = trust * (per_sample(sample_mean(slope), data) / slope).square().clamp_max(1)
        weights = fit.weighted(trust)
        data, guess = light * mask / unit, curve.decode(CONTRAST * guess)[0] / unit

        def back(x: Tensor) -> Tensor:
            return problem.clip(curve.encode(unit * x)[0] / CONTRAST)

    squares = LeastSquares(data=data, mask=mask, weights=weights, unit=fit.unit, slope_unit=fit.unit)
    setting = replace(problem.setting, guess=guess)
    return replace(problem, fidelity=squares, setting=setting, low=None, high=None, anchor=None), back
