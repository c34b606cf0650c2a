"""`white="auto"` and `gamma="auto"`: what a picture says of the camera that took it.

Blur in linear light spreads the bright side of an edge further than the dark one. Under the wrong curve no
sharp picture explains that without ringing, so a short solve ends at a higher objective. The prior counts
twice, as the misfit is lower without a curve whenever the kernel is inexact or the file was sharpened.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ..core.options import Model
from ..core.tensor_tuples import per_sample, sample_mean
from ..formulations.building import observe, read_data
from ..formulations.smooth import Smooth
from ..functions.camera import CONTRAST
from ..functions.transfer import read_curve
from ..fused.steppers import start_stepper
from ..operators import Blur
from ..stepping.minimise import tv_warm_start
from .lamps import lamps_and_darkness, with_lamps
from .windows import Reader, busiest_windows

WHITES = (255.0, 1023.0, 4095.0, 16383.0, 65535.0)
OVERSHOOT, HEADROOM, FEW_PAST_WHITE = 1.25, 4.0, 0.05
"""Noise may pass white by the first factor. A few floats of an earlier restoration may by the second."""
DARKEST_PEAK, DARKEST_UNDER_ONE = 0.75, 0.5
"""A peak up to this share of a usual white marks a scale of its own. A white of 1 is the likeliest."""
PLATEAU, UNCLIPPED_PEAK = 1e-3, 0.9
"""On such a scale the peak is white if this share of the pixels reach it, and else this share of white."""
LEAST_CONTRAST = 0.01
CLEAR, CLEAR_BY_NIGHT = 0.95, 0.7
"""For "linear", the objective times the prior's value must be under this share of sRGB's, as it was for no
simulated camera file. Lamps ring if taken as linear, so at night the objective alone must be far lower."""
NIGHT = (0.01, 0.3)
"""The least shares of lamps and of darkness in a night shot's busiest parts."""
SIDE = {2: 72, 3: 16}
"""A trial window's side, less the kernel's."""
WINDOWS, TRIAL_NOISE, TRIAL_ITERATIONS = 3, 0.015, 12


def usual_white(peak: Tensor) -> Tensor:
    """The least usual white that holds each largest value: 1, or that of 8, 10, 12, 14 or 16 bits."""
    white = peak
    for level in reversed(WHITES):
        white = torch.where(peak <= OVERSHOOT * level, level, white)
    return torch.where(peak <= HEADROOM, 1.0, white)


def estimate_white(b: Tensor) -> Tensor:
    """Each sample's white: a usual one if the values fill it, or else one that follows their peak."""
    values = b.detach().nan_to_num(0, 0, 0).flatten(1)
    peak = values.amax(1)
    usual = usual_white(peak)

    def share_above(level: Tensor) -> Tensor:
        return (values >= level[:, None]).sum(1) / values.shape[1]

    fills = peak > torch.where(usual == 1, DARKEST_UNDER_ONE, DARKEST_PEAK * usual)
    fills &= (usual <= WHITES[-1]) & (share_above(OVERSHOOT * usual) < FEW_PAST_WHITE)
    own = torch.where(share_above(0.999 * peak) > PLATEAU, peak, peak / UNCLIPPED_PEAK)
    return torch.where(fills | (peak <= 0), usual, own)


def camera_unit(b: Tensor, white: Tensor, gamma: Any) -> Tensor:
    """Each sample's unit. The usual one would make the noise of a dark linear file look slight."""
    power = read_curve(gamma, b).power
    if isinstance(power, float) and power != 1:
        return CONTRAST * white
    dark = (4 * sample_mean((b / per_sample(white, b)).abs())).clamp(LEAST_CONTRAST, CONTRAST)
    return white * (dark if isinstance(power, float) else dark.where(power.flatten() == 1, CONTRAST))


@torch.no_grad()
def estimate_curve(read: Reader, size: Sequence[int], kernel: Tensor, white: float, fused: bool) -> str:
    """Either "srgb" or "linear", from trials on the middle channel of one picture.

    The trials run where `kernel`, `(1 or C, *taps)`, is.
    """

    def plane(region: tuple[slice, ...]) -> Tensor:
        channels = read(region).flatten(0, -len(size) - 1)
        return channels[len(channels) // 2]

    taps = kernel[len(kernel) // 2]
    windows = busiest_windows(plane, size, [SIDE.get(len(size), 256) + k for k in taps.shape], WINDOWS)
    if not windows or taps.count_nonzero() < 2:
        return "srgb"
    data = (torch.stack([plane(one.region) for one in windows])[:, None].to(kernel.device) / white).float()
    blur = Blur(taps.detach().float(), "valid")
    lamps, darkness = (float(marks.mean()) for marks in lamps_and_darkness(data))
    is_night = lamps > NIGHT[0] and darkness > NIGHT[1]
    whole, prior = _trial(data, blur, "linear", fused) / _trial(data, blur, "srgb", fused)
    is_linear = whole < CLEAR_BY_NIGHT if is_night else whole * prior < CLEAR
    return "linear" if is_linear else "srgb"


def _trial(b: Tensor, blur: Blur, curve: str, fused: bool) -> Tensor:
    """The objective after a short solve, and the prior's part of it."""
    data = read_data(b, blur, Model(noise="camera", regularizer="learned", gamma=curve, white=1.0))
    data = data.stating(unit=camera_unit(data.measurement.data, b.new_ones(len(b)), curve))
    problem = with_lamps(observe(data)).problem(TRIAL_NOISE)
    stepper = start_stepper(problem, "auto", "auto", fused, tv_warm_start(problem, fused), measuring=False)
    stepper.advance(TRIAL_ITERATIONS)
    assert stepper.state.search is not None
    prior, _ = cast(Smooth, stepper.form).term.evaluate(stepper.image())
    return torch.stack([stepper.state.search.value.sum(), prior.sum()])
