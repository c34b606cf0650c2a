"""The small network inside the learned prior: it gives each 7 x 7 patch an energy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..core.devices import constant, product
from ..operators.fourier import Fourier

REACH = 3
SIDE = 2 * REACH + 1
# Half of a round support, as (row, column). A filter is even or odd, so these taps settle the other half.
TAPS = tuple(
    (row, column)
    for column in range(-REACH, REACH + 1)
    for row in range(REACH + 1)
    if (row, column) > (0, 0) and row**2 + column**2 <= 10
)

# For `adapt`, the least, the usual and the most: of the noise's level over the picture's spread, and of the
# share of white noise's power that the operator lets through.
NOISE, PASSED = (0.01, 0.06, 1.0), (0.001, 0.04, 1.0)


class Weights(NamedTuple):
    """The numbers in `PatchEnergy`'s formula."""

    filters: list[Tensor]
    """For each plane `(2, n, len(TAPS))`: its even filters, then its odd ones."""
    pooling: Tensor
    direct: Tensor
    mixing: Tensor
    bias: Tensor
    output: Tensor


class PatchEnergy(nn.Module):
    """For a patch `p` in units of the noise level, with one plane or three:

        l = log(1 + pooling @ (filters @ p)^2)
        energy = direct . l + output . (S(mixing @ l + bias) - S(bias))

    `S(t) = t - t^3 / 3` on [-1, 1], and is constant beyond. The first term is a field of experts, which
    favours sparse responses. The second lets responses bear on each other, as when an edge in one direction
    makes detail across it less likely. It is bounded, and `pooling` and `direct` are never negative, so no
    weights can make the energy fall without end.
    """

    unfolding: Tensor

    def __init__(self, filters: Sequence[int], pools: int, units: int) -> None:
        super().__init__()
        count, generator = sum(filters), torch.Generator().manual_seed(0)
        self.filters = nn.ParameterList(_cosines(n // 2) for n in filters)
        self.register_buffer("unfolding", _unfolding(), persistent=False)
        favoured = torch.arange(count) % pools == torch.arange(pools)[:, None]
        self.pooling_root = nn.Parameter(0.05 + 0.4 * favoured)
        self.log_direct = nn.Parameter(torch.full((pools,), math.log(0.4 / pools)))
        self.mixing = nn.Parameter(0.1 * torch.randn(units, pools, generator=generator))
        self.bias = nn.Parameter(torch.zeros(units))
        self.output = nn.Parameter(torch.zeros(units))
        self.powers = nn.Parameter(torch.tensor([[0.7, 0.35], [-0.35, -0.12]]))
        # For `curvature`: the energy's typical slope in each squared response. At first, that at zero.
        slopes = self.log_direct.exp() @ self.pooling_root.square()
        self.log_stiffness = nn.Parameter(slopes.detach().log())

    def weights(self, like: Tensor) -> Weights:
        rest = self.pooling_root, self.log_direct, self.mixing, self.bias, self.output
        root, log_direct, mixing, bias, output = (weight.to(like) for weight in rest)
        filters = [bank.to(like) for bank in self.filters]
        return Weights(filters, root.square(), log_direct.exp(), mixing, bias, output)

    def adapt(self, noise: Tensor, passed: Tensor) -> tuple[Tensor, Tensor]:
        """For each sample, a factor on the energy and one on the noise level, as powers of the arguments.

        The best prior is not the same for every problem. Much noise and little blur want a stiffer one.
        """
        first, second = (
            (value.clamp(least, most) / usual).log()
            for value, (least, usual, most) in ((noise, NOISE), (passed, PASSED))
        )
        powers = self.powers.to(noise)
        weight, level = (powers[:, :1] * first + powers[:, 1:] * second).exp()
        return weight, level

    def whole_filters(self, like: Tensor) -> list[Tensor]:
        """For each plane `(n, SIDE^2)`."""
        return [product(bank.to(like), self.unfolding.to(like)).flatten(0, 1) for bank in self.filters]

    def forward(self, padded: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The energies `(B, 1, H W)` of all whole patches, and the gradient of their sum.

        `padded` is `(B, planes, H + 6, W + 6)`, and `variance` broadcasts against the energies.
        """
        w, kernels = self.weights(padded), self.whole_filters(padded)
        # Not a convolution, which CUDA may round to 10 bits: too few for a line search.
        patches = (functional.unfold(plane, SIDE) for plane in padded.split(1, 1))
        responses = torch.cat([_times(k, p) for k, p in zip(kernels, patches, strict=True)], 1)
        pooled = 1 + _times(w.pooling, responses.square()) / variance
        logs = pooled.log()
        hidden = (_times(w.mixing, logs) + w.bias[:, None]).clamp(-1, 1)
        steps = smooth_step(hidden) - smooth_step(w.bias.clamp(-1, 1))[:, None]
        energies = variance * (_times(w.direct[None], logs) + _times(w.output[None], steps))

        log_slopes = w.direct[:, None] + _times(w.mixing.T * w.output, 1 - hidden.square())
        slopes = _times(w.pooling.T, log_slopes / pooled)
        forces = (slopes * responses).split([len(k) for k in kernels], 1)
        planes = [
            functional.fold(_times(2 * k.T, force), padded.shape[2:], SIDE)
            for k, force in zip(kernels, forces, strict=True)
        ]
        return energies, torch.cat(planes, 1)

    def curvature(self, fourier: Fourier, like: Tensor, axis: int = 2) -> Tensor:
        """For each plane, about the Hessian on a typical picture. A volume's slices follow along `axis`."""
        kernels = self.whole_filters(like)
        parts = self.log_stiffness.to(like).exp().split([len(k) for k in kernels])
        grams = torch.stack([product(2 * k.T * part, k) for k, part in zip(kernels, parts, strict=True)])
        # The filters' summed autocorrelations: row i of a Gram matrix belongs at the offset of minus tap i.
        summed = functional.fold(grams.flip(1), 2 * SIDE - 1, SIDE).transpose(0, 1)
        if len(fourier.grid) == 3:
            summed = summed.unsqueeze(axis)
        return fourier.transfer(summed, [n // 2 for n in summed.shape[2:]]).real.clamp_min(0)


def opponent_colours(planes: int, like: Tensor) -> Tensor:
    """Brightness, red against blue, and green against both, as orthonormal rows; or 1 for a single plane."""
    return _cosine_rows(like, planes)


@constant
def _cosine_rows(like: Tensor, planes: int) -> Tensor:
    # Built on the device, as a CUDA graph cannot hold a copy from the host.
    ramp = torch.arange(planes, dtype=like.dtype, device=like.device) + 0.5
    rows = torch.cos(math.pi / planes * (ramp - 0.5)[:, None] * ramp)
    return rows / rows.norm(dim=1, keepdim=True)


def smooth_step(t: Tensor) -> Tensor:
    return t - t * t * t / 3


def _unfolding() -> Tensor:
    """The two matrices that turn `TAPS` into whole filters of zero sum: even ones, and odd ones."""
    places, centre = torch.eye(SIDE**2), SIDE**2 // 2
    ahead = places[[centre + row * SIDE + column for row, column in TAPS]]
    return torch.stack([ahead + ahead.flip(1) - 2 * places[centre], ahead - ahead.flip(1)])


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    # `matrix @ columns` would copy the batch to transpose it.
    return product(matrix.expand(len(columns), -1, -1), columns, torch.bmm)


def _cosines(count: int) -> Tensor:
    """Windowed waves, from coarse to fine, whose directions turn by the golden angle."""
    rows, columns = torch.tensor(TAPS, dtype=torch.float32).T
    index = torch.arange(count)[:, None]
    frequency, angle = 3 * ((index + 0.5) / count).sqrt(), 1.2 * index
    phase = frequency * (rows * angle.sin() + columns * angle.cos())
    bank = torch.stack([phase.cos(), phase.sin()]) * (-(rows**2 + columns**2) / 5).exp()
    bank[0] -= bank[0].mean(1, keepdim=True)
    return bank / (bank @ _unfolding()).norm(dim=2, keepdim=True)
