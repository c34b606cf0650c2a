"""Splitting methods for monotone inclusions."""

from .general import solve
from .inertia import Nesterov, SummableInertia
from .loop import ConvergenceWarning, Progress, Solution, Status
from .methods import Method, Projection
from .minimization import minimize
from .problems import Inclusion, SaddlePoint

__all__ = [
    "ConvergenceWarning",
    "Inclusion",
    "Method",
    "Nesterov",
    "Progress",
    "Projection",
    "SaddlePoint",
    "Solution",
    "Status",
    "SummableInertia",
    "minimize",
    "solve",
]
