"""The trained network that improves a kernel, and says how well the present one fits.

One round restores the picture with Wiener filters under the present kernel. A U-Net turns those into sharp
edges, and weights that say which edges to trust. The next kernel is the least-squares fit of those edges to
the picture's, cleaned by two small networks. `training/kernel` made the weights.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_, pad, pixel_shuffle, softplus

from ...operators.fourier import fast_size
from .canvas import bridged, gradient, power, transfer

WEIGHTS = Path(__file__).with_name("network.npz")
CELL = 8
"""The side, in pixels, of a cell of the network's maps."""
LEAK = 0.1
SMOOTHINGS = (0.05, 0.005)
"""The weights on the squared gradient in the two Wiener filters."""


class Assessment(NamedTuple):
    """What the network sees in a picture under a kernel. The maps have one value for each cell."""

    scene: Tensor
    """The restored picture."""
    harm: Tensor
    """A map of the logarithm of the squared error after a Wiener filter, over that before."""
    sharp: Tensor
    """A map of the log odds that this cell is sharp, or has another blur."""
    error: Tensor
    """For each picture, the logarithm of the error of restoring with this kernel, over the true one's."""
    distance: Tensor
    """For each picture, the log odds of the distance, from 0 to 1, between this kernel and the true one."""


class Round(NamedTuple):
    kernel: Tensor
    """The next kernel."""
    draft: Tensor
    """The plain least-squares fit before any cleaning, with a peak of 1."""
    assessment: Assessment
    """Of the kernel that was given."""


class KernelNetwork(nn.Module):
    """Pictures are `(B, tiles, H, W)` in [0, 1]. Kernels are `(B, 1, h, w)`, with odd sides."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = 24, 48, 72
        self.encode = nn.ModuleList(
            [
                nn.Sequential(nn.Conv2d(4, fine, 4, 2, 1), _Residual(fine)),
                nn.Sequential(nn.Conv2d(fine, middle, 2, 2), _Residual(middle)),
                nn.Sequential(nn.Conv2d(middle, coarse, 2, 2), _Residual(coarse), _Residual(coarse, 3, 2)),
            ]
        )
        self.context = nn.Sequential(nn.Linear(coarse, coarse), _bend(), nn.Linear(coarse, coarse))
        self.decode = nn.ModuleList(
            [
                nn.Sequential(_Residual(coarse, 1), nn.Conv2d(coarse, 4 * middle, 1)),
                nn.Sequential(_Residual(middle, 1), nn.Conv2d(middle, 4 * fine, 1)),
                nn.Sequential(_Residual(fine), _faint(nn.Conv2d(fine, 16, 3, padding=1))),
            ]
        )
        self.maps = nn.Sequential(nn.Conv2d(coarse, 32, 3, padding=1), _bend(), _faint(nn.Conv2d(32, 5, 1)))
        self.cleaners = nn.ModuleList([_cleaner(), _cleaner()])
        self.ridges = nn.Parameter(torch.tensor([0.2, 0.04]).log() / 4)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, tiles: Tensor, kernel: Tensor, known: Tensor | None = None) -> Round:
        """Pixels where `known` is 0 take no part in the fit."""
        grid = _grid(tiles, kernel)
        data, edges, gates, assessment = self._look(tiles, kernel)
        window = _window(tiles) if known is None else _window(tiles) * known
        sharp, blurred = (
            [torch.fft.rfft2(slope, grid) for slope in gradient(x) * (gate * window)]
            for x, gate in zip((edges, data), gates, strict=True)
        )
        cross = (sharp[0].conj() * blurred[0] + sharp[1].conj() * blurred[1]).sum(1, keepdim=True)
        energy = (power(sharp[0]) + power(sharp[1])).sum(1, keepdim=True)
        return Round(*self._fit(cross, energy, kernel, grid), assessment)

    def assess(self, tiles: Tensor, kernel: Tensor) -> Assessment:
        return self._look(tiles, kernel)[-1]

    def _look(self, tiles: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor, list[Tensor], Assessment]:
        """The normalised tiles, their sharp edges, a gate for each of the two, and the assessment."""
        batch, count, height, width = tiles.shape
        deviation, mean = torch.std_mean(tiles, (1, 2, 3), keepdim=True)
        scale = deviation + 0.04
        if self.training:  # Parts of a large picture differ in contrast.
            scale = scale * torch.empty_like(scale).uniform_(-0.3, 0.5).exp()
        data = (tiles - mean) / scale
        smooth, crisp = wiener(data, kernel)
        x = torch.stack([2 * tiles - 1, smooth, 3 * (smooth - data), 3 * (crisp - smooth)], 2).flatten(0, 1)
        x = pad(x, (0, -width % CELL, 0, -height % CELL), "replicate")
        x, skips = x.contiguous(memory_format=torch.channels_last), []
        for block in self.encode:
            skips.append(x := block(x))
        x = x + self.context(x.mean((2, 3)))[..., None, None]
        harm, sharp, error, distance, attention = self.maps(x).float().unflatten(0, (batch, count)).unbind(2)
        for block, skip in zip(self.decode[:2], skips[1::-1], strict=True):
            x = skip + pixel_shuffle(block(x), 2)
        x = pixel_shuffle(self.decode[2](x), 2)[..., :height, :width].contiguous().float()
        detail, accent, edge_gate, data_gate = x.unflatten(0, (batch, count)).unbind(2)
        gates = [(3 * edge_gate).sigmoid(), (3 * data_gate + 1).sigmoid()]
        attention = attention.flatten(1).softmax(1)
        pooled = [(attention * part.flatten(1)).sum(1) for part in (error, distance)]
        scene = smooth + detail
        return data, scene + accent, gates, Assessment(scene * scale + mean, harm, sharp, *pooled)

    def _fit(
        self, cross: Tensor, energy: Tensor, kernel: Tensor, grid: tuple[int, int]
    ) -> tuple[Tensor, Tensor]:
        """Two preconditioned steps towards the kernel `K` with `energy * K = cross`, each then cleaned."""
        height, width = kernel.shape[-2:]

        def taps(spectrum: Tensor) -> Tensor:
            return torch.fft.irfft2(spectrum, grid).roll((height // 2, width // 2), (2, 3))[
                ..., :height, :width
            ]

        def total(x: Tensor) -> Tensor:
            return x.mean((2, 3), keepdim=True) + 1e-8

        smooth = energy + energy.roll(1, 2) + energy.roll(-1, 2)
        inverses = [3 / (smooth + ridge * total(smooth)) for ridge in (4 * self.ridges).exp()]
        direct = taps(cross * inverses[0])
        peak = direct.amax((2, 3), keepdim=True).clamp_min(1e-6)
        start = kernel / kernel.amax((2, 3), keepdim=True)
        fixed, base = [direct / peak, start.sqrt()], direct / peak
        for stage, (cleaner, inverse) in enumerate(zip(self.cleaners, inverses, strict=True)):
            blur = transfer(kernel, grid)
            gain = total((blur.conj() * cross).real * inverse) / total(power(blur) * energy * inverse)
            present, step = gain * kernel / peak, taps((cross - gain * blur * energy) * inverse) / peak
            features = torch.cat([*fixed, present, step], 1).clamp(-5, 5)
            base = base - 0.08 if stage == 0 else present + 0.3 * step - 0.04
            cleaned = base + cleaner(features.contiguous(memory_format=torch.channels_last))
            # Under a plain ReLU, training never learns of the faint taps that it has lost.
            kernel = softplus(cleaned, 70) + 1e-4 * start
            kernel = kernel / kernel.sum((2, 3), keepdim=True)
        return kernel, direct / peak


def wiener(data: Tensor, kernel: Tensor) -> list[Tensor]:
    """`data` restored with each of `SMOOTHINGS`. Its margin on the grid is first made to suit the kernel."""
    (height, width), grid = data.shape[-2:], _grid(data, kernel)
    down, across = (2 - 2 * torch.cos(2 * math.pi / n * _indices(n, data)) for n in grid)
    laplacian = down[:, None] + across[: grid[1] // 2 + 1] + 1e-3
    blur = transfer(kernel, grid)
    gain, padded = power(blur), bridged(data, grid)
    smoother = gain / (gain + 0.03 * laplacian)
    for _ in range(3):
        padded = padded.lerp(torch.fft.irfft2(torch.fft.rfft2(padded) * smoother, grid), 1.8)
        padded[..., :height, :width] = data
    matched = torch.fft.rfft2(padded) * blur.conj()
    return [
        torch.fft.irfft2(matched * (gain + weight * laplacian).reciprocal(), grid)[..., :height, :width]
        for weight in SMOOTHINGS
    ]


def stored_weights(path: str | Path) -> dict[str, Tensor]:
    with np.load(path, allow_pickle=False) as stored:
        return {name: torch.from_numpy(stored[name]).float() for name in stored}


@cache
def trained_network(device: torch.device) -> KernelNetwork:
    with torch.inference_mode(False), torch.device("meta"):
        network = KernelNetwork()
    with torch.inference_mode(False):
        weights = {name: value.to(device) for name, value in stored_weights(WEIGHTS).items()}
        network.load_state_dict(weights, assign=True)
        return network.to(memory_format=torch.channels_last).requires_grad_(False).eval()  # type: ignore[call-overload]


class _Residual(nn.Module):
    def __init__(self, channels: int, second_side: int = 3, dilation: int = 1) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=dilation, dilation=dilation)
        self.second = _faint(nn.Conv2d(channels, channels, second_side, padding=second_side // 2))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(leaky_relu_(self.first(x), LEAK)).add_(x)


def _cleaner() -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(4, 16, 3, padding=1),
        _bend(),
        nn.Conv2d(16, 16, 3, padding=2, dilation=2),
        nn.Sequential(_bend(), _Residual(16, 3, 3), _Residual(16)),
        _faint(nn.Conv2d(16, 1, 3, padding=1)),
    )


def _bend() -> nn.Module:
    return nn.LeakyReLU(LEAK, inplace=True)


def _faint(layer: nn.Conv2d) -> nn.Conv2d:
    """A last layer, started near zero."""
    for parameter in layer.parameters():
        parameter.data *= 0.1
    return layer


def _grid(picture: Tensor, kernel: Tensor) -> tuple[int, int]:
    height, width = (fast_size(n + k - 1) for n, k in zip(picture.shape[2:], kernel.shape[2:], strict=True))
    return height, width


def _indices(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)


def _window(picture: Tensor) -> Tensor:
    """It fades out the picture's rim, where the restoration lacks data."""
    ramps = [_indices(n, picture) for n in picture.shape[2:]]
    down, across = ((torch.minimum(ramp, len(ramp) - 2 - ramp) / 6).clamp(0, 1) for ramp in ramps)
    return down[:, None] * across
