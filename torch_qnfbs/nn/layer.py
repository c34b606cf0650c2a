"""The solver as a layer."""

import contextlib
import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import as_real_tensor, keep, readable, require, require_choice, require_images, without_reading
from ..devices import full_precision
from ..formulations.formulation import Tuning
from ..formulations.problem import Bounds, build_problem, check_options, read_bounds
from ..imaging.minimise import METHODS, METRICS
from ..operators import Blur, Gradient, LinearMap, LinearOperator
from ..operators.blur import BOUNDARIES
from ..points import per_sample
from .differentiation import WAYS
from .schedule import Schedule

FORMAT_VERSION = 1
"""Of the `state_dict`. Its factors multiply the default steps, so a change of those needs a new version."""
STEPS = ("regularizer", "data", "constraint")
LARGEST_LOG_FACTOR = 8.0


class QNPDHGLayer(nn.Module):
    """A fixed number of primal-dual steps on `min 0.5 ||L x - b||^2 + mu TV(x)` within `bounds`.

    Its parameters are the logarithms of factors on mu and on the dual steps. The primal step follows from
    the dual ones, so every value of the parameters gives a valid metric.

    Args:
        operator: `L`: a `Blur` or another `LinearOperator`, a pair of callables `(forward, adjoint)`, or a
            kernel. With none here and none in the call, the layer denoises.
        iterations: The number of steps.
        mu: A number, one number per sample, or a map.
        method: "fbs", "ifbs", "qn", "iqn", "rqn" or "auto".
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
    background: Tensor | float
    mask: Tensor | None
    edge_weights: Tensor | float | None

    def __init__(
        self,
        operator: Any = None,
        iterations: int = 10,
        mu: Any = 0.01,
        method: str = "auto",
        backward: str = "unrolled",
        *,
        metric: str = "auto",
        learn: str | Collection[str] = ("mu", "steps"),
        per_iteration: bool = False,
        boundary: str | None = None,
        bounds: Bounds | None = None,
        noise: str = "gaussian",
        gain: float = 1.0,
        background: Any = 0.0,
        mask: Any = None,
        saturation: float | None = None,
        spacing: Sequence[float] | None = None,
        couple_channels: bool = True,
        regularizer: str = "tv",
        edge_weights: Any = None,
        check_values: bool = True,
        fused: bool = True,
    ) -> None:
        super().__init__()
        require_choice("method", method, METHODS)
        require_choice("metric", metric, METRICS)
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
        check_options(noise, gain, saturation, regularizer, edge_weights)

        self.iterations, self.method, self.metric, self.backward = int(iterations), method, metric, backward
        self.learn, self.per_iteration, self.boundary = learn, per_iteration, boundary
        self.bounds = None if bounds is None else read_bounds(bounds, noise == "poisson")
        self.noise, self.gain, self.saturation = noise, float(gain), saturation
        self.spacing = Gradient(spacing=spacing).spacing
        self.couple_channels, self.regularizer = couple_channels, regularizer
        self.check_values, self.fused = check_values, fused

        self.operator, self.cropped = None, False
        if operator is not None:
            self.operator, self.cropped = self._read_operator(operator)
        for name, value in (("background", background), ("mask", mask), ("edge_weights", edge_weights)):
            plain = value is None or isinstance(value, int | float | nn.Parameter)
            keep(self, name, value if plain else as_real_tensor(value, name))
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
    ) -> Tensor:
        """Restore a batch `b`, starting from `x0` if it is given. The rest stand in for the layer's own."""
        if not isinstance(b, Tensor):
            raise TypeError(f"the layer takes a tensor, not {type(b).__name__}")
        data = as_real_tensor(b, "the image").contiguous()
        given = {"mu": mu, "mask": mask, "background": background, "edge_weights": edge_weights}
        fields = {name: getattr(self, name) if value is None else value for name, value in given.items()}
        with full_precision(b.device), self._reading():
            x = self._restore_any(data, x0, *self._operator_for(data, operator), fields)
        return x.to(b.dtype) if b.is_floating_point() else x

    def extra_repr(self) -> str:
        mu = f"{float(self.mu.detach()):.3g}" if self.mu.numel() == 1 and readable(self.mu) else None
        parts = [f"iterations={self.iterations}", f"mu={mu or f'<tensor of shape {tuple(self.mu.shape)}>'}"]
        parts += [f"{name}={getattr(self, name)!r}" for name in ("method", "metric", "backward", "learn")]
        parts += ["boundary='unknown'"] if self.cropped and self.boundary is None else []
        for name, default in QNPDHGLayer.__init__.__kwdefaults__.items():  # type: ignore[union-attr]
            value = getattr(self, name)
            if isinstance(value, Tensor):
                parts.append(f"{name}=<tensor of shape {tuple(value.shape)}>")
            elif value != default and name not in ("metric", "learn"):
                parts.append(f"{name}={value!r}")
        return ", ".join(parts)

    def _restore_any(
        self, b: Tensor, x0: Tensor | None, operator: LinearOperator, cropped: bool, fields: dict[str, Any]
    ) -> Tensor:
        """A mask changes the iterates, so a sample must not get one because its neighbour has a NaN."""
        if fields["mask"] is None and self.saturation is None and readable(b):
            whole = b.detach().flatten(1).sum(1).isfinite()
            if not whole.all() and whole.any():
                masked = self._restore(b, x0, operator, cropped, fields)
                plain = self._restore(b.nan_to_num(0, 0, 0), x0, operator, cropped, fields)
                return torch.where(per_sample(whole, plain), plain, masked)
        return self._restore(b, x0, operator, cropped, fields)

    def _restore(
        self, b: Tensor, x0: Tensor | None, operator: LinearOperator, cropped: bool, fields: dict[str, Any]
    ) -> Tensor:
        problem = build_problem(
            b,
            operator,
            cropped=cropped,
            bounds=self.bounds,
            noise=self.noise,
            gain=self.gain,
            saturation=self.saturation,
            spacing=self.spacing,
            couple_channels=self.couple_channels,
            regularizer=self.regularizer,
            keep_mask=True,
            **fields,
        )
        start = problem.guess if x0 is None else problem.from_caller(x0)
        metric, tunings = self._metric_for(operator), self._tunings(b)
        schedule = Schedule(problem, start, self.method, metric, tunings, self.iterations, self.fused)
        x = WAYS[self.backward](schedule) if schedule.needs_gradient else schedule.infer().image()
        return problem.to_caller(x)

    def _metric_for(self, operator: LinearOperator) -> str:
        """The spectral metric gets further in few steps, but only a blur can spare the low-rank term."""
        if self.metric != "auto":
            return self.metric
        return "scalar" if self.method.endswith("qn") and not isinstance(operator, Blur) else "spectral"

    def _tunings(self, like: Tensor) -> list[Tuning]:
        mu, steps = _factor(self.log_mu.to(like)), _factor(self.log_steps.to(like))
        if len(mu) not in (1, self.iterations):
            raise ValueError(f"the layer has factors for {len(mu)} iterations, not for {self.iterations}")
        return [Tuning(m, *s.unbind()) for m, s in zip(mu.unbind(), steps.unbind(), strict=True)]

    def _operator_for(self, b: Tensor, operator: Any) -> tuple[LinearOperator, bool]:
        if operator is not None:
            return self._read_operator(operator)
        if self.operator is not None:
            return self.operator, self.cropped
        require_images(b, 3 if b.ndim == 5 else 2)
        return self._read_operator(b.new_ones((1,) * (b.ndim - 2)))

    def _read_operator(self, operator: Any) -> tuple[LinearOperator, bool]:
        """The operator, and whether its borders are unknown."""
        if isinstance(operator, tuple | list) and len(operator) == 2 and callable(operator[0]):
            operator = LinearMap(*operator)
        if isinstance(operator, Blur):
            if self.boundary in (None, operator.boundary):
                return operator, False
            return _blur(operator.kernel, self.boundary, operator.algorithm)
        if isinstance(operator, LinearOperator):
            if self.boundary is not None:
                raise ValueError(f"boundary={self.boundary!r} needs a blur, not a {type(operator).__name__}")
            return operator, False
        if callable(operator):
            raise TypeError("the operator needs its adjoint too: pass the pair (forward, adjoint)")
        if self.boundary is None and isinstance(self.operator, Blur) and not self.cropped:
            return _blur(operator, self.operator.boundary)
        return _blur(operator, self.boundary or "unknown")

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return (
            contextlib.nullcontext()
            if self.check_values or torch.compiler.is_compiling()
            else without_reading()
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        version = state_dict.get(prefix + "version")
        if version is not None and readable(version) and version > FORMAT_VERSION:
            raise ValueError(
                f"this state_dict has format {int(version)}, but this release of torch_qnfbs reads up to "
                f"{FORMAT_VERSION}: upgrade it"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)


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


def _blur(kernel: Any, boundary: str, algorithm: str = "auto") -> tuple[Blur, bool]:
    unknown = boundary == "unknown"
    return Blur(kernel, "valid" if unknown else boundary, algorithm=algorithm), unknown
