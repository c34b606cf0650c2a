"""The layer's automatic choices. Stored layers keep their output, so these do not follow `stage.py`."""

import torch

from ..formulations.building import CheckedData, observe
from ..formulations.observation import Observation
from ..formulations.problem import Problem
from ..solvers.methods import Method
from .exposure import usual_white
from .lamps import with_lamps
from .page import find_paper, with_paper
from .stage import has_camera_rules, with_points, with_scale


def calibrate_layer(data: CheckedData) -> Observation:
    """White is always a usual one, the curve is never searched for, and a picture with a mask is no page."""
    b = data.measurement.data.detach()
    if data.data_term.is_encoded and isinstance(data.model.white, str):
        data = data.stating(white=usual_white(torch.amax(b.flatten(1), 1)))
    observation = with_points(observe(with_scale(data)))
    if has_camera_rules(data.model) and data.model.page and data.measurement.mask is None:
        observation = with_paper(observation, find_paper(b))
    has_lamps = has_camera_rules(data.model) and data.model.lamps
    return with_lamps(observation, shadow=False) if has_lamps else observation


def metric_before_format_3(problem: Problem, method: str | Method, metric: str) -> str:
    """Naming a quasi-Newton method chose the scalar metric, for any operator but a convolution."""
    is_named = metric == "auto" and isinstance(method, str) and method.endswith("qn")
    return "scalar" if is_named and not problem.is_smooth and problem.operator.convolution is None else metric
