"""The gradient, in the prior's weights, of the error after a few steps on `0.5 ||k * x - b||^2 + R(x)`.

The steps are inertial, in the spectral metric, and of fixed length. So the prior learns to give a sharp
picture and to be quick to minimise, and its `curvature` learns to be a good metric. Training at the exact
minimiser instead gave priors that needed several times the steps.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.tensor_tuples import per_sample
from ...fused.cpu.filters import LearningEnergy
from ...operators.fourier import Fourier
from ...regularizers.patch_energy import PatchEnergy
from .examples import Batch

INERTIA = 0.7
START = 2.0  # The first picture is Wiener's, with this times the noise's share on the squared gradient.
# The error is log(MSE + FLOOR * noise level). Without a floor, patches of empty sky would count the most.
FLOOR = 0.05
PROBE = 0.02  # The typical length of a finite difference, in noise levels.
# Where the steps are unstable, derivatives explode on their way back and point anywhere. This bounds them.
MOST_GROWTH = 3.0


def backward(energy: PatchEnergy, batch: Batch, iterations: int) -> Tensor:
    """Add the error's gradient to the weights' `grad`, and return each patch's mean squared error."""
    share = batch.noise_level / per_sample(batch.spread, batch.sharp)
    weight, factor = (per_sample(f, share) for f in energy.adapt(share.flatten(), batch.passed))
    unit = factor * batch.noise_level
    blurred = batch.blurred / unit
    fourier, prior = Fourier(blurred.shape[2:], blurred), LearningEnergy(energy, batch.blurred)
    power, target = batch.transfer.abs().square(), batch.transfer.conj() * fourier.forward(blurred)
    step = 1 / (power + weight * energy.curvature(fourier, blurred) + 1e-4)
    x, move = target / (power + START * share * fourier.laplacian((1, 1))), torch.zeros_like(target)
    sizes: list[Tensor] = []
    for _ in range(iterations):
        gradient = _PriorGradient.apply(fourier.inverse(x, fourier.grid), prior, sizes)
        move = INERTIA * move - step * (power * x - target + fourier.forward(weight * gradient))
        x = x + move
    error = (fourier.inverse(x, fourier.grid) * unit - batch.sharp).square().mean((1, 2, 3))
    (error + FLOOR * batch.noise_level.flatten()).log().mean().backward()
    prior.backward()
    return error.detach()


class _PriorGradient(torch.autograd.Function):
    """The derivatives of `<grad R(x), v>`, in `x` and in the weights, are central differences along `v`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, prior: LearningEnergy, sizes: list[Tensor]) -> Tensor:
        ctx.x, ctx.prior, ctx.sizes = x, prior, sizes
        return prior(x, prior.variance)[1]

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        ctx.sizes.append(size := v.square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-20))
        probe, factor = PROBE / size * v, size.minimum(MOST_GROWTH * ctx.sizes[0]) / (2 * PROBE)
        ahead = ctx.prior.tally(ctx.x + probe, factor.flatten())
        behind = ctx.prior.tally(ctx.x - probe, -factor.flatten())
        return factor * (ahead - behind), None, None
