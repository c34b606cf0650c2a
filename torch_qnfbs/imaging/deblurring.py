"""`deblur` and `denoise`."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..calibration import Weight
from ..calibration.blind import find_kernels
from ..core.checks import as_real_tensor, with_batch_axes, with_saturation
from ..core.devices import moved
from ..core.options import (
    BOUNDARIES,
    Bounds,
    Model,
    is_bound_map,
    read_bounds,
    read_model,
    require_choice,
    takes_model,
)
from ..core.tensor_tuples import per_sample
from ..formulations.measurement import with_missing_as_nan
from ..functions.projections import clip
from ..operators import Blur, LinearOperator
from ..solvers.loop import Progress, Status, warn_unless_converged
from ..solvers.methods import Method
from ..stepping.minimise import SolverOptions
from .reconstruction import calibrate_and_solve, in_callers_form
from .result import Restoration


@takes_model
def deblur(
    b: Any,
    kernel: Any = "auto",
    mu: Any = "auto",
    boundary: str = "unknown",
    bounds: Bounds | None = None,
    noise: Any = "gaussian",
    method: str | Method = "auto",
    metric: str = "auto",
    tol: float = 1e-4,
    max_iter: int = 5000,
    *,
    x0: Any = None,
    smoothing: float = 1.0,
    noise_level: Any = None,
    fused: bool = True,
    callback: Callable[[Progress], object] | None = None,
    **model: Any,
) -> Restoration:
    """Solve `min 0.5 ||kernel * x + background - b||^2 + mu R(x)` within `bounds`, for each sample.

    `R` is TV unless `regularizer` says otherwise. With `noise="poisson"` the first term is
    `KL(b, kernel * x + background) / gain`, and with `noise="camera"` it is that of `Camera`.

    Args:
        b: A tensor or array: `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, and with a 3-D kernel the same with
            `(D, H, W)`. NaN and infinite pixels count as missing. `x` comes back in the same form, in float64
            for float64 data and in float32 otherwise.
        kernel: As for `Blur`. It is used as given, not scaled to sum 1. A `Blur` itself keeps its boundary,
            unless another is named. "auto" is `estimate_kernel(b)`, and with an automatic mu leaves a sample
            in which no blur is found as it is.
        mu: "auto", a number, one number per sample, or a map.
        boundary: One of `Blur`'s, or "unknown", which solves for the pixels past the frame and crops them.
        method: "fbs", "ifbs", "qn", "iqn", "rqn", a `Method`, or "auto" for the fastest.
        metric: The base metric: "scalar" (the paper's), "spectral" or "auto".
        tol: The relative error of the objective at which to stop. With a smooth regulariser or a denoiser,
            the picture's relative squared change. 0 runs exactly `max_iter` iterations.
        max_iter: Reaching it with `tol > 0` gives a `ConvergenceWarning`.
        x0: A starting image, or an earlier result to go on from.
        smoothing: A factor on the automatic mu: above 1 is smoother, below 1 is sharper.
        noise_level: The noise's standard deviation, if it is known, for the automatic mu.
        fused: Whether fused kernels may stand in for the plain step when no gradient is needed.
        callback: Called now and then with an object that has `iteration` and `residual`.
    """
    solver = SolverOptions(method, metric, tol, max_iter, fused, callback)
    weight, is_array = Weight(mu, smoothing, noise_level), not isinstance(b, Tensor)
    data = as_real_tensor(b, "the image")
    stated = read_model(with_saturation(model | {"bounds": bounds, "noise": noise}, b))
    batch, blur, cropped, sharp = read_batch(data, kernel, boundary, stated)
    with torch.no_grad() if is_array else contextlib.nullcontext():
        result = calibrate_and_solve(
            batch, blur, stated, weight, solver, x0, cropped=cropped, unweighted=sharp
        )
    if sharp is not None and weight.is_automatic:
        result = keeping_sharp(result, batch, stated, sharp)
    warn_unless_converged(result.status, result.residual, tol)
    return in_callers_form(replace(result, kernel=blur.kernel), batch.ndim - data.ndim, is_array)


def denoise(b: Any, mu: Any = "auto", **options: Any) -> Restoration:
    """Solve `min 0.5 ||x - b||^2 + mu R(x)`, with the keyword options of `deblur`.

    `b` is a volume if it has five axes or if `spacing` has three values.
    """
    spacing = options.get("spacing")
    volume = as_real_tensor(b, "the image").ndim == 5 or (spacing is not None and len(spacing) == 3)
    return deblur(b, torch.ones((1,) * (3 if volume else 2)), mu, **options)


def read_batch(
    data: Tensor, kernel: Any, boundary: str, model: Model
) -> tuple[Tensor, Blur, bool, Tensor | None]:
    """The batch, its blur, whether its borders are unknown, and the samples in which "auto" found no blur."""
    sharp = None
    if isinstance(kernel, str):
        kernel, sharp = find_kernels(kernel, as_batch(data, (1, 1)), model)
    blur, cropped = read_blur(kernel, boundary, data.device)
    return as_batch(data, blur.kernel_size), blur, cropped, sharp


def keeping_sharp(result: Restoration, batch: Tensor, model: Model, sharp: Tensor) -> Restoration:
    """Sharp samples get their measured pixels back, free of rounding, unless the model changes those."""
    has_background = not isinstance(model.background, int | float) or model.background != 0
    has_maps = model.anchor is not None or any(map(is_bound_map, model.bounds or ()))
    if result.x.shape != batch.shape or has_background or has_maps:
        return result
    kept = per_sample(sharp, batch) & with_missing_as_nan(batch, model).isfinite()
    x = torch.where(kept, clip(batch, *read_bounds(model.bounds)), result.x)
    return replace(result, x=x, status=result.status.masked_fill(sharp, Status.CONVERGED))


def read_blur(kernel: Any, boundary: str, device: torch.device) -> tuple[Blur, bool]:
    """The blur, and whether its borders are unknown."""
    require_choice("boundary", boundary, ("unknown", *BOUNDARIES))
    unknown = boundary == "unknown"
    if not isinstance(kernel, LinearOperator):
        kernel = moved(as_real_tensor(kernel, "the kernel"), device)
        return Blur(kernel, "valid" if unknown else boundary), unknown
    if not hasattr(kernel, "kernel_size"):
        raise TypeError(f"deblur takes a kernel or a Blur; for a {type(kernel).__name__}, use reconstruct")
    blur: Any = kernel if unknown else kernel.with_boundary(boundary)
    return blur, False


def as_batch(b: Tensor, taps: tuple[int, ...]) -> Tensor:
    dims, shape = len(taps), tuple(b.shape)
    batch = with_batch_axes(b, dims, f"a {dims}-D kernel needs an image with {dims} to {dims + 2} axes, got")
    if all(k > n for k, n in zip(taps, shape[-dims:], strict=True)):
        raise ValueError(f"the image is too small: its shape is {shape}, and the kernel's is {taps}")
    return batch
