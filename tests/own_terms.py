"""Regularisers and data terms as users would write them."""

import torch
from torch import nn

import torch_qnfbs as qn


class Anisotropic(qn.Regularizer):
    """By its prox."""

    def __init__(self):
        super().__init__(qn.Gradient())
        self.factor = nn.Parameter(torch.tensor(1.0))

    def value(self, p):
        return self.factor * p.abs()

    def prox(self, p, step):
        return p.sgn() * (p.abs() - self.factor * step).clamp_min(0)


class Charbonnier(qn.Regularizer):
    """By its value alone."""

    def __init__(self):
        super().__init__(qn.Gradient())
        self.width = nn.Parameter(torch.tensor(0.125))

    def value(self, p):
        return (p.abs().square() + self.width.square()).sqrt()


class CharbonnierWithGradient(Charbonnier):
    def gradient(self, p):
        return p / self.value(p)


class Smoother(nn.Module):
    """The prox of `sigma^2 strength / 2 ||Dx||^2`, with circular differences."""

    def __init__(self):
        super().__init__()
        self.strength, self.calls = nn.Parameter(torch.tensor(64.0)), 0

    def forward(self, x, sigma):
        self.calls += 1
        waves = [2 - 2 * torch.cos(2 * torch.pi * torch.arange(n).to(sigma) / n) for n in x.shape[2:]]
        smooth = torch.fft.ifft2(
            torch.fft.fft2(x) / (1 + sigma**2 * self.strength * (waves[0][:, None] + waves[1]))
        )
        return smooth if x.is_complex() else smooth.real


def filters():
    return qn.Sparsity(nn.Conv2d(1, 3, 2, bias=False))


class Huber(qn.DataTerm):
    def value(self, z, b):
        return nn.functional.huber_loss(z, b, reduction="none", delta=0.02)


class HuberWithCurvature(Huber):
    curvature = 1.0


class Laplace(qn.DataTerm):
    def value(self, z, b):
        return (z - b).abs()

    def prox(self, z, b, step):
        return z - (z - b).clamp(-step, step)
