"""From what a picture shows to its weight. scripts/fit_weight.py fits the tables; see docs/calibration.md.

A weight answers two things, which add as independent errors do. One is the noise. The other is the error of
the model: a kernel that is a little off, gamma, clipping, JPEG. That error is a share of the scene itself,
and it betrays itself as "noise" that falls with frequency.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensor_tuples import Scalar

Table = Mapping[str, Scalar]
"""The factor on each term of a logarithm."""

VARIATION: Table = {
    "constant": -0.7,
    "gain": 0.43,
    "sharpness": 1.15,
    "clarity": -2.04,
    "channels": 0.3,
    "volume": -0.63,
    "error": -7.54,
    "error gain": -0.44,
}
"""For TV's mu."""
LEVEL: Table = {
    "constant": -0.09,
    "colour": 0.6,
    "sharpness": 0.32,
    "clarity": -0.44,
    "error": -6.8,
    "error gain": -0.72,
}
"""For a mu that stands for the noise's level. The last two are set by eye: no simulation needs as much."""

COLOURED = (0.12, 0.3)
"""Between these values of `fall`, the model's error begins to count."""
CAMERA_DOUBT = 0.3
"""No camera follows the model, so there this share of the error counts even if the noise is white."""
UNEVEN = (0.22, 0.42)
"""Between these values of `unevenness`, the picture begins to count as sharper than its kernel says."""
LEAST_GAIN = 3e-4
"""The fit has seen few problems with less."""
MOST_EXCESS = 3.5
"""Noise is everywhere, so what passes the quiet places' this many times is sharp detail."""
MOST_ERROR = {"variation": 0.025, "level": 0.1}
"""In the data's unit, or less in a faint picture. More would leave a sharp picture softer than it came."""


class Evidence(NamedTuple):
    """One value for each sample. Levels are standard deviations, in the data's units."""

    noise: Tensor
    """The level of all that the blurred scene does not explain."""
    quiet: Tensor
    """The level of the finest detail in the quietest places."""
    fall: Tensor
    """The logarithm of `noise` over its level at the highest frequencies."""
    unevenness: Tensor
    """The logarithm of the noise in the finest detail over `quiet`. True noise gives about 0.15."""
    scene: Tensor
    """The level of the sharp scene at a period of four pixels."""
    contrast: Tensor
    gain: Tensor
    """The blur's squared gain at the frequencies where signal and noise meet."""
    sharpness: Tensor
    """1 without blur, and 0 from a slight blur on."""
    kept: Tensor
    """The share of the frequencies that stand above the noise."""
    channels: Tensor
    """How many the regulariser takes together."""
    volume: Tensor
    least_doubt: Tensor


def weigh(evidence: Evidence, table: Table, most_error: float) -> Tensor:
    terms: dict[str, Scalar] = {
        "constant": 1.0,
        "gain": evidence.gain.log(),
        "colour": evidence.fall.clamp(0, 1) * (1 - evidence.sharpness),
        "sharpness": evidence.sharpness,
        "clarity": evidence.sharpness * evidence.kept,
        "channels": evidence.channels.log(),
        "volume": evidence.volume,
    }
    of_noise = torch.as_tensor(sum(table.get(name, 0.0) * term for name, term in terms.items()))
    of_error = evidence.gain.clamp_min(LEAST_GAIN).log().mul(table["error gain"]).add(table["error"])
    noise = evidence.noise.minimum(MOST_EXCESS * evidence.quiet)
    coloured, blurred = _ramp(evidence.fall, *COLOURED), 1 - evidence.sharpness
    most = most_error * (3 * evidence.contrast).clamp_max(1)
    error = (evidence.scene * of_error.exp()).minimum(most) * coloured.maximum(evidence.least_doubt)
    weight = torch.hypot(noise * of_noise.exp(), blurred * error)
    # Detail that the kernel cannot have let through is no noise, and must not be smoothed as if it were.
    excess = _ramp(evidence.noise / evidence.quiet, MOST_EXCESS - 0.5, MOST_EXCESS)
    too_sharp = coloured * blurred * _ramp(evidence.unevenness, *UNEVEN).maximum(excess)
    return weight * (most / weight).clamp_max(1) ** too_sharp


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)
