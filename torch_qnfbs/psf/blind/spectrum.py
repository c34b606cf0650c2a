"""How well a kernel explains the picture's power spectrum.

The model is `|K|^2 * scene + noise`, where the scene's spectrum is smooth: a power law that may vary with the
direction and fall off a little. A kernel gains where the picture has the same dips as it does, and loses
heavily where it would have removed detail that the picture has.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ...operators.fourier import Fourier, fast_size
from .canvas import Canvas, gradient, power, transfer

LEAST_NOISE = 0.01
"""Cleaner pictures count as if they had this much noise, which hides rounding and the marks of JPEG."""
TAIL = 6.0
"""The degrees of freedom of the likelihood's tail. Stripes make peaks that no kernel should be paid for."""
USUAL = (0.0, -0.3, 0.5)
"""The scene's level, the power of the frequency, and the variance of its softness in pixels times 4."""
FIRMNESS = (1e-6, 0.01, 0.005)
SCORING_STEPS = 5
RINGS = 160
SIZE_RATIO = 1.015
"""Between the sizes of round kernels that are tried."""


class Spectrum:
    """The power of a canvas's gradients, seen through a window."""

    def __init__(self, canvas: Canvas) -> None:
        height, width = canvas.size
        self.grid = fast_size(height), fast_size(width)
        window = _taper(height, canvas.start)[:, None] * _taper(width, canvas.start)
        window = window / window.norm()
        spectra = torch.fft.rfft2(gradient(canvas.start)[..., :height, :width] * window, self.grid)
        fourier = Fourier(self.grid, window)
        laplacian = fourier.laplacian((1.0, 1.0)).clamp_min(1e-6)
        variance = max(canvas.noise, LEAST_NOISE) ** 2
        self.power = power(spectra).sum(0).mean(0) + (variance - canvas.noise**2) * laplacian
        self.noise = variance * laplacian
        self.overlap = torch.fft.irfft2(power(torch.fft.rfft2(window, self.grid)), self.grid)
        """The window's autocorrelation."""
        down, across = (k / n for k, n in zip(fourier.frequencies(), self.grid, strict=True))
        down = down - down.round()
        self.radius, angle = torch.hypot(down, across).to(window), torch.atan2(down, across).to(window)
        self.weights = fourier.weights() * (self.radius > 2 / min(height, width))
        waves = [wave(n * angle) for n in (2, 4) for wave in (torch.cos, torch.sin)]
        self.basis = torch.stack([*_radial_basis(self.radius), *waves]).flatten(1)

    def gain(self, kernel: Tensor) -> Tensor:
        """`|K|^2` as the window shows it, with its narrow zeros filled in."""
        lags = torch.fft.irfft2(power(transfer(kernel.to(self.power), self.grid)), self.grid)
        return torch.fft.rfft2(lags * self.overlap).real.clamp_min(1e-7)

    def fit(self, kernel: Tensor) -> tuple[float, Tensor]:
        """The least cost of a kernel for each pixel, and the scene's spectrum that goes with it."""
        observed, noise, weights = (x.flatten() for x in (self.power, self.noise, self.weights))
        cost, scene = _fit(self.gain(kernel).view(1, -1), self.basis, observed, noise, weights)
        return float(cost), scene.view_as(self.power)

    def cost(self, kernel: Tensor) -> float:
        return self.fit(kernel)[0]

    def cost_for(self, scene: Tensor, kernel: Tensor) -> float:
        """A quicker cost, for a scene that is held fixed."""
        return float((_surprise(self.power, self.gain(kernel) * scene + self.noise) * self.weights).sum())

    def round_sizes(
        self, gain: Callable[[Tensor], Tensor], least: float, most: float, count: int
    ) -> list[float]:
        """The best sizes of a round kernel whose `gain` depends on its size times the frequency."""
        ring = (self.radius * 2 * RINGS).round().long().flatten().cpu()
        weights = self.weights.flatten().cpu()
        totals = ring.bincount(weights)
        used = totals > 0
        radius, observed, noise = (
            (ring.bincount(x.flatten().cpu() * weights) / totals)[used]
            for x in (self.radius, self.power, self.noise)
        )
        steps = torch.arange(max(math.log(most / least, SIZE_RATIO), 1), dtype=torch.float32)
        sizes = least * SIZE_RATIO**steps
        gains = gain(2 * math.pi * sizes[:, None] * radius).clamp_min(1e-7)
        # Large kernels show only in the inner rings, which have few members.
        costs, _ = _fit(
            gains, torch.stack(_radial_basis(radius)), observed, noise, (totals[used] / RINGS).sqrt()
        )
        return [float(sizes[i]) for i in _lowest_dips(costs[None], count)]

    def echoes(self, longest: int, count: int) -> list[tuple[float, float]]:
        """The cepstrum's deepest dips, as offsets right and up. Steady motion leaves one at its length."""
        reach = min(longest, *(n // 2 - 1 for n in self.grid))
        cepstrum = torch.fft.irfft2((self.power + self.noise).log(), self.grid).roll((reach, reach), (0, 1))
        cepstrum = cepstrum[: 2 * reach + 1, : 2 * reach + 1].cpu()
        cepstrum = (cepstrum + 2 * avg_pool2d(cepstrum[None], 3, 1, 1)[0])[: reach + 1]
        lags = torch.arange(-reach, reach + 1, dtype=torch.float32)
        distance = torch.hypot(lags[: reach + 1, None], lags)
        depth = cepstrum * distance**0.3 * ((distance >= 3) & (distance <= longest))
        places = (divmod(i, len(lags)) for i in _lowest_dips(depth, count))
        return [(float(column - reach), float(reach - row)) for row, column in places]


def _radial_basis(radius: Tensor) -> list[Tensor]:
    return [torch.ones_like(radius), (radius / 0.05 + 0.05).log(), -10 * radius.square()]


def _surprise(observed: Tensor, model: Tensor) -> Tensor:
    """Whittle's `-log p`, with a heavier tail."""
    return (model.log() + (TAIL + 1) * (observed / (TAIL * model)).log1p()) / 2


def _fit(
    gains: Tensor, basis: Tensor, observed: Tensor, noise: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit the scene's logarithm in `basis` by Fisher scoring, for each row of `gains`."""
    extra = len(basis) - len(USUAL)
    usual = basis.new_tensor([*USUAL, *[0.0] * extra])
    # The priors weigh against the frequencies that stand above the noise, however few those are.
    clear = weights * (1 - 2 * noise / (observed + noise)).clamp_min(0).square() + 1e-12
    firmness = basis.new_tensor([*FIRMNESS, *[0.01] * extra]) * clear.sum()
    numbers = usual.repeat(len(gains), 1)
    first = clear * gains
    numbers[:, 0] = (first * (((observed + 1e-12) / gains).log() - usual @ basis)).sum(1) / first.sum(1)
    for _ in range(SCORING_STEPS):
        signal = gains * (numbers @ basis).exp()
        model = signal + noise
        share = signal / model
        excess = (TAIL + 1) * observed / (TAIL * model + observed) - 1
        force = (weights * share * excess) @ basis.T - 2 * firmness * (numbers - usual)
        matrix = (basis * (weights * share.square())[:, None]) @ basis.T + 2 * firmness.diag()
        step = torch.linalg.solve(matrix, force)
        numbers = numbers + step / (step.abs().amax(1, keepdim=True) / 2).clamp_min(1)
    scene = (numbers @ basis).exp()
    return _surprise(observed, gains * scene + noise) @ weights + (
        numbers - usual
    ).square() @ firmness / 2, scene


def _lowest_dips(costs: Tensor, count: int) -> list[int]:
    """The flat indices of the lowest local minima of a 2-D table."""
    dips = (-max_pool2d(-costs[None], 5, 1, 2)[0] == costs).flatten().nonzero()[:, 0]
    return dips[costs.flatten()[dips].argsort(stable=True)[:count]].tolist()


def _taper(length: int, like: Tensor) -> Tensor:
    """1 in the middle half, and falling to 0 at the ends."""
    place = (torch.arange(length, dtype=like.dtype, device=like.device) + 0.5) / length
    return (2 * math.pi * torch.minimum(place, 1 - place).clamp_max(0.25)).sin().square()
