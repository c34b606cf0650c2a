"""Least squares in place of any data term, for a first picture."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..functions.camera import CONTRAST
from ..functions.gaussian import LeastSquares
from ..points import per_sample, sample_mean
from .problem import Problem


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
        # In this unit, the noise keeps its level on the whole.
        unit = CONTRAST * (per_sample(sample_mean(slope), data) if isinstance(slope, Tensor) else slope)
        unclipped = fit.ceiling.sign()
        mask = unclipped if mask is None else mask * unclipped
        weights = None if weights is None else weights * unclipped
        data, guess = light * mask / unit, curve.decode(CONTRAST * guess)[0] / unit

        def back(x: Tensor) -> Tensor:
            return problem.clip(curve.encode(unit * x)[0] / CONTRAST)

    squares = LeastSquares(data=data, mask=mask, weights=weights, unit=fit.unit, slope_unit=fit.unit)
    setting = replace(problem.setting, guess=guess)
    return replace(problem, fidelity=squares, setting=setting, low=None, high=None, anchor=None), back
