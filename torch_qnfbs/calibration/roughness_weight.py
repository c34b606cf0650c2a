"""The weight of roughness: the noise in the image's root, times a factor for the blur and the kind of scene.

Points and thin lines want little smoothing and broad shapes much, which the data's spectrum and the tails of
its detail tell apart. The camera's gain is measured, so it need not be known.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_mean, sample_sum
from ..formulations.observation import Observation
from ..operators.fourier import Fourier
from ..operators.padding import crop
from .patches import CELL, cut_patches
from .point_likeness import points_of

EXPONENTS = {
    "constant": -0.141,
    "volume": -0.661,
    "points": 1.181,
    "passed": 0.091,
    "sharpness": 0.605,
    "photons": -0.193,
    "evenness": 0.056,
    "clarity": -0.138,
    "coarse": -0.127,
    "fine": -1.134,
    "tails": 0.073,
}
"""The weights of the terms of `log(mu / noise)`, from scripts/fit_roughness.py."""
FACTORS = (0.003, 8.0)
"""The range of `mu / noise` that the fit has seen."""
MOST_PASSED = 0.1
"""The share of white noise that the fit's sharpest PSF lets through. Past it, mu falls."""
LEAST_NOISE = 2e-3
"""In the root of the data's spread."""
LEAST_WEIGHT, LEAST_FOR_POINTS = 5e-4, 6e-3
"""For very clean data, where errors of the PSF and the flat field outweigh the noise. With less, a real
galaxy breaks up into specks. The simulations have no such errors, so these are not fitted."""


def weigh_roughness(
    observation: Observation, noise_level: Tensor | None, tv_weight: Callable[[], Tensor]
) -> Tensor:
    """One mu for each sample, in the problem's units."""
    light = sample_mean(observation.guess.clamp_min(0)) + 0.1
    if observation.operator.convolution is None or observation.operator.sampled:
        return 8 * light.sqrt() * tv_weight()
    noise, terms = describe(observation, noise_level)
    factor = (
        torch.as_tensor(sum(EXPONENTS[name] * term for name, term in terms.items())).exp().clamp(*FACTORS)
    )
    factor = factor * (MOST_PASSED / terms["passed"].exp()).clamp_max(1) ** 1.3
    least = LEAST_WEIGHT + LEAST_FOR_POINTS * terms["points"]
    # For photon counts, the last two cancel.
    return (factor * noise).maximum(least) * light * observation.fidelity.curvature()


def describe(observation: Observation, noise_level: Tensor | None = None) -> tuple[Tensor, dict[str, Tensor]]:
    """The root of the noise's variance per unit of light, and the terms of the factor on it."""
    fit, convolution = observation.fidelity, observation.operator.convolution
    assert convolution is not None
    frame, dims = fit.data.shape[2:], len(convolution.taps)
    signal = crop(observation.guess, frame, [before for before, _ in convolution.overhang])
    patches = cut_patches(signal, None, convolution.taps, counts=True).values
    light = (patches + per_sample(sample_mean(fit.data - fit.signal()), patches)).clamp_min(0)
    mean = sample_mean(light) + 1e-6
    gain = _gain(patches, light, dims) if noise_level is None else noise_level.square() / mean
    gain = gain.clamp_min(LEAST_NOISE**2)

    side = patches.shape[3:]
    fourier, window = Fourier(side, patches), _window(side, patches)
    centred = patches - patches.mean(tuple(range(3, patches.ndim)), keepdim=True)
    spectrum = fourier.forward(centred * window)
    blur = fourier.transfer(convolution.kernel, [0] * dims).abs().square().mean(1, keepdim=True)[:, None]
    fineness = fourier.laplacian([1.0] * dims)
    power = spectrum.abs().square().mean((1, 2), keepdim=True) / window.square().sum()

    def moments(values: Tensor) -> list[Tensor]:
        return [sample_sum(values * blur * fourier.weights() * fineness**order) + 1e-12 for order in range(3)]

    # What a filter matched to the blur lets through: of noise, of a point, and of the scene.
    white, point = moments(torch.ones_like(blur)), moments(blur)
    scene = [
        (m - gain * mean * w).maximum(0.1 * gain * mean * w)
        for m, w in zip(moments(power), white, strict=True)
    ]
    detail = fourier.inverse(spectrum * (blur * fineness).sqrt(), side).square()
    points = points_of(observation) if observation.points is None else observation.points
    return gain.sqrt(), {
        "constant": torch.ones_like(mean),
        "volume": torch.full_like(mean, dims == 3),
        "points": 1 - (1 - points) ** 2,
        "passed": white[0].log().expand_as(mean),
        "sharpness": (point[1] / point[0]).log().expand_as(mean),
        "photons": (1 / gain).log().clamp(-2, 10),
        "evenness": mean.log().clamp(-3, 2),
        "clarity": (scene[1] / (gain * mean * white[1])).log().clamp_max(10),
        "coarse": (scene[1] / scene[0] * point[0] / point[1]).log().clamp(-4, 1),
        "fine": (scene[2] / scene[1] * point[1] / point[2]).log().clamp(-3, 1),
        "tails": ((sample_mean(detail.square()) + 1e-20) / (sample_mean(detail).square() + 1e-20))
        .log()
        .clamp(1, 6),
    }


def _gain(patches: Tensor, light: Tensor, dims: int) -> Tensor:
    """The variance of the finest detail per unit of light, in the cells where that detail is noise."""
    order = 5 - dims
    for axis in range(-dims, 0):
        if patches.shape[axis] > order:
            patches = patches.diff(order, axis) / math.sqrt(math.comb(2 * order, order))
            light = light.narrow(axis, order // 2, patches.shape[axis])
    variance = patches.square()
    for axis in range(3, 3 + dims):
        side = min(CELL[dims], variance.shape[axis])
        variance, light = (values.unfold(axis, side, side).mean(-1) for values in (variance, light))
    # The cell's light sets its say: in full for a dim one, and less for a bright one.
    weights = (variance > 0) / (light + 0.1).sqrt()
    counted = weights
    for _ in range(8):
        gain = sample_sum(counted * variance) / (sample_sum(counted * light) + 1e-12)
        counted = weights / (
            1 + (variance / (3 * per_sample(gain, light) * light + 1e-20)).clamp_max(1e3) ** 4
        )
    return gain


def _window(side: torch.Size, like: Tensor) -> Tensor:
    window = like.new_ones(())
    for n in side:
        window = window[..., None] * (2 * (math.pi * (torch.arange(n).to(like) + 0.5) / n).sin()).clamp_max(1)
    return window
