"""`white="auto"` and `gamma="auto"`: what a picture says of the camera that took it.

Blur in linear light spreads the bright side of an edge further than the dark one. Under the wrong curve no
sharp picture explains that without ringing, so a short solve ends at a higher objective.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from ..checks import readable
from ..formulations.building import build_problem
from ..formulations.measurement import with_missing_as_nan
from ..functions import as_data_term
from ..functions.camera import lamps_and_darkness, white_for
from ..functions.transfer import each_gamma
from ..fused.steppers import start_stepper
from ..operators import Blur, LinearOperator
from ..options import read_model
from .minimise import sketch

CLEAR, CLEAR_BY_NIGHT = 0.995, 0.7
"""The share of sRGB's objective that "linear" must stay under. Lamps ring if they are taken as linear, and a
kernel that was found in the stored values favours that curve."""
NIGHT = (0.01, 0.3)
"""The least shares of lamps and of darkness in a night shot's busiest parts."""
SIDE = {2: 72, 3: 16}
"""Of a window, besides the kernel's."""
WINDOWS, CANDIDATES_PER_AXIS = 3, 8
TRIAL_NOISE, TRIAL_ITERATIONS = 0.015, 12


@torch.no_grad()
def find_exposures(
    b: Tensor, kernel: Tensor, model: dict[str, Any], fused: bool = True
) -> list[dict[str, Any]]:
    """Each sample's `gamma` and `white`, in place of "auto", if the data term has a use for them.

    `b` is a batch, of any size and on any device. The trial solves run where `kernel`, `(B, C, *taps)`, is.
    """
    stated = read_model(
        {name: model[name] for name in ("noise", "gamma", "white", "saturation") if name in model}
    )
    if not as_data_term(stated.noise).is_encoded:
        return [{}] * len(b)
    b = with_missing_as_nan(b, model)
    exposures = []
    for index, (picture, gamma) in enumerate(zip(b, each_gamma(stated.gamma, len(b)), strict=True)):
        white = _find_white(picture) if stated.white == "auto" else stated.white
        if gamma == "auto":
            gamma = _find_curve(picture, kernel[index % len(kernel)], white, fused)
        exposures.append({"gamma": gamma, "white": white})
    return exposures


def is_encoded(model: dict[str, Any]) -> bool:
    """Whether the model's data term has a transfer curve."""
    return as_data_term(read_model({"noise": model.get("noise", "gaussian")}).noise).is_encoded


def with_gamma(b: Tensor, operator: LinearOperator, model: dict[str, Any], fused: bool) -> dict[str, Any]:
    """The model with each sample's curve, where trial solves can find it: under a plain convolution."""
    form = operator.as_convolution(b) if is_encoded(model) and readable(b) and not b.is_complex() else None
    if form is None or form.sampling is not None:
        return model
    return model | {"gamma": [found["gamma"] for found in find_exposures(b, form.kernel, model, fused)]}


def _find_white(picture: Tensor) -> float:
    # By strips, so that a large picture is never copied whole.
    peaks = [strip.nan_to_num(0, 0, 0).max() for strip in picture.split(256, -2)]
    return float(white_for(torch.stack(peaks).max()))


def _find_curve(picture: Tensor, kernel: Tensor, white: float, fused: bool) -> str:
    """From trials in the busiest parts of the middle channel, or green."""
    plane, taps = picture[len(picture) // 2], kernel[len(kernel) // 2]
    windows = _busiest_windows(plane, taps.shape)
    if not windows or taps.count_nonzero() < 2:
        return "srgb"
    data = (torch.stack(windows)[:, None].to(kernel.device) / white).float()
    blur = Blur(taps.detach().float(), "valid")
    lamps, darkness = (float(marks.mean()) for marks in lamps_and_darkness(data))
    is_night = lamps > NIGHT[0] and darkness > NIGHT[1]
    ratio = _misfit(data, blur, "linear", fused) / _misfit(data, blur, "srgb", fused)
    return "linear" if ratio < (CLEAR_BY_NIGHT if is_night else CLEAR) else "srgb"


def _misfit(data: Tensor, blur: Blur, curve: str, fused: bool) -> Tensor:
    problem = build_problem(
        data, blur, TRIAL_NOISE, noise="camera", regularizer="learned", gamma=curve, white=1.0
    )
    stepper = start_stepper(problem, "auto", "auto", fused, sketch(problem, fused), measuring=False)
    stepper.advance(TRIAL_ITERATIONS)
    assert stepper.state.search is not None
    return stepper.state.search.value.sum()


def _busiest_windows(plane: Tensor, taps: torch.Size) -> list[Tensor]:
    """The curve shows where neighbouring places differ most in brightness."""
    ranges = []
    for n, k in zip(plane.shape, taps, strict=True):
        side = min(SIDE.get(plane.ndim, 256) + k, n)
        count = min(round(n / side), CANDIDATES_PER_AXIS)
        starts = [(n - side) // 2] if count == 1 else [(n - side) * i // (count - 1) for i in range(count)]
        ranges.append([slice(start, start + side) for start in starts])
    windows = [plane[place] for place in itertools.product(*ranges)]
    contrast = torch.stack([_contrast(window) for window in windows])
    order = contrast.argsort(descending=True, stable=True)[:WINDOWS]
    return [windows[index] for index in order.tolist() if contrast[index] > 0]


def _contrast(window: Tensor) -> Tensor:
    coarse = window[(slice(None, None, 4),) * window.ndim]
    steps = (coarse.diff(dim=axis).nan_to_num(0, 0, 0).square().sum() for axis in range(window.ndim))
    return sum(steps, window.new_zeros(()))
