"""The weight under a blur. For TV it is the noise's level times the blur's gain where signal meets noise.

At a solution, TV pushes back on the image with a force of about mu, and the noise pushes with its level times
the blur's gain. The two should balance at the frequencies that are just lost in the noise.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.checks import without_reading
from ..core.graphs import replayed
from ..core.options import Model
from ..core.tensor_tuples import Scalar, per_sample, sample_sum
from ..formulations.building import observe, read_data
from ..formulations.formulation import Tuning
from ..formulations.guesses import fill_missing
from ..formulations.observation import Observation
from ..functions.camera import Photograph
from ..functions.poisson import Divergence
from ..fused.steppers import start_stepper
from ..operators import Blur
from . import rule
from .noise import NoiseMeter
from .patches import Patches, cell_means, cut_patches
from .rule import Evidence

LEAST_NOISE = 2e-3
"""The least noise, over the data's spread: half the rounding of 8 bits. Less takes thousands of steps."""
LEAST_CONTRAST = 0.02
"""The least noise follows the spread without outliers, down to this share of the whole spread."""
MIDDLE = 2.0
"""The fineness of a wave that is four pixels long."""
SLIGHT_BLUR = 0.1
"""From this share of white noise's power let through, the image's quiet places begin to count."""
FILL_ITERATIONS = 15
FILL_SMOOTHING = 0.1
"""Small, since the rough fill overstates the noise and the good one must meet the measured pixels."""


def weigh_blur(observation: Observation, fused: bool, noise_level: Tensor | None) -> tuple[Tensor, Tensor]:
    """TV's mu and the noise's level for each sample, in the problem's units."""
    evidence, light = gather_evidence(observation, fused, noise_level)
    if noise_level is None:
        noise_level = _level(*evidence)
    return _variation_weight(observation, evidence) / light, noise_level


def gather_evidence(
    observation: Observation, fused: bool, noise_level: Tensor | None = None
) -> tuple[Evidence, Scalar]:
    """What the data shows, and the inverse of the data term's typical curvature."""
    convolution, fidelity = observation.operator.convolution, observation.fidelity
    assert convolution is not None
    counts = isinstance(fidelity, Divergence)
    mask = fidelity.mask if fidelity.weights is None else fidelity.weights.sign()
    patches = cut_patches(
        fidelity.data if mask is None else fidelity.data * mask, mask, convolution.taps, counts
    )
    if patches.mask is not None:
        patches = _fill(observation, patches, convolution.kernel, fused)
    return _examine(observation, patches, convolution.kernel, counts, noise_level)


def _variation_weight(observation: Observation, evidence: Evidence) -> Tensor:
    spacing = observation.spacing
    pitch = (sum(h**-2 for h in spacing) / len(spacing)) ** -0.5
    return pitch * _variation(*evidence)


@replayed
def _variation(*evidence: Tensor) -> Tensor:
    return rule.weigh(Evidence(*evidence), rule.VARIATION, rule.MOST_ERROR["variation"])


@replayed
def _level(*evidence: Tensor) -> Tensor:
    return rule.weigh(Evidence(*evidence), rule.LEVEL, rule.MOST_ERROR["level"])


def _examine(
    observation: Observation,
    patches: Patches,
    kernel: Tensor,
    counts: bool,
    noise_level: Tensor | None = None,
) -> tuple[Evidence, Scalar]:
    meter = NoiseMeter(patches)
    blur, scene, noise = meter.split_spectrum(kernel, observation.spacing)
    brightness, light = _brightness(meter) if counts else (1.0, 1.0)
    quiet = meter.quiet_variance(brightness) if noise_level is None else noise_level.square()
    channels = patches.values.shape[2] if observation.model.couple_channels else 1
    facts = (
        noise_level is not None,
        counts,
        channels,
        meter.dims == 3,
        isinstance(observation.fidelity, Photograph),
    )
    return _evidence(blur, scene, noise, quiet, meter.contrast, meter.fineness, meter.probe, *facts), light


@replayed
def _evidence(
    blur: Tensor,
    scene: Tensor,
    noise: Tensor,
    quiet: Tensor,
    contrast: Tensor,
    fineness: Tensor,
    probe: Tensor,
    stated: bool,
    counts: bool,
    channels: int,
    volume: bool,
    camera: bool,
) -> Evidence:
    """If the noise was `stated`, `quiet` is its variance."""
    sharpness = ((blur.mean(1) - SLIGHT_BLUR) / (1 - SLIGHT_BLUR)).clamp(0, 1)
    if stated:
        noise = quiet[:, None].expand_as(noise)
    else:
        least = (LEAST_NOISE * contrast.clamp(LEAST_CONTRAST, 1)).square()
        noise, quiet = noise.maximum(least[:, None]), quiet.maximum(least)
    variance = noise.mean(1)

    total = blur * scene + noise
    kept = blur * scene / total
    # How fast the error of a Wiener filter changes with its weight, at each frequency.
    stake = kept * (noise / total) * (scene / total) * (fineness > 0.01) + 1e-30
    middle = (-4 * (fineness / MIDDLE + 1e-9).log().square()).exp() + 1e-30
    return Evidence(
        noise=(variance * (quiet / variance) ** sharpness).sqrt(),
        quiet=quiet.sqrt(),
        # The variance of counts follows the light, which the model's error would be mistaken for.
        fall=(variance / noise.amin(1)).log() * (0.0 if counts else 0.5),
        unevenness=0.5 * ((noise * probe.square()).mean(1) / quiet).log(),
        scene=((scene * middle).sum(1) / middle.sum()).sqrt(),
        contrast=contrast,
        gain=(stake * blur).sum(1) / stake.sum(1),
        sharpness=sharpness,
        kept=kept.mean(1),
        channels=torch.full_like(variance, channels),
        volume=torch.full_like(variance, volume),
        least_doubt=torch.full_like(variance, rule.CAMERA_DOUBT if camera and not stated else 0.0),
    )


def _brightness(meter: NoiseMeter) -> tuple[Tensor, Tensor]:
    """Each cell's light over the mean, and the typical light: the inverse curvature of Poisson's term."""
    light = cell_means(meter.patches.values, meter.dims)
    seen = sample_sum(meter.exposure) + 1e-20
    mean, square = (sample_sum(meter.exposure * light**power) / seen for power in (1, 2))
    return light / per_sample(mean + 1e-20, light), square.sqrt().clamp_min(1e-3)


def _fill(observation: Observation, patches: Patches, kernel: Tensor, fused: bool) -> Patches:
    """Put a short solve's prediction where pixels are missing, since a rough fill would pass for noise."""
    assert patches.mask is not None
    shape = patches.values.shape
    data, mask = patches.values.flatten(1, 2), patches.mask.flatten(1, 2)
    blur = Blur(kernel if kernel.shape[1] == 1 else torch.cat([kernel] * shape[1], 1), "valid")
    spacing = observation.spacing
    with without_reading():
        trial = observe(read_data(data, blur, Model(mask=mask, spacing=spacing, couple_channels=False)))
    rough = replace(patches, values=fill_missing(data, mask).view(shape))
    evidence = _examine(observation, rough, kernel, counts=False)[0]
    mu = FILL_SMOOTHING * _variation_weight(observation, evidence)
    stepper = start_stepper(trial.problem(mu, checked=True), "auto", "auto", fused, measuring=False)
    stepper.advance(FILL_ITERATIONS, Tuning())
    filled = torch.where(mask > 0, data, blur(stepper.image() * trial.units.image))
    return replace(patches, values=filled.reshape(shape))
