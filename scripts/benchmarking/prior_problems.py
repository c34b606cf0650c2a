"""Problems on which the automatic mu of TGV and of the robust data terms is fitted and judged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_qnfbs as qn

from .inverse_problems import as_picture

FACTORS = 2 ** (torch.arange(-4, 5) / 2)
"""On the automatic mu, to find the best one."""


@dataclass(frozen=True)
class Case:
    x: Tensor
    operator: qn.LinearOperator
    y: Tensor
    options: dict[str, Any]

    def scores(self, factors: Tensor = FACTORS) -> tuple[Tensor, Tensor]:
        """Multiples of the automatic mu, and the PSNR with each."""
        mus = factors * qn.reconstruct(self.y, self.operator, tol=0, max_iter=1, **self.options).mu
        batch = self.y.expand(len(mus), *self.y.shape[1:])
        restored = qn.reconstruct(batch, self.operator, mus, tol=0, max_iter=100, **self.options).x
        return mus, -10 * (restored - self.x).square().flatten(1).mean(1).log10()


def random_cases(
    pictures: Sequence[np.ndarray], count: int, size: int, seed: int, **options: Any
) -> Iterator[Case]:
    """Noise of 0.3% to 4% under blurs, downsampling and masks. A robust term also gets up to 30% outliers."""
    random, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    for index in range(count):
        picture = pictures[index % len(pictures)]
        side = int(random.uniform(0.3, 1) * min(picture.shape[:2]))
        top, left = (random.integers(n - side + 1) for n in picture.shape[:2])
        x = as_picture(picture[top : top + side, left : left + side], size)
        x = x if picture.ndim == 3 and random.random() < 0.25 else x.mean(1, keepdim=True)
        operator, model = _operator(index % 7, random), dict(options)
        y = operator(x)
        y = y + 0.003 * 13 ** random.random() * torch.randn(y.shape, generator=generator)
        chances, values, kept = torch.rand((3, *y.shape), generator=generator)
        if "noise" in options:
            share = random.choice([0, 0.02, 0.1, 0.2, 0.3])
            y = torch.where(chances < share, values.round() if random.random() < 0.6 else values, y)
        yield Case(x, operator, y, model | ({"mask": kept < 0.6} if index % 7 == 6 else {}))


def _operator(kind: int, random: np.random.Generator) -> qn.LinearOperator:
    if kind == 5:
        return qn.Downsample(2)
    kernels = {
        1: qn.gaussian_kernel(random.uniform(0.5, 1.2)),
        2: qn.gaussian_kernel(random.uniform(1.2, 2.5)),
        3: qn.motion_kernel(random.uniform(4, 13), random.uniform(0, 180)),
        4: qn.disk_kernel(random.uniform(1.5, 4)),
    }
    return qn.Blur(kernels.get(kind, torch.ones(1, 1)))
