"""`reconstruct`, and the solve that it shares with `deblur`."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..calibration import Measures, Weight, measure_series, survey
from ..calibration.automatic import choose_mu
from ..calibration.bad_pixels import read_screened
from ..calibration.measures import observe_with
from ..calibration.stage import calibrate
from ..core.checks import as_real_tensor, as_tensor, readable, with_saturation
from ..core.devices import full_precision
from ..core.options import MODEL_MAPS, Model, read_model, takes_model
from ..core.process_group import ProcessGroup
from ..core.tensor_tuples import per_sample, sample_mean
from ..formulations.building import CheckedData
from ..formulations.flux import with_recorded_flux
from ..formulations.problem import Problem
from ..operators import LinearOperator
from ..operators.reading import read_operator
from ..regularizers import as_regularizer
from ..regularizers.clean import Clean
from ..solvers.loop import Progress, warn_unless_converged
from ..solvers.methods import Method
from ..stepping.minimise import SolverOptions, minimise
from .clean import clean
from .denoising import denoising_gap, is_its_own_solution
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
    solver = SolverOptions(method, metric, tol, max_iter, fused, callback)
    is_array = not (isinstance(y, Tensor) or hasattr(y, "x"))
    operator, y = read_operator(operator, y)
    data = as_tensor(y, "the data")
    stated = read_model(with_saturation(model, y) | {"regularizer": regularizer})
    added = max(0 if operator.spatial_dims is None else operator.spatial_dims + 2 - data.ndim, 0)
    weight = Weight(mu, smoothing, noise_level)
    with torch.no_grad() if is_array else contextlib.nullcontext():
        result = calibrate_and_solve(data[(None,) * added], operator, stated, weight, solver, x0)
    warn_unless_converged(result.status, result.residual, tol)
    return in_callers_form(result, added, is_array)


def calibrate_and_solve(
    b: Tensor,
    operator: LinearOperator,
    model: Model,
    weight: Weight,
    solver: SolverOptions,
    x0: Any,
    *,
    cropped: bool = False,
    unweighted: Tensor | None = None,
) -> Restoration:
    """For a batch. An automatic mu is zero for the samples that are `unweighted`."""
    with full_precision(b.device):
        form = operator.as_convolution(b) if b.ndim in (4, 5) and not b.is_complex() and readable(b) else None
        form = form if form is not None and form.sampling is None else None
        is_clean = isinstance(as_regularizer(model.regularizer), Clean)
        if is_clean and form is None:
            warnings.warn("'clean' needs one kernel and readable values; using 'starlight'", stacklevel=3)
            model = model.stating(regularizer="starlight", target_fwhm=None)
        data, factor = (
            read_screened(b, operator, model, cropped=cropped),
            1 if unweighted is None else ~unweighted,
        )
        if form is not None and (is_clean or (weight.is_automatic and b[0].numel() > survey.MOST_VALUES)):
            # From windows, as for tiles.
            stated, processes = with_tensor_maps(model), ProcessGroup(b.device)
            measures = measure_series(
                b, form.kernel, form.boundary, stated, weight, processes, fused=solver.fused
            )
            mu = factor * b.new_tensor([one.mu for one in measures]) if weight.is_automatic else weight.mu
            return solve_measured(data, measures, mu, solver, x0)
        observation = calibrate(data, solver.fused)
        mu = factor * choose_mu(observation, weight, solver.fused) if weight.is_automatic else weight.mu
        return solve(data, observation.problem(mu, checked=weight.is_automatic), solver, x0)


def solve_measured(
    data: CheckedData,
    measures: Sequence[Measures],
    mu: Any,
    solver: SolverOptions,
    x0: Any,
    places: Sequence[Tensor] | None = None,
) -> Restoration:
    """Solve under each sample's measures. `places` are as for `observe_with`."""
    if isinstance(data.prior, Clean):
        return _with_bad_pixels(clean(data, measures, mu, solver), data)
    return solve(data, observe_with(data, measures, solver.fused, places).problem(mu), solver, x0)


def solve(data: CheckedData, problem: Problem, solver: SolverOptions, x0: Any) -> Restoration:
    """Minimise the data's problem, and give the result in the caller's units."""
    outcome, stepper = minimise(problem, solver, *_warm_start(problem, x0))
    solved, dual = outcome.point[0], outcome.point[1] if len(outcome.point) > 1 else None
    is_solution = is_its_own_solution(problem, data.b, data.model)
    x = data.b.clone() if is_solution else problem.to_caller(with_recorded_flux(stepper.form, solved))
    result = Restoration(
        x=x,
        dual=None if dual is None else dual * per_sample(problem.units.dual, dual),
        status=outcome.status,
        iterations=outcome.iterations,
        residual=outcome.residual,
        mu=sample_mean(problem.setting.mu) * problem.units.mu.flatten(),
        gap=denoising_gap(problem, solved, dual),
        uncropped=problem.to_caller(solved, whole=True) if problem.frames.cropped else x,
        method=stepper.method.name,
        metric=stepper.form.metric,
    )
    return _with_bad_pixels(result, data)


def with_tensor_maps(model: Model) -> Model:
    maps = {name: getattr(model, name) for name in MODEL_MAPS}
    arrays = {name: value for name, value in maps.items() if not isinstance(value, Tensor | Real | None)}
    return model.stating(**{name: as_real_tensor(value, name) for name, value in arrays.items()})


def _with_bad_pixels(result: Restoration, data: CheckedData) -> Restoration:
    """The result with their count. Empty borders stay empty."""
    if data.bad is None or data.empty is None:
        return result
    x = result.x.masked_fill(data.empty, 0) if result.x.shape == data.empty.shape else result.x
    return replace(result, x=x, bad_pixels=data.bad.flatten(1).sum(1))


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
