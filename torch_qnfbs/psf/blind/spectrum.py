"""How well a kernel explains the picture's power spectrum.

A kernel gains where the picture has the same dips as it does, and loses heavily where it would have removed
detail that the picture has.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...operators.fourier import Fourier, fast_size, taper
from .canvas import Canvas, gradient, power, transfer
from .holes import away_from_holes, box_mean
from .taps import stacked
from .whittle import Fit, Powers

LEAST_NOISE = 0.01
"""Cleaner pictures count as if they had this much noise, which hides rounding and the marks of JPEG."""
DIP_FILL = 0.04
"""The share of the power around it that fills a kernel's zero, as no real blur is quite uniform."""
PEAK = 30.0
"""A peak has this many times the power of the frequencies around it."""
MOST_RINGS = 256
SIZE_RATIO = 1.015
"""Between the sizes of round kernels that are tried."""


class Spectrum:
    """The power of a canvas's gradients, seen through a window that also fades out its holes."""

    def __init__(self, canvas: Canvas) -> None:
        height, width = canvas.size
        self.grid = fast_size(height), fast_size(width)
        window = taper(height, canvas.start)[:, None] * taper(width, canvas.start)
        view = window * away_from_holes(canvas.known[:, :height, :width])
        spectra = torch.fft.rfft2(gradient(canvas.start)[..., :height, :width] * view, self.grid)
        fourier = Fourier(self.grid, window)
        laplacian = fourier.laplacian((1.0, 1.0)).clamp_min(1e-6)
        white = max(canvas.noise, LEAST_NOISE) ** 2
        self.power = power(spectra).sum((0, 1)) / view.square().sum().clamp_min(1)
        self.power += (white - canvas.noise**2) * laplacian
        self.white = white * laplacian

        down, across = (torch.fft.fftfreq(n, dtype=window.dtype, device=window.device) for n in self.grid)
        near = (-((down[:, None] * self.grid[0]).square() + (across * self.grid[1]).square()) / 8).exp()
        overlap = torch.fft.irfft2(power(torch.fft.rfft2(window / window.norm(), self.grid)), self.grid)
        self.lag_window = torch.lerp(overlap, near, DIP_FILL)

        down, across = down[:, None], across[: self.grid[1] // 2 + 1].abs()
        radius, angle = torch.hypot(down, across).flatten(), torch.atan2(down, across).flatten()
        weights = fourier.weights().expand_as(laplacian).flatten() * (radius > 2 / min(height, width))
        waves = [wave(n * angle) for n in (2, 4) for wave in (torch.cos, torch.sin)]
        self.powers = Powers(self.power.flatten(), laplacian.flatten(), weights, radius, waves, white)

    def gains(self, kernels: list[Tensor]) -> Tensor:
        """For each kernel, a row of `|K|^2` as the window shows it, with its narrow zeros filled in."""
        lags = torch.fft.irfft2(power(transfer(stacked(kernels).to(self.power), self.grid)), self.grid)
        return torch.fft.rfft2(lags * self.lag_window).real.clamp_min(1e-7).flatten(1)

    def fits(self, kernels: list[Tensor]) -> list[Fit]:
        return [Fit(*parts) for parts in zip(*self.powers.fit(self.gains(kernels)), strict=True)]

    def best(self, kernels: list[Tensor], like: Fit) -> int:
        """The index of the best kernel, with the scene and the noise of another's fit, which is quick."""
        return int(self.powers.cost(self.gains(kernels) * like.scene + like.noise).argmin())

    def peak_share(self) -> float:
        """The share of the detail that lies in narrow peaks, as that of a repeating pattern does."""
        detail = (self.power - 2 * self.white).clamp_min(0) * self.powers.weights.view_as(self.power)
        around = box_mean((self.power + 1e-12).log()[None], 13)[0].exp()
        return float((detail * (self.power > PEAK * around)).sum() / detail.sum().clamp_min(1e-20))

    def round_size(self, gain: Callable[[Tensor], Tensor], least: float, most: float) -> float:
        """The best size of a round kernel whose `gain` depends on its size times the angular frequency."""
        powers, rings = self.powers, min(min(self.grid) // 2, MOST_RINGS)
        ring, weights = (powers.radius * 2 * rings).round().long().cpu(), powers.weights.cpu()
        totals = ring.bincount(weights)
        observed, laplacian, radius = (
            (ring.bincount(x.cpu() * weights) / totals)[totals > 0]
            for x in (powers.observed, powers.laplacian, powers.radius)
        )
        # Large kernels show only in the inner rings, which have few members.
        means = Powers(observed, laplacian, (totals[totals > 0] / rings).sqrt(), radius, [], powers.white)
        steps = torch.arange(max(math.log(most / least, SIZE_RATIO), 1), dtype=radius.dtype)
        sizes = min(least, most) * SIZE_RATIO**steps
        costs = means.fit(gain(2 * math.pi * sizes[:, None] * radius).clamp_min(1e-7)).cost
        return float(sizes[costs.argmin()])
