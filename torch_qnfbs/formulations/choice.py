"""Which route and which base metric a problem gets."""

from ..core.options import METHODS, METRICS, require_choice, require_choice_or
from ..operators.fourier import Fourier, Transform
from ..regularizers.sums import DualSum
from ..regularizers.tv import fusable_variation
from ..solvers.methods import Method
from .formulation import Formulation
from .problem import Problem
from .scalar import ScalarSteps
from .spectral import Spectral
from .square_root import smooth_form
from .summed import Summed


def check_method(method: str | Method, metric: str) -> None:
    require_choice_or("method", method, METHODS, ability="relaxation", kind="Method")
    require_choice("metric", metric, METRICS)


def choose_metric(problem: Problem, method: str | Method, metric: str) -> str:
    """The spectral metric, unless a caller's own `Method` has parts that work only in the scalar one."""
    if metric != "auto":
        return metric
    return "spectral" if problem.is_smooth or _is_stationary(method) else "scalar"


def has_fused_prior(problem: Problem, method: str | Method) -> bool:
    """Whether kernels can take the regulariser's part of a step, in inference and in training."""
    is_variation = not problem.is_smooth and fusable_variation(problem.regularizer) is not None
    return is_variation and _is_stationary(method)


def formulate(
    problem: Problem, method: str | Method, metric: str, transform: Transform = Fourier
) -> Formulation:
    metric = choose_metric(problem, method, metric)
    if problem.is_smooth:
        return smooth_form(problem, transform, metric)

    def alone(problem: Problem) -> ScalarSteps | Spectral:
        if metric == "scalar":
            return ScalarSteps(problem, transform)
        return Spectral(problem, transform, isometric=not _is_stationary(method))

    return Summed(problem, alone) if isinstance(problem.regularizer, DualSum) else alone(problem)


def _is_stationary(method: str | Method) -> bool:
    """Whether every step in the spectral metric is the same map. There a name adds no low-rank term."""
    return isinstance(method, str) or method.is_stationary
