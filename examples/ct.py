"""Train a network for CT from 16 views, through deepinv's projector."""

from collections.abc import Callable

import deepinv
import torch
import toy
from torch import Tensor, nn

import torch_qnfbs as qn

SIDE, VIEWS, STAGES, ITERATIONS = 48, 16, 2, 3
SCANNER = deepinv.physics.Tomography(VIEWS, SIDE, normalize=True)


class Network(nn.Module):
    """From a first solve, a denoiser and data consistency in turn, and a last denoiser."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = qn.QNPDHGLayer(iterations=ITERATIONS, regularizer="none")
        self.denoisers = nn.ModuleList(toy.Denoiser() for _ in range(STAGES + 1))
        self.log_weights = nn.Parameter(torch.full((STAGES,), 0.01).log())

    def prepare(self, y: Tensor) -> Callable[..., Tensor]:
        return self.layer.prepare(y, SCANNER)

    def forward(self, y: Tensor) -> Tensor:
        consistent = self.prepare(y)
        x = consistent(anchor=y.new_zeros(len(y), 1, SIDE, SIDE), anchor_weight=0.001)
        for denoiser, weight in zip(self.denoisers, self.log_weights.exp(), strict=False):
            x = consistent(anchor=denoiser(x), anchor_weight=weight)
        return self.denoisers[-1](x)


def simulate(truth: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    y = SCANNER.A(truth)
    return truth, (y + 0.002 * torch.randn_like(y),)


if __name__ == "__main__":
    toy.main(Network, simulate, SIDE)
