"""Quadrature for round patterns, in float64 on the CPU, with gradients."""

import math
from collections.abc import Sequence

import torch
from scipy import special
from torch import Tensor
from torch.nn import functional

MOST_SUBPIXELS = 24


def gauss_legendre(count: int) -> tuple[Tensor, Tensor]:
    """The places and weights of an integral over [0, 1]."""
    places, weights = special.roots_legendre(count)
    return torch.from_numpy((places + 1) / 2), torch.from_numpy(weights / 2)


def bessel(x: Tensor) -> list[Tensor]:
    """`J0`, `J1` and `J2` of `x >= 0`, with their first derivatives, which torch's own lack."""
    at = x.detach().clamp_min(1e-6)
    j0, j1 = (torch.from_numpy(function(at.numpy())) for function in (special.j0, special.j1))
    j2 = 2 * j1 / at - j0
    if not x.requires_grad:
        return [j0, j1, j2]
    change = x - x.detach()
    return [j0 - j1 * change, j1 + (j0 - j2) / 2 * change, j2 + (j1 - 2 * j2 / at) * change]


def pixel_radii(reaches: Sequence[int], steps: Sequence[Tensor], detail: float) -> tuple[Tensor, Tensor]:
    """Radii `(rows, columns, points)` and weights that average a pattern over each pixel of one quadrant.

    `detail` is the pattern's shortest period.
    """
    rules = [gauss_legendre(min(2 + math.ceil(2 * step.item() / detail), MOST_SUBPIXELS)) for step in steps]
    y, x = (
        step * (torch.arange(reach + 1)[:, None] + places - 0.5)
        for reach, step, (places, _) in zip(reaches, steps, rules, strict=True)
    )
    squares = y[:, None, :, None] ** 2 + x[None, :, None, :] ** 2
    return (squares + 1e-30).sqrt().flatten(2), torch.outer(rules[0][1], rules[1][1]).flatten()


def average(profile: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    """For each row of `places`, the weighted sum of the profile's rows there, interpolated linearly."""
    below = places.detach().long()
    part = places - below
    shares = torch.cat([(1 - part) * weights, part * weights], 1)
    rows = torch.cat([below, below + 1], 1)
    return functional.embedding_bag(rows, profile, per_sample_weights=shares, mode="sum")
