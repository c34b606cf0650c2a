"""The solver as a layer."""

import contextlib
import math
import warnings
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from ..calibration.bad_pixels import read_screened
from ..calibration.stored_layers import calibrate_layer
from ..core.checks import (
    as_real_tensor,
    as_tensor,
    keep,
    readable,
    require,
    require_images,
    with_saturation,
    without_reading,
)
from ..core.devices import full_precision
from ..core.options import (
    BOUNDARIES,
    LIMITS,
    MODEL_DEFAULTS,
    MODEL_MAPS,
    Bounds,
    Model,
    is_bound_map,
    read_bounds,
    read_model,
    read_spacing,
    require_choice,
    takes_model,
)
from ..formulations.building import CheckedData
from ..formulations.choice import check_method
from ..formulations.formulation import Tuning
from ..functions import as_data_term
from ..operators import Blur, LinearOperator
from ..operators.reading import read_operator
from ..regularizers import as_regularizer
from ..regularizers.tv import NoPrior
from ..solvers.methods import Method
from .custom_operator import Deferred, defers
from .differentiation import WAYS
from .overflow import without_overflow
from .prepared import Prepared, distinct_steps, has_holes, in_dtype_of
from .state import LayerState

FORMAT_VERSION = 3
"""A stored layer's format. Its factors multiply the default steps, so changing those needs a new one.

In format 1, an operator that is no plain convolution is known by its norm alone. Before format 3, the
last step of the prior does not reach the output, and a denoiser runs without the caller's autocast.
"""
STEPS = ("regularizer", "data", "constraint")
LARGEST_LOG_FACTOR = 8.0


class QNPDHGLayer(nn.Module):
    """A fixed number of steps on `min 0.5 ||L x - b||^2 + mu R(x)` within `bounds`. `R` is TV by default.

    Its parameters are the logarithms of factors on mu and on the dual steps. The primal step follows from
    the dual ones, so every value of the parameters gives a valid metric.

    With `regularizer="none"`, Gaussian noise and no bounds, a call with an anchor is the data term's proximal
    step: in closed form, or else by `iterations` steps of conjugate gradients. It has no factors to learn.

    Args:
        operator: `L`: a `Blur` or another `LinearOperator`, a callable, a pair `(forward, adjoint)`,
            or a kernel. With none here and none in the call, the layer denoises.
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
    version: Tensor
    mask: Tensor | None
    low: Tensor | None
    high: Tensor | None
    bounds: Bounds | None
    regularizer: Any
    noise: Any
    clipped_at: float | str | None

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
        if self.is_proximal:
            self.learn = learn = ()
        rows = self.iterations if per_iteration else 1
        for name, zeros in (("mu", torch.zeros(rows)), ("steps", torch.zeros(rows, len(STEPS)))):
            keep(self, f"log_{name}", nn.Parameter(zeros) if name in learn else zeros)
        self.register_buffer("version", torch.tensor(float(FORMAT_VERSION)))
        self._count_steps(None)

    @property
    def is_proximal(self) -> bool:
        """Whether a call with an anchor is the exact proximal step of least squares."""
        prior = self.regularizer
        has_no_prior = prior == "none" if isinstance(prior, str) else isinstance(prior, NoPrior)
        is_free = self.bounds in (None, (None, None)) and self.low is None and self.high is None
        return has_no_prior and is_free and self.noise == "gaussian" and self.clipped_at is None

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
        noise_level: Any = None,
        iterations: int | None = None,
        state: LayerState | None = None,
        return_state: bool = False,
    ) -> Any:
        """Restore a batch `b`, from `x0` if it is given. The other options stand in for the layer's own.

        `noise_level`, one for all samples or one for each, is the mu of a denoiser or a learned prior. With
        `return_state` the result is `(x, state)`, and a call with that `state` goes on from there.
        """
        prepared = self.prepare(
            b, operator, mask=mask, background=background, edge_weights=edge_weights, weights=weights
        )
        return prepared(
            mu,
            x0,
            anchor=anchor,
            anchor_weight=anchor_weight,
            noise_level=noise_level,
            iterations=iterations,
            state=state,
            return_state=return_state,
        )

    def prepare(
        self,
        b: Tensor,
        operator: Any = None,
        *,
        mask: Any = None,
        background: Any = None,
        edge_weights: Any = None,
        weights: Any = None,
        noise_level: Any = None,
    ) -> Prepared | Deferred:
        """Check the batch, and probe and transform the operator, once for any number of stages.

        A stage is a call of the result, with the other arguments of `forward`.
        """
        if hasattr(operator, "A"):
            operator, b = read_operator(operator, b)
        if not isinstance(b, Tensor):
            raise TypeError(f"the layer takes a tensor, not {type(b).__name__}")
        given = {"background": background, "edge_weights": edge_weights, "weights": weights}
        given |= {"mask": mask, "noise_level": noise_level}
        if defers(self, b, operator):
            return Deferred(self, b, operator, given)
        return self._prepare(b, operator, **given)

    def _prepare(self, b: Tensor, operator: Any, mask: Any, noise_level: Any, **given: Any) -> Prepared:
        given, overflow = without_overflow(given, b.device)
        data = as_tensor(b, "the image").contiguous()
        with full_precision(b.device), self._reading():
            source, model = self._operator_for(data, operator), self._model(b, given | {"mask": mask})
            versions = [self._read(data, source, model)]
            is_unmasked = model.mask is None and model.saturation is None
            if is_unmasked and has_holes(data) and data.isfinite().flatten(1).all(1).any():
                versions.append(self._read(data.where(data.isfinite(), 0), source, model))
            return Prepared(self, b, versions, noise_level, overflow)

    def first_guess(self, b: Tensor, operator: Any = None) -> Tensor:
        """The image that a call without `x0` starts from, for a network that predicts mu to look at."""
        data = as_tensor(b, "the image").contiguous()
        with full_precision(b.device), self._reading():
            checked = self._read(
                data, self._operator_for(data, operator), self._model(b, {"regularizer": "tv"})
            )
            problem = calibrate_layer(checked).problem(0.0)
            return in_dtype_of(b, problem.to_caller(problem.guess))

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

    def _model(self, b: Tensor, given: dict[str, Any]) -> Model:
        """Without the anchor, as each stage has its own."""
        options = {
            name: getattr(self, name) if given.get(name) is None else given[name] for name in MODEL_DEFAULTS
        }
        if self.bounds is not None:
            ends = zip((self.low, self.high), self.bounds, strict=True)
            options["bounds"] = tuple(number if end is None else end for end, number in ends)
        return Model(**with_saturation(options | {"anchor": None}, b))

    def _read(self, b: Tensor, source: "_Source", model: Model) -> CheckedData:
        return read_screened(b, source[0], model, cropped=source[1], keep_mask=True, probed=self.format > 1)

    def _count_steps(self, iterations: int | None) -> int:
        count = self.iterations if iterations is None else iterations
        if not (count >= 1 and count % 1 == 0):
            raise ValueError(f"iterations must be a whole number of at least 1, got {count}")
        if self.log_mu.shape[0] not in (1, count):
            raise ValueError(f"the layer has factors for {self.log_mu.shape[0]} iterations, not for {count}")
        steps = 1 if isinstance(self.regularizer, str) else distinct_steps(self.regularizer)
        if steps not in (1, count):
            raise ValueError(f"the prior has a denoiser or a sigma for {steps} iterations, not for {count}")
        if steps > 1 and self.backward == "implicit":
            raise ValueError("backward='implicit' needs one fixed point, so one denoiser and one sigma")
        return int(count)

    def _tunings(self, like: Tensor) -> list[Tuning]:
        mu, steps = _factor(self.log_mu.to(like)), _factor(self.log_steps.to(like))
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
                raise TypeError(
                    "pass a physics of deepinv with each call, or wrap the layer in a DeepinvModel"
                )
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

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        # A running average of the buffers may have moved it.
        destination[prefix + "version"] = torch.full_like(self.version, self.format)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """The mean of several `state_dict`s holds whole numbers only up to rounding."""
        version, mask = (state_dict.get(prefix + name) for name in ("version", "mask"))
        if version is not None and readable(version):
            number = round(float(version))
            if number > FORMAT_VERSION:
                raise ValueError(
                    f"this state_dict has format {number}, but this release of torch_qnfbs reads up to "
                    f"{FORMAT_VERSION}: upgrade it"
                )
            if abs(float(version) - number) > 0.1:
                raise ValueError("this state_dict is a mix of layers with different formats")
            self.format = number
        if mask is not None and mask.is_floating_point():
            state_dict[prefix + "mask"] = mask.round().where((mask - mask.round()).abs() < 0.01, mask)
        for name in ("low", "high"):
            if self.format < 3 and getattr(self, name) is not None:
                state_dict.setdefault(prefix + name, getattr(self, name))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before an option existed gets its default."""
        super().__setstate__(state)
        for name, default in {"format": 1, "low": None, "high": None, **MODEL_DEFAULTS}.items():
            if not hasattr(self, name):
                setattr(self, name, default)


_Source = tuple[LinearOperator, bool]
"""An operator, and whether its borders are unknown."""


def _stored_model(options: dict[str, Any]) -> dict[str, Any]:
    """The model's options in the forms that a module can keep."""
    if options.get("regularizer") == "clean":
        warnings.warn("the layer cannot unroll 'clean'; using 'starlight'", stacklevel=3)
        options = options | {"regularizer": "starlight", "target_fwhm": None}
    # A limit of "max" waits for the data's type.
    waiting = {name: "max" for name in LIMITS if options.get(name) == "max"}
    model = read_model(options | dict.fromkeys(waiting))
    stored = vars(model) | waiting | {"gain": float(model.gain), "spacing": read_spacing(model.spacing)}
    stored |= {"low": None, "high": None}
    if model.bounds is not None:
        ends = read_bounds(model.bounds, as_data_term(model.noise).lowest)
        stored["bounds"] = tuple(None if is_bound_map(end) else end for end in ends)
        stored["low"], stored["high"] = (end if is_bound_map(end) else None for end in ends)
    for name in (*MODEL_MAPS, "low", "high"):
        if not isinstance(stored[name], int | float | nn.Parameter | None):
            stored[name] = as_tensor(stored[name], name)
    # Shipped weights go into the layer's state, so that it keeps its output when a release ships others.
    prior = as_regularizer(model.regularizer)
    return stored | {"regularizer": prior} if prior.state_dict() else stored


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
