"""Train MoDL for MRI with eight coils and about a quarter of the columns."""

import math
from collections.abc import Callable

import torch
import toy
from torch import Tensor, nn

import torch_qnfbs as qn

SIDE, COILS, STAGES, ITERATIONS = 64, 8, 3, 6


class Network(nn.Module):
    """A denoiser and data consistency in turn, with the same weights in every stage."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = qn.QNPDHGLayer(iterations=ITERATIONS, regularizer="none")
        self.denoiser = toy.Denoiser(channels=2)
        self.log_weight = nn.Parameter(torch.tensor(0.05).log())

    def prepare(self, y: Tensor, mask: Tensor, coils: Tensor) -> Callable[..., Tensor]:
        return self.layer.prepare(y, qn.MaskedFourier(mask, coils))

    def forward(self, y: Tensor, mask: Tensor, coils: Tensor) -> Tensor:
        consistent, x = self.prepare(y, mask, coils), qn.MaskedFourier(mask, coils).adjoint(y)
        for _ in range(STAGES):
            denoised = torch.complex(*self.denoiser(torch.cat([x.real, x.imag], 1)).split(1, 1))
            x = consistent(anchor=denoised, anchor_weight=self.log_weight.exp())
        return x


def ring_of_coils(side: int) -> Tensor:
    line, angle = torch.linspace(-1, 1, side), torch.arange(COILS).view(1, -1, 1, 1) * (2 * math.pi / COILS)
    offset = torch.complex(line - 1.5 * angle.cos(), line[:, None] - 1.5 * angle.sin())
    return 1 / offset / offset.abs().pow(-2).sum(1, keepdim=True).sqrt()


def simulate(magnitude: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    count, side = len(magnitude), magnitude.shape[-1]
    line = torch.linspace(-1, 1, side)
    truth = magnitude * torch.exp(1j * line * torch.randn(count, 1, 1, 1))
    mask, coils = (torch.rand(count, 1, 1, side) < 0.2) | (line.abs() < 0.1), ring_of_coils(side)
    y = qn.MaskedFourier(mask, coils)(truth)
    return truth, (y + 0.01 * mask * torch.randn_like(y), mask, coils)


if __name__ == "__main__":
    toy.main(Network, simulate, SIDE)
