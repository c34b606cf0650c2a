"""Least squares in place of any data term, for a first picture."""

from dataclasses import replace

from ..functions.gaussian import LeastSquares
from ..operators.maps import Map
from .problem import Problem


def straightened(problem: Problem) -> tuple[Problem, Map]:
    """The problem with that data term and no bounds or anchor, and the way back from its images."""
    fit = problem.fidelity
    data, mask, weights, there, back = fit.straightened()
    squares = LeastSquares(data=data, mask=mask, weights=weights, unit=fit.unit, slope_unit=fit.unit)
    setting = replace(problem.setting, guess=there(problem.guess))
    straight = replace(problem, fidelity=squares, setting=setting, low=None, high=None, anchor=None)
    return straight, lambda x: problem.clip(back(x))
