"""A quadratic model of a cost that depends on the kernel, and its minimum over kernels."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...operators.fourier import fast_size
from .canvas import Canvas, transfer

ITERATIONS = 25
MOST_DENSE_TAPS = 400
FAINT = 0.2
"""Of the typical tap: where the toll is halved."""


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

    def with_ridge(self, share: float) -> "Quadratic":
        """Add a multiple of the kernel's squared norm: `share` of the curvature along one tap."""
        curvature = self.curvature.clone()
        middle = tuple(n // 2 for n in curvature.shape)
        weight = share * float(curvature[middle])
        curvature[middle] += weight
        return Quadratic(self.kernel, self.slope + weight * self.kernel, curvature)

    def with_toll(self, share: float) -> "Quadratic":
        """Add a cost for each unit of mass, highest where the kernel is faint. It clears haze."""
        near = avg_pool2d(self.kernel[None], 3, 1, 1)[0]
        middle = self.curvature.flatten()[self.curvature.numel() // 2]
        typical = torch.xlogy(self.kernel, near).sum().exp()
        toll = share * middle * typical / (1 + near / (FAINT * typical))
        return Quadratic(self.kernel, self.slope + toll, self.curvature)

    def curve(self) -> Callable[[Tensor], Tensor]:
        """The Hessian, as a function of one or several changes."""
        height, width = self.kernel.shape
        grid = fast_size(2 * height - 1), fast_size(2 * width - 1)
        symbol = transfer(self.curvature, grid)
        return lambda d: torch.fft.irfft2(torch.fft.rfft2(d, grid) * symbol, grid)[..., :height, :width]

    def minimum(self, support: Tensor | None = None) -> Tensor:
        """The best kernel with no negative tap and none outside `support`, by FISTA, scaled to sum 1."""
        allowed = torch.ones_like(self.kernel) if support is None else support.float()
        rows, columns = allowed.nonzero().T
        if len(rows) <= MOST_DENSE_TAPS:
            places = rows * self.curvature.shape[1] + columns
            lags = places[:, None] - places + self.curvature.numel() // 2
            matrix = self.curvature.flatten().index_select(0, lags.flatten()).view(lags.shape)
            bound = float(matrix.abs().sum(1).max())
            result = torch.zeros_like(self.kernel)
            result[rows, columns] = _fista(
                self.kernel[rows, columns], self.slope[rows, columns], matrix.mv, bound
            )
        else:
            curve = self.curve()
            bound = float(Quadratic(self.kernel, self.slope, self.curvature.abs()).curve()(allowed).max())
            result = _fista(self.kernel, self.slope * allowed, lambda d: curve(d) * allowed, bound)
        total = float(result.sum())
        return result / total if 0 < total < torch.inf else self.kernel


def _fista(start: Tensor, slope: Tensor, curve: Callable[[Tensor], Tensor], bound: float) -> Tensor:
    step = 1 / max(bound, 1e-20)
    offset = step * (curve(start) - slope)
    x = ahead = start
    for i in range(ITERATIONS):
        previous, x = x, (ahead + offset).sub_(curve(ahead), alpha=step).clamp_min_(0)
        ahead = torch.lerp(previous, x, 1 + i / (i + 3))
    return x


def _around_origin(image: Tensor, reach: list[int]) -> Tensor:
    for axis, r in enumerate(reach):
        image = image.index_select(axis, torch.arange(-r, r + 1, device=image.device) % image.shape[axis])
    return image.cpu()
