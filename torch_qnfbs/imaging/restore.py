"""`deblur` and `denoise`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..checks import as_real_tensor, readable, require_choice
from ..devices import full_precision
from ..formulations.problem import Bounds, Problem, build_problem
from ..functions.data import Gaussian
from ..operators import Blur
from ..operators.blur import BOUNDARIES
from ..operators.padding import crop
from ..points import sample_sum
from ..solvers.loop import Progress, Solution, warn_unless_converged
from ..tuning.weight import choose_mu
from .minimise import Settings, minimise


@dataclass(frozen=True)
class Restoration(Solution):
    """What `deblur` and `denoise` return. `dual` is the regulariser's, of shape `(B, C, dims, *size)`."""

    mu: Tensor
    """For each sample; of a map, its mean."""
    gap: Tensor | None = None
    """From `denoise` with Gaussian noise and no missing pixels: an upper bound on the objective's error."""
    uncropped: Tensor | None = field(default=None, repr=False)
    """The whole batch, with the pixels past the frame that `boundary="unknown"` solves for."""


def deblur(
    b: Any,
    kernel: Any,
    mu: Any = "auto",
    boundary: str = "unknown",
    bounds: Bounds | None = None,
    noise: str = "gaussian",
    method: str = "auto",
    metric: str = "auto",
    tol: float = 1e-4,
    max_iter: int = 5000,
    *,
    x0: Any = None,
    smoothing: float = 1.0,
    gain: float = 1.0,
    background: Any = 0.0,
    mask: Any = None,
    saturation: float | None = None,
    spacing: Sequence[float] | None = None,
    couple_channels: bool = True,
    regularizer: str = "tv",
    edge_weights: Any = None,
    fused: bool = True,
    callback: Callable[[Progress], object] | None = None,
) -> Restoration:
    """Solve `min 0.5 ||kernel * x + background - b||^2 + mu TV(x)` within `bounds`, for each sample.

    With `noise="poisson"` the first term is `KL(b, kernel * x + background) / gain`.

    Args:
        b: A tensor or array: `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, and with a 3-D kernel the same with
            `(D, H, W)`. NaN and infinite pixels count as missing. `x` comes back in the same form, in float64
            for float64 data and in float32 otherwise.
        kernel: As for `Blur`. It is used as given, not scaled to sum 1.
        mu: "auto", a number, one number per sample, or a map.
        boundary: One of `Blur`'s, or "unknown", which solves for the pixels past the frame and crops them.
        bounds: `(low, high)`; either may be `None`. With Poisson noise, `low` is 0 unless it is given.
        noise: "gaussian" or "poisson".
        method: "fbs", "ifbs", "qn", "iqn", "rqn", or "auto" for the fastest.
        metric: The base metric: "scalar" (the paper's), "spectral" or "auto".
        tol: The relative error of the objective at which to stop. 0 runs exactly `max_iter` iterations.
        max_iter: Reaching it with `tol > 0` gives a `ConvergenceWarning`.
        x0: A starting image, or an earlier result to go on from.
        smoothing: A factor on the automatic mu: above 1 is smoother, below 1 is sharper.
        gain: The units of `b` per photon, for Poisson noise.
        background: Light that is added after the blur, in the units of `b`: a number or a map.
        mask: True where a pixel was measured. It broadcasts against `b`.
        saturation: Pixels at or above this value count as missing.
        spacing: The distance between pixels along each spatial axis.
        couple_channels: Whether the channels share one gradient length.
        regularizer: "tv", or "infconv" for the infimal convolution of `mu TV` with `0.5 ||W Dx||^2`.
        edge_weights: `W`: a positive number or map. By default it is low on the edges of `b`.
        fused: Whether fused kernels may stand in for the plain step when no gradient is needed.
        callback: Called now and then with an object that has `iteration` and `residual`.
    """
    require_choice("boundary", boundary, ("unknown", *BOUNDARIES))
    settings = Settings(method, metric, tol, max_iter, fused)
    automatic = isinstance(mu, str)
    if automatic and mu != "auto":
        raise ValueError(f"mu must be 'auto', a number or a tensor, not {mu!r}")
    if not 0 < smoothing < math.inf:
        raise ValueError(f"smoothing must be positive and finite, not {smoothing}")
    data = as_real_tensor(b, "the image")
    kernel = as_real_tensor(kernel, "the kernel").to(data.device)
    blur = Blur(kernel, "valid" if boundary == "unknown" else boundary)
    batch = _as_batch(data, blur.kernel_size)

    with full_precision(data.device):
        problem = build_problem(
            batch,
            blur,
            0.0 if automatic else mu,
            cropped=boundary == "unknown",
            bounds=bounds,
            noise=noise,
            gain=gain,
            background=background,
            mask=mask,
            saturation=saturation,
            spacing=spacing,
            couple_channels=couple_channels,
            regularizer=regularizer,
            edge_weights=edge_weights,
        )
        if automatic:
            problem = problem.with_mu(smoothing * choose_mu(problem, fused))
        outcome = minimise(problem, settings, *_warm_start(problem, x0), callback=callback)
        warn_unless_converged(outcome.status, outcome.residual, tol)

        solved, dual = outcome.point
        x = problem.to_caller(solved)
        if _changes_nothing(problem, blur, background):
            x = batch.clone()
        shaped = x.reshape(x.shape[x.ndim - data.ndim :])
        return Restoration(
            x=shaped if isinstance(b, Tensor) else shaped.detach().cpu().numpy(),
            dual=dual * problem.units.mu.unsqueeze(2),
            status=outcome.status,
            iterations=outcome.iterations,
            residual=outcome.residual,
            mu=(problem.regularizer.mu * problem.units.mu).flatten(1).mean(1),
            gap=_denoising_gap(problem, solved, dual) if max(blur.kernel_size) == 1 else None,
            uncropped=solved * problem.units.image if problem.cropped else x,
        )


def denoise(b: Any, mu: Any = "auto", **options: Any) -> Restoration:
    """Solve `min 0.5 ||x - b||^2 + mu TV(x)`, with the keyword options of `deblur`.

    `b` is a volume if it has five axes or if `spacing` has three values.
    """
    spacing = options.get("spacing")
    volume = as_real_tensor(b, "the image").ndim == 5 or (spacing is not None and len(spacing) == 3)
    return deblur(b, torch.ones((1,) * (3 if volume else 2)), mu, **options)


def _as_batch(b: Tensor, taps: tuple[int, ...]) -> Tensor:
    dims, shape = len(taps), tuple(b.shape)
    if b.numel() == 0:
        raise ValueError(f"the image is empty: its shape is {shape}")
    if not dims <= b.ndim <= dims + 2:
        raise ValueError(
            f"a {dims}-D kernel needs an image with {dims} to {dims + 2} axes, got shape {shape}"
        )
    if b.ndim > dims and shape[-1] in (3, 4) and min(shape[-dims - 1 : -1]) > 4:
        raise ValueError(f"the shape {shape} has its channels last; move them before the spatial axes")
    if all(k > n for k, n in zip(taps, shape[-dims:], strict=True)):
        raise ValueError(f"the image is too small: its shape is {shape}, and the kernel's is {taps}")
    return b.reshape((1,) * (dims + 2 - b.ndim) + shape)


def _warm_start(problem: Problem, x0: Any) -> tuple[Tensor | None, Tensor | None]:
    if not isinstance(x0, Restoration):
        return None if x0 is None else problem.from_caller(x0), None
    if x0.uncropped is None or x0.uncropped.shape != problem.guess.shape:
        return problem.from_caller(x0.x), None
    dual = x0.dual.to(problem.guess) / problem.units.mu.unsqueeze(2)
    return problem.from_caller(x0.uncropped), problem.regularizer.conjugate_prox(dual, 0.0)


def _changes_nothing(problem: Problem, blur: Blur, background: Any) -> bool:
    """Whether the data is its own solution, which can then be returned free of rounding."""
    mu, data = problem.regularizer.mu, problem.fidelity.data
    if not readable(mu) or mu.any() or problem.guess.requires_grad or problem.fidelity.mask is not None:
        return False
    if (blur.boundary == "valid" and not problem.cropped) or as_real_tensor(background, "background").any():
        return False
    kernel = blur.kernel_for(data)
    centre = crop(kernel, [1] * len(blur.kernel_size), [k // 2 for k in blur.kernel_size])
    identity = (centre == 1).all() and kernel.count_nonzero() == centre.numel()
    return bool(identity) and torch.equal(problem.clip(data), data)


def _denoising_gap(problem: Problem, x: Tensor, y: Tensor) -> Tensor | None:
    """The objective at `x` less the dual function at `y`, in the caller's units."""
    if not isinstance(problem.fidelity, Gaussian) or problem.fidelity.mask is not None:
        return None
    x, y = x.detach(), y.detach()
    differences, force = problem.gradient(x), problem.gradient.adjoint(y)
    gain = problem.forward(torch.ones_like(x))
    best = problem.clip((gain * problem.fidelity.data - force) / gain.square())
    # Two sums of terms that are not negative, so nothing large cancels.
    slack = problem.regularizer(differences) + problem.regularizer.conjugate(y) - sample_sum(differences * y)
    excess = sample_sum((x - best) * (force + gain * (gain * (x + best) / 2 - problem.fidelity.data)))
    return ((slack + excess).clamp_min(0) * (problem.units.mu * problem.units.image).flatten()).detach()
