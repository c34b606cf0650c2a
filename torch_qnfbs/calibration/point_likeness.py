"""Whether a picture shows points: their image varies with distance just as the PSF does."""

import torch
from torch import Tensor

from ..core.tensor_tuples import sample_sum
from ..formulations.observation import Observation
from ..operators.padding import crop, pad
from ..regularizers.roughness import Roughness, Starlight

STEPS = (1, 2, 4, 8, 16)
WIDER, POINTS = 0.90, 0.97
"""The picture's steepness over the PSF's. Blobs of 0.6 pixels give about 0.92, and filaments under 0.9."""


def points_of(observation: Observation) -> Tensor:
    """`point_likeness` of the first image. Starlight takes everything for points."""
    guess, operator = observation.guess.detach(), observation.operator
    if isinstance(observation.prior, Starlight):
        return guess.new_ones(len(guess))
    if operator.convolution is None or operator.sampled or guess.ndim > 5:
        return guess.new_zeros(len(guess))
    # Past the frame the guess only repeats the edge.
    sides = zip(guess.shape[2:], operator.convolution.taps, Roughness.margins[2 - guess.ndim :], strict=True)
    rims = [min(n // 4, taps // 2, margin) for n, taps, margin in sides]
    size = [n - 2 * rim for n, rim in zip(guess.shape[2:], rims, strict=True)]
    return point_likeness(crop(guess, size, rims), operator.convolution.kernel.detach())


def point_likeness(image: Tensor, kernel: Tensor) -> Tensor:
    """For each sample, 1 if its light comes from points, 0 if from wider things, and between if in doubt."""
    steps = [step for step in STEPS if 2 * step < min(image.shape[-2:])]
    if image.ndim < 4 or len(steps) < 3:
        return image.new_zeros(len(image))
    widths = [(2, 2)] * (kernel.ndim - 4) + [(steps[-1] + 2, steps[-1] + 2)] * 2
    seen, own = _variogram(image, steps), _variogram(pad(kernel, widths, "zeros"), steps)
    # The three steps whose middle one first spans the PSF's core.
    first = (own[:, 1:-2] < 0.2 * own[:, -1:]).sum(1, keepdim=True)

    def steepness(variogram: Tensor) -> Tensor:
        rises = variogram.diff()  # in which white noise cancels
        return (rises[:, :-1] / rises[:, 1:].clamp_min(1e-20)).gather(1, first.expand(len(rises), 1))[:, 0]

    # A PSF of one pixel tells nothing.
    ratio = (steepness(seen) / steepness(own)).nan_to_num(0, 0, 0) * (own[:, 0] < 0.7 * own[:, -1])
    return ((ratio - WIDER) / (POINTS - WIDER)).clamp(0, 1)


def _variogram(image: Tensor, steps: list[int]) -> Tensor:
    """`(B, steps)`: the sum of squared differences over each step, along rows and columns."""
    total = image.new_zeros(())
    for axis in (image.ndim - 2, image.ndim - 1):
        lines = image
        for other in range(2, image.ndim):
            if other != axis and (n := image.shape[other] - 2) > 0:  # less noise
                lines = lines.narrow(other, 0, n) + lines.narrow(other, 1, n) + lines.narrow(other, 2, n)
        n = lines.shape[axis]
        changes = (lines.narrow(axis, step, n - step) - lines.narrow(axis, 0, n - step) for step in steps)
        total = total + torch.stack([sample_sum(change.square()) for change in changes], 1)
    return total
