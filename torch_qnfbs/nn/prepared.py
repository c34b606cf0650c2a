"""A layer bound to one batch, for a network that calls it several times."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..calibration.stored_layers import calibrate_layer, metric_before_format_3
from ..core.checks import readable
from ..core.devices import full_precision
from ..core.tensor_tuples import per_sample
from ..formulations.building import CheckedData
from ..formulations.choice import choose_metric
from ..formulations.problem import Problem
from ..fused.recorded import recorded_transform
from ..regularizers import Regularizer
from ..regularizers.tv import NoPrior
from .differentiation import WAYS, unrolled
from .overflow import caller_autocast, without_overflow
from .proximal import proximal_step
from .schedule import Schedule
from .state import LayerState, resume_state, save_state

if TYPE_CHECKING:
    from .layer import QNPDHGLayer


class Prepared:
    """What `QNPDHGLayer.prepare` returns. Each call is one stage, which pays only for its own steps.

    It holds what was computed from the data and the operator, so it serves one forward pass.
    """

    def __init__(
        self,
        layer: "QNPDHGLayer",
        b: Tensor,
        versions: list[CheckedData],
        noise_level: Any,
        overflow: Tensor | None,
    ) -> None:
        """`versions` has the data, and if some samples lack pixels, next the data with those set to zero."""
        self._layer, self._b, self._noise_level, self._overflow = layer, b, noise_level, overflow
        self._stages = [_Stages(layer, data) for data in versions]

    @property
    def guess(self) -> Tensor:
        """The image that a stage without `x0` starts from."""
        with full_precision(self._b.device), self._layer._reading():
            problem = self._stages[0].without_prior()
            return self._finished(problem.to_caller(problem.guess), None)

    def __call__(
        self,
        mu: Any = None,
        x0: Tensor | None = None,
        *,
        anchor: Any = None,
        anchor_weight: Any = None,
        noise_level: Any = None,
        iterations: int | None = None,
        state: LayerState | None = None,
        return_state: bool = False,
    ) -> Any:
        """The arguments stand in for the layer's own, as they do in a call of the layer."""
        layer, device = self._layer, self._b.device
        count = layer._count_steps(iterations)
        if noise_level is not None and mu is not None:
            raise ValueError("noise_level stands in for mu, so pass only one of them")
        if mu is None:
            noise_level = self._noise_level if noise_level is None else noise_level
            if noise_level is not None and not self._stages[0].observation.prior.mu_is_noise_level:
                raise ValueError("noise_level needs a Denoiser or a learned prior; for this one, pass mu")
        given = {
            "mu": mu if noise_level is None else noise_level,
            "anchor": anchor,
            "anchor_weight": anchor_weight,
        }
        given = {name: getattr(layer, name) if value is None else value for name, value in given.items()}
        given, overflow = without_overflow(given | {"x0": x0}, device)
        given |= {"autocast": caller_autocast(device) if layer.format > 2 else None}
        with full_precision(device), layer._reading():
            x, last = self._stages[0].run(count, state, return_state, **given)
            if len(self._stages) > 1 and state is None and not return_state:
                # A mask changes the iterates, so a sample must not get one because its neighbour has a NaN.
                is_whole = per_sample(self._b.detach().flatten(1).isfinite().all(1), x)
                x = torch.where(is_whole, self._stages[1].run(count, None, False, **given)[0], x)
            x = self._finished(x, overflow)
        return (x, last) if return_state else x

    def _finished(self, x: Tensor, overflow: Tensor | None) -> Tensor:
        for factor in (self._overflow, overflow):
            x = x if factor is None else x * factor
        return in_dtype_of(self._b, x)


class _Stages:
    """All that the stages on one version of the data share."""

    def __init__(self, layer: "QNPDHGLayer", data: CheckedData) -> None:
        self.layer, self.observation = layer, calibrate_layer(data)
        operator, form, model = self.observation.operator, data.convolution, data.model
        transform = partial(recorded_transform, self.observation.guess, layer.fused)
        self.proximal, operator.is_reused = None, True
        if layer.is_proximal:
            is_whole = model.mask is None and model.weights is None and model.saturation is None
            strided = form is not None and form.sampling is not None and form.sampling.factor is None
            self.proximal = proximal_step(
                self.without_prior(), transform(), strided and is_whole and not has_holes(data.b)
            )
        elif operator.convolution is None and layer.metric != "scalar":
            operator.symbol(transform())

    def without_prior(self) -> Problem:
        return replace(self.observation, prior=NoPrior()).problem(0.0)

    def run(
        self,
        count: int,
        state: LayerState | None,
        return_state: bool,
        *,
        mu: Any,
        x0: Tensor | None,
        autocast: torch.dtype | None,
        anchor: Any,
        anchor_weight: Any,
    ) -> tuple[Tensor, LayerState | None]:
        layer, observation = self.layer, self.observation
        if self.proximal is not None and anchor is not None:
            x = self.proximal(anchor, anchor_weight, state.x if x0 is None and state else x0, count)
            return x, LayerState(x, None, ())
        model = observation.model.stating(anchor=anchor, anchor_weight=anchor_weight)
        observation = replace(observation, model=model, autocast=autocast)
        first = replace(observation, step=0).problem(mu)
        steps = range(1, distinct_steps(observation.prior))
        problems = [first, *(replace(observation, step=k).problem(mu, checked=True) for k in steps)]
        metric = (
            layer.metric if layer.format > 2 else metric_before_format_3(first, layer.method, layer.metric)
        )
        schedule = Schedule(
            problems,
            first.guess if x0 is None else first.from_caller(x0),
            layer.method,
            choose_metric(first, layer.method, metric),
            layer._tunings(first.guess),
            count,
            layer.fused,
            layer.format > 2 and not first.is_smooth,
            None if state is None else lambda form: resume_state(form, state, x0),
        )
        if not return_state:
            schedule = schedule.without_state()
            if state is None and not schedule.needs_gradient:
                form, estimate = schedule.infer()
                return first.to_caller(form.image(estimate)), None
        form, estimate, z = (WAYS[layer.backward] if torch.is_grad_enabled() else unrolled)(schedule)
        x = first.to_caller(form.image(estimate))
        return x, save_state(form, z, x) if return_state else None


def in_dtype_of(b: Tensor, x: Tensor) -> Tensor:
    return x.to(b.dtype) if b.is_floating_point() and x.is_floating_point() else x


def has_holes(b: Tensor) -> bool:
    return readable(b) and not b.detach().sum().isfinite()


def distinct_steps(prior: Regularizer) -> int:
    """For how many steps the prior, or a part of it, has something of their own; 1 if all are alike."""
    return max(getattr(part, "distinct_steps", 1) for part in prior.modules())
