"""The solver as a layer."""

import contextlib
import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from ..calibration.stored_layers import calibrate_layer, metric_before_format_3
from ..checks import as_real_tensor, as_tensor, keep, readable, require, require_images, without_reading
from ..devices import full_precision
from ..formulations.building import read_data
from ..formulations.choice import check_method, choose_metric
from ..formulations.formulation import Tuning
from ..formulations.problem import Problem
from ..functions import as_data_term
from ..operators import Blur, LinearOperator
from ..operators.reading import read_operator
from ..options import (
    BOUNDARIES,
    MODEL_DEFAULTS,
    MODEL_MAPS,
    Model,
    read_bounds,
    read_model,
    read_spacing,
    require_choice,
    takes_model,
)
from ..points import per_sample
from ..regularizers import as_regularizer
from ..solvers.methods import Method
from .differentiation import WAYS, unrolled
from .schedule import Schedule
from .state import LayerState, resume_state, save_state

FORMAT_VERSION = 2
"""Of a stored layer. Its factors multiply the default steps, so a change of those needs a new version.

In format 1, an operator that is no plain convolution is known by its norm alone.
"""
STEPS = ("regularizer", "data", "constraint")
LARGEST_LOG_FACTOR = 8.0


class QNPDHGLayer(nn.Module):
    """A fixed number of steps on `min 0.5 ||L x - b||^2 + mu R(x)` within `bounds`. `R` is TV by default.

    Its parameters are the logarithms of factors on mu and on the dual steps. The primal step follows from
    the dual ones, so every value of the parameters gives a valid metric.

    Args:
        operator: `L`: a `Blur` or another `LinearOperator`, a pair of callables `(forward, adjoint)`, or a
            kernel. With none here and none in the call, the layer denoises.
        iterations: The number of steps.
        mu: A number, one number per sample, or a map. A map `(B, C, dims, *size)` gives each direction its
            own weight, and its own length.
        method: "fbs", "ifbs", "qn", "iqn", "rqn", "auto" or a `Method`.
        backward: "unrolled"; "checkpoint", the same gradients in less memory; or "implicit", the gradients
            of the converged solution, in memory that does not grow with `iterations`.
        metric: The base metric: "scalar", "spectral" or "auto".
        learn: Which of "mu" and "steps" are parameters. The others are buffers.
        per_iteration: Whether each iteration has factors of its own.
        boundary: Replaces the boundary of every blur, and may be "unknown", the default for a bare kernel.
        check_values: Whether to look at the inputs' values, to refuse bad ones and to find NaN pixels. That
            waits for the device. Compiled and captured calls never look.

    The other options are those of `deblur`.
    """

    mu: Tensor
    log_mu: Tensor
    log_steps: Tensor
    mask: Tensor | None
    saturation: float | None

    @takes_model
    def __init__(
        self,
        operator: Any = None,
        iterations: int = 10,
        mu: Any = 0.01,
        method: str | Method = "auto",
        backward: str = "unrolled",
        *,
        metric: str = "auto",
        learn: str | Collection[str] = ("mu", "steps"),
        per_iteration: bool = False,
        boundary: str | None = None,
        check_values: bool = True,
        fused: bool = True,
        **model: Any,
    ) -> None:
        super().__init__()
        check_method(method, metric)
        require_choice("backward", backward, WAYS)
        if boundary is not None:
            require_choice("boundary", boundary, ("unknown", *BOUNDARIES))
        if not (iterations >= 1 and iterations % 1 == 0):
            raise ValueError(f"iterations must be a whole number of at least 1, got {iterations}")
        if per_iteration and backward == "implicit":
            raise ValueError("backward='implicit' needs one fixed point, so per_iteration must be False")
        if not isinstance(learn, Collection):
            raise TypeError(f"learn must name some of 'mu' and 'steps', not {learn!r}")
        learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in learn:
            require_choice("learn", name, ("mu", "steps"))

        self.iterations, self.method, self.metric, self.backward = int(iterations), method, metric, backward
        self.learn, self.per_iteration, self.boundary = learn, per_iteration, boundary
        self.check_values, self.fused, self.format = check_values, fused, FORMAT_VERSION
        self.operator, self.cropped = None, False
        if operator is not None:
            self.operator, self.cropped = self._read_operator(operator)
        for name, value in _stored_model(model).items():
            keep(self, name, value)
        keep(self, "mu", _read_mu(mu))
        rows = self.iterations if per_iteration else 1
        for name, zeros in (("mu", torch.zeros(rows)), ("steps", torch.zeros(rows, len(STEPS)))):
            keep(self, f"log_{name}", nn.Parameter(zeros) if name in learn else zeros)
        self.register_buffer("version", torch.tensor(FORMAT_VERSION))

    @property
    def mu_factor(self) -> Tensor:
        """What multiplies mu, the layer's or the call's: one value, or one for each iteration."""
        return _factor(self.log_mu)

    def forward(
        self,
        b: Tensor,
        mu: Any = None,
        x0: Tensor | None = None,
        operator: Any = None,
        *,
        mask: Any = None,
        background: Any = None,
        edge_weights: Any = None,
        weights: Any = None,
        anchor: Any = None,
        anchor_weight: Any = None,
        state: LayerState | None = None,
        return_state: bool = False,
    ) -> Any:
        """Restore a batch `b`, from `x0` if it is given. The other options stand in for the layer's own.

        With `return_state` the result is `(x, state)`, and a call with that `state` goes on from there.
        """
        if not isinstance(b, Tensor):
            raise TypeError(f"the layer takes a tensor, not {type(b).__name__}")
        given = {"mu": mu, "mask": mask, "background": background, "edge_weights": edge_weights}
        given |= {"weights": weights, "anchor": anchor, "anchor_weight": anchor_weight}
        data = as_tensor(b, "the image").contiguous()
        with full_precision(b.device), self._reading():
            source = self._operator_for(data, operator)
            if state is None and not return_state:
                return _like(self._restore_any(data, x0, source, given), b)
            x, last = self._restore(self._problem(data, source, given), x0, state, return_state=True)
        return (_like(x, b), last) if return_state else _like(x, b)

    def first_guess(self, b: Tensor, operator: Any = None) -> Tensor:
        """The image that a call without `x0` starts from, for a network that predicts mu to look at."""
        data = as_tensor(b, "the image").contiguous()
        with full_precision(b.device), self._reading():
            problem = self._problem(
                data, self._operator_for(data, operator), {"mu": 0.0, "regularizer": "tv"}
            )
            return _like(problem.to_caller(problem.guess), b)

    def extra_repr(self) -> str:
        mu = f"{float(self.mu.detach()):.3g}" if self.mu.numel() == 1 and readable(self.mu) else None
        parts = [f"iterations={self.iterations}", f"mu={mu or f'<tensor of shape {tuple(self.mu.shape)}>'}"]
        parts += [f"{name}={getattr(self, name)!r}" for name in ("method", "metric", "backward", "learn")]
        parts += ["boundary='unknown'"] if self.cropped and self.boundary is None else []
        for name, default in (QNPDHGLayer.__init__.__kwdefaults__ | MODEL_DEFAULTS).items():  # type: ignore[operator]
            value = getattr(self, name)
            if isinstance(value, Tensor):
                parts.append(f"{name}=<tensor of shape {tuple(value.shape)}>")
            elif value != default and name not in ("metric", "learn") and not isinstance(value, nn.Module):
                parts.append(f"{name}={value!r}")
        return ", ".join(parts)

    def _restore_any(self, b: Tensor, x0: Tensor | None, source: "_Source", given: dict[str, Any]) -> Tensor:
        """A mask changes the iterates, so a sample must not get one because its neighbour has a NaN."""

        def restore(b: Tensor) -> Tensor:
            return self._restore(self._problem(b, source, given), x0)[0]

        if given["mask"] is None and self.mask is None and self.saturation is None and readable(b):
            whole = b.detach().flatten(1).sum(1).isfinite()
            if not whole.all() and whole.any():
                plain = restore(b.nan_to_num(0, 0, 0))
                return torch.where(per_sample(whole, plain), plain, restore(b))
        return restore(b)

    def _problem(self, b: Tensor, source: "_Source", given: dict[str, Any]) -> Problem:
        options = {
            name: getattr(self, name) if given.get(name) is None else given[name]
            for name in ("mu", *MODEL_DEFAULTS)
        }
        mu = options.pop("mu")
        data = read_data(
            b, source[0], Model(**options), cropped=source[1], keep_mask=True, probed=self.format > 1
        )
        return calibrate_layer(data).problem(mu)

    def _restore(
        self, problem: Problem, x0: Tensor | None, state: LayerState | None = None, return_state: bool = False
    ) -> tuple[Tensor, LayerState | None]:
        schedule = Schedule(
            problem,
            problem.guess if x0 is None else problem.from_caller(x0),
            self.method,
            choose_metric(problem, self.method, metric_before_format_3(problem, self.method, self.metric)),
            self._tunings(problem.guess),
            self.iterations,
            self.fused,
            None if state is None else lambda form: resume_state(form, state, x0),
        )
        if not (return_state or schedule.needs_gradient):
            return problem.to_caller(schedule.infer().image()), None
        form, last = (WAYS[self.backward] if torch.is_grad_enabled() else unrolled)(schedule)
        x = problem.to_caller(form.image(last.estimate))
        return x, save_state(form, last.z, x) if return_state else None

    def _tunings(self, like: Tensor) -> list[Tuning]:
        mu, steps = _factor(self.log_mu.to(like)), _factor(self.log_steps.to(like))
        if len(mu) not in (1, self.iterations):
            raise ValueError(f"the layer has factors for {len(mu)} iterations, not for {self.iterations}")
        return [Tuning(m, *s.unbind()) for m, s in zip(mu.unbind(), steps.unbind(), strict=True)]

    def _operator_for(self, b: Tensor, operator: Any) -> "_Source":
        if operator is not None:
            return self._read_operator(operator)
        if self.operator is not None:
            return self.operator, self.cropped
        require_images(b, 3 if b.ndim == 5 else 2)
        return self._read_operator(b.real.new_ones((1,) * (b.ndim - 2)))

    def _read_operator(self, operator: Any) -> "_Source":
        boundary = self.boundary
        if callable(operator) or (isinstance(operator, tuple | list) and operator and callable(operator[0])):
            if hasattr(operator, "A"):
                raise TypeError("for a physics of deepinv, wrap the layer in a DeepinvModel")
            operator = read_operator(operator)[0]
            if boundary is None:
                return operator, False
            return operator.with_boundary(
                "valid" if boundary == "unknown" else boundary
            ), boundary == "unknown"
        # A bare kernel takes the boundary of the layer's own blur.
        if boundary is None and hasattr(self.operator, "kernel") and not self.cropped:
            boundary = getattr(self.operator, "boundary", None)
        unknown = boundary in (None, "unknown")
        return Blur(operator, "valid" if unknown else str(boundary)), unknown

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self.check_values else without_reading()

    def _apply(self, fn: Any, *args: Any, **options: Any) -> Any:
        """A mu that was given as a number is kept in float64, which MPS cannot hold."""
        if "mu" in self._buffers and fn(torch.empty(0, dtype=torch.float32, device=self.mu.device)).is_mps:
            self.mu = self.mu.float()
        return super()._apply(fn, *args, **options)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        version = state_dict.get(prefix + "version")
        if version is not None and readable(version):
            if version > FORMAT_VERSION:
                raise ValueError(
                    f"this state_dict has format {int(version)}, but this release of torch_qnfbs reads up to "
                    f"{FORMAT_VERSION}: upgrade it"
                )
            self.format = int(version)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before an option existed gets its default."""
        super().__setstate__(state)
        for name, default in {"format": 1, **MODEL_DEFAULTS}.items():
            if not hasattr(self, name):
                setattr(self, name, default)


_Source = tuple[LinearOperator, bool]
"""An operator, and whether its borders are unknown."""


def _stored_model(options: dict[str, Any]) -> dict[str, Any]:
    """The model's options in the forms that a module can keep."""
    model = read_model(options)
    stored = vars(model) | {"gain": float(model.gain), "spacing": read_spacing(model.spacing)}
    if model.bounds is not None:
        stored["bounds"] = read_bounds(model.bounds, as_data_term(model.noise).lowest)
    for name in MODEL_MAPS:
        if not isinstance(stored[name], int | float | nn.Parameter | None):
            stored[name] = as_tensor(stored[name], name)
    # Shipped weights go into the layer's state, so that it keeps its output when a release ships others.
    prior = as_regularizer(model.regularizer)
    return stored | {"regularizer": prior} if prior.state_dict() else stored


def _like(x: Tensor, b: Tensor) -> Tensor:
    return x.to(b.dtype) if b.is_floating_point() and x.is_floating_point() else x


def _factor(logarithm: Tensor) -> Tensor:
    # Bounded, so that no step of an optimiser can make it zero or infinite.
    return torch.exp(LARGEST_LOG_FACTOR * torch.tanh(logarithm / LARGEST_LOG_FACTOR))


def _read_mu(mu: Any) -> Tensor:
    if isinstance(mu, str):
        raise ValueError(f"the layer's mu must be a number or a tensor, not {mu!r}")
    if isinstance(mu, int | float):
        # In double precision, so that a float64 call sees the number that was given.
        mu = torch.tensor(mu, dtype=torch.float64)
    elif not isinstance(mu, nn.Parameter):
        mu = as_real_tensor(mu, "mu")
    require(mu, lambda m: (m >= 0) & (m < math.inf), "mu must be finite and not negative")
    return mu
