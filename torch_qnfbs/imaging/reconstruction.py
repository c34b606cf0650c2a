"""`reconstruct`, and the solve that it shares with `deblur`."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, with_saturation
from ..devices import full_precision
from ..formulations.building import build_problem
from ..formulations.problem import Problem
from ..operators import LinearOperator
from ..operators.reading import read_operator
from ..options import require_positive, takes_model
from ..points import Scalar, per_sample, sample_mean
from ..solvers.loop import Progress, warn_unless_converged
from ..solvers.methods import Method
from ..tuning.automatic import choose_mu
from .denoising import denoising_gap, is_its_own_solution
from .exposure import with_gamma
from .minimise import Settings, minimise
from .result import Restoration


@takes_model
def reconstruct(
    y: Any,
    operator: Any,
    mu: Any = "auto",
    regularizer: Any = "tv",
    noise_level: Any = None,
    tol: float = 1e-4,
    *,
    method: str | Method = "auto",
    metric: str = "auto",
    max_iter: int = 5000,
    x0: Any = None,
    smoothing: float = 1.0,
    fused: bool = True,
    callback: Callable[[Progress], object] | None = None,
    **model: Any,
) -> Restoration:
    """Solve `min 0.5 ||operator(x) - y||^2 + mu R(x)` for each sample, with automatic steps.

    Args:
        y: A batch of data, real or complex, as the operator gives it. With one of our operators, the batch
            and channel axes may be left out. `x` is real or complex as the operator's adjoint is.
        operator: A `LinearOperator`, a pair `(forward, adjoint)`, or a linear physics of deepinv.
        mu: "auto", a number, one number per sample, or a map.
        noise_level: For `mu="auto"`, the noise's standard deviation; of complex data, that of each part.
            Without it, it is estimated from the data's quietest places, and data that has none is refused.

    The other arguments are those of `deblur`.
    """
    settings = Settings(method, metric, tol, max_iter, fused, callback)
    is_array = not (isinstance(y, Tensor) or hasattr(y, "x"))
    operator, y = read_operator(operator, y)
    data, model = as_tensor(y, "the data"), with_saturation(model, y)
    added = max(0 if operator.spatial_dims is None else operator.spatial_dims + 2 - data.ndim, 0)
    weight = Weight(mu, smoothing, noise_level)
    with torch.no_grad() if is_array else contextlib.nullcontext():
        result = restore(
            data[(None,) * added], operator, weight, settings, x0, regularizer=regularizer, **model
        )
    warn_unless_converged(result.status, result.residual, tol)
    return in_callers_form(result, added, is_array)


class Weight:
    """The arguments that set mu."""

    def __init__(self, mu: Any, smoothing: float, noise_level: Any) -> None:
        self.mu, self.noise_level = mu, noise_level
        self.factor: Scalar = smoothing
        self.is_automatic = isinstance(mu, str)
        if self.is_automatic and mu != "auto":
            raise ValueError(f"mu must be 'auto', a number or a tensor, not {mu!r}")
        require_positive("smoothing", smoothing)
        if smoothing != 1 and not self.is_automatic:
            warnings.warn(
                "smoothing is a factor on the automatic mu, so it has no effect on a given one", stacklevel=3
            )


def restore(
    b: Tensor, operator: LinearOperator, weight: Weight, settings: Settings, x0: Any, **options: Any
) -> Restoration:
    """For a batch, and the options of `build_problem`."""
    with full_precision(b.device):
        options = with_gamma(b, operator, options, settings.fused)
        problem = build_problem(
            b, operator, 0.0 if weight.is_automatic else weight.mu, centred=True, **options
        )
        if weight.is_automatic:
            problem = problem.with_mu(weight.factor * choose_mu(problem, settings.fused, weight.noise_level))
        outcome, stepper = minimise(problem, settings, *_warm_start(problem, x0))
        solved, dual = outcome.point[0], outcome.point[1] if len(outcome.point) > 1 else None
        x = b.clone() if is_its_own_solution(problem, b, options) else problem.to_caller(solved)
        return Restoration(
            x=x,
            dual=None if dual is None else dual * per_sample(problem.units.dual, dual),
            status=outcome.status,
            iterations=outcome.iterations,
            residual=outcome.residual,
            mu=sample_mean(problem.regularizer.mu) * problem.units.mu.flatten(),
            gap=denoising_gap(problem, solved, dual),
            uncropped=problem.to_caller(solved, whole=True) if problem.frames.cropped else x,
            method=stepper.method.name,
            metric=stepper.form.metric,
        )


def in_callers_form(result: Restoration, added_axes: int, is_array: bool) -> Restoration:
    x = result.x.reshape(result.x.shape[added_axes:])
    return replace(result, x=x.detach().cpu().numpy() if is_array else x)


def _warm_start(problem: Problem, x0: Any) -> tuple[Tensor | None, Tensor | None]:
    if not isinstance(x0, Restoration):
        return None if x0 is None else problem.from_caller(x0), None
    if x0.uncropped is None or x0.uncropped.shape != problem.frames.image:
        return problem.from_caller(x0.x), None
    x, term = problem.from_caller(x0.uncropped), problem.regularizer.as_dual()
    if term is None or x0.dual is None or x0.dual.shape != term.zero_dual(x).shape:
        return x, None
    dual = x0.dual.to(x)
    return x, term.feasible(dual / per_sample(problem.units.dual, dual))
