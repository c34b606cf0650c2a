"""Which route and which base metric a problem gets."""

from ..operators.fourier import Fourier, Transform
from ..options import METHODS, METRICS, require_choice, require_choice_or
from ..solvers.methods import Method
from .formulation import Formulation
from .problem import Problem
from .scalar import ScalarSteps
from .spectral import Spectral
from .square_root import smooth_form


def check_method(method: str | Method, metric: str) -> None:
    require_choice_or("method", method, METHODS, ability="relaxation", kind="Method")
    require_choice("metric", metric, METRICS)


def choose_metric(problem: Problem, method: str | Method, metric: str) -> str:
    """The spectral metric, unless a method that was asked for has its use in the scalar one.

    With a convolution, a named quasi-Newton method would be ten times slower there, so it goes without its
    term.
    """
    if metric != "auto" or problem.is_smooth:
        return "spectral" if metric == "auto" else metric
    if isinstance(method, str):
        return "scalar" if method.endswith("qn") and problem.operator.convolution is None else "spectral"
    return "spectral" if method.is_stationary else "scalar"


def formulate(
    problem: Problem, method: str | Method, metric: str, transform: Transform = Fourier
) -> Formulation:
    metric = choose_metric(problem, method, metric)
    if problem.is_smooth:
        return smooth_form(problem, transform, metric)
    if metric == "scalar":
        return ScalarSteps(problem, transform)
    return Spectral(problem, transform, isometric=not (isinstance(method, str) or method.is_stationary))
