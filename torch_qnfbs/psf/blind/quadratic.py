"""A quadratic model of a cost that depends on the kernel, and its minimum over kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import fft
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...operators.fourier import fast_size
from .canvas import Canvas

ITERATIONS = 25
MOST_DENSE_TAPS = 500
FAINT = 0.2
"""Of the typical tap: where the cost of mass is halved."""


@dataclass(frozen=True)
class Quadratic:
    """`<slope, d> + <d, curvature * d> / 2` for a change `d` of `kernel`, where `*` is convolution."""

    kernel: Tensor
    slope: Tensor
    curvature: Tensor

    @classmethod
    def from_spectra(cls, canvas: Canvas, kernel: Tensor, slope: Tensor, curvature: Tensor) -> "Quadratic":
        images = canvas.image(torch.stack([slope, curvature.to(slope.dtype)]))
        reach = [n // 2 for n in kernel.shape]
        return cls(
            kernel, _around_origin(images[0], reach), _around_origin(images[1], [2 * r for r in reach])
        )

    def with_sparsity(self, share: float) -> "Quadratic":
        """Add a cost for each unit of mass, highest where the kernel is faint. It clears haze."""
        near = avg_pool2d(self.kernel[None], 3, 1, 1)[0]
        middle = self.curvature.flatten()[self.curvature.numel() // 2]
        typical = torch.xlogy(self.kernel, near).sum().exp()
        cost = share * middle * typical / (1 + near / (FAINT * typical))
        return Quadratic(self.kernel, self.slope + cost, self.curvature)

    def minimum(self, support: Tensor) -> Tensor:
        """The best kernel with no negative tap and none outside `support`, by FISTA, scaled to sum 1."""
        kernel, slope, curvature, allowed = (
            x.numpy() for x in (self.kernel, self.slope, self.curvature, support)
        )
        result = np.zeros_like(kernel)
        result[allowed] = _fista(kernel[allowed], slope[allowed], *_hessian(curvature, allowed))
        total = result.sum()
        return torch.from_numpy(result / total) if 0 < total < np.inf else self.kernel


def _hessian(curvature: np.ndarray, support: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The product with the Hessian of the taps in `support`, and a bound on its norm."""
    rows, columns = support.nonzero()
    if len(rows) <= MOST_DENSE_TAPS:
        places = rows * curvature.shape[1] + columns
        matrix = curvature.ravel()[places[:, None] - places + curvature.size // 2]
        return matrix.dot, float(np.abs(matrix).sum(1).max())
    grid = [fast_size(n) for n in curvature.shape]
    change = np.zeros(support.shape, curvature.dtype)

    def product(symbol: np.ndarray, taps: np.ndarray) -> np.ndarray:
        change[support] = taps
        full = fft.irfft2(fft.rfft2(change, grid) * symbol, grid)
        return full[rows + len(change) - 1, columns + change.shape[1] - 1]

    bound = product(fft.rfft2(np.abs(curvature), grid), np.ones(len(rows))).max()
    return partial(product, fft.rfft2(curvature, grid)), float(bound)


def _fista(
    start: np.ndarray, slope: np.ndarray, hessian: Callable[[np.ndarray], np.ndarray], bound: float
) -> np.ndarray:
    x = ahead = start
    for i in range(ITERATIONS):
        previous, x = x, np.maximum(ahead - (slope + hessian(ahead - start)) / max(bound, 1e-20), 0)
        ahead = x + i / (i + 3) * (x - previous)
    return x


def _around_origin(image: Tensor, reach: list[int]) -> Tensor:
    for axis, r in enumerate(reach):
        image = image.index_select(axis, torch.arange(-r, r + 1, device=image.device) % image.shape[axis])
    return image.cpu()
