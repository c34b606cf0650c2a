"""What negative values say of data that is taken for photon counts."""

from torch import Tensor

from ..core.checks import readable
from ..core.tensor_tuples import sample_mean

FEW = 0.005
"""The share of negative pixels up to which they are taken for faults."""
LIFT = 8.0
"""In typical depths of the negative pixels: about five standard deviations."""


def read_noise_of_negatives(b: Tensor, gain: float) -> Tensor | float:
    """Each sample's read noise. Many negative values show that there is some, or that a sky was subtracted.

    The data term adds its variance to the counts, which lifts them. Cutting them off would add light.
    """
    if readable(b) and b.detach().amin() >= 0:
        return 0.0
    depth = (-b.detach()).clamp_min(0)
    share = sample_mean(depth.sign())
    root = sample_mean(depth.sqrt()) / share.clamp_min(
        FEW
    )  # of the typical depth, which outliers hardly move
    return (share > FEW) * root * (LIFT * gain) ** 0.5
