"""What a kernel implies about the sharp scene, and how the kernel should change.

The model is `b = k * g * x + noise`. The gradients of `x` are sparse: a mixture of Gaussians of many widths.
`g` is the slight softness that every sharp picture has. Expectation propagation averages over `x`, where
picking the best `x` would always favour "no blur". It alternates a Wiener filter with a pixelwise denoiser of
gradients, and each tells the other only what it adds: a mean for each pixel and one variance for all.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from .canvas import Canvas, gradient, gradient_adjoint, power, squared_length
from .quadratic import Quadratic
from .whittle import grain_power

SOFTNESS = 0.65
"""The deviation of `g` in pixels. It errs on the soft side, as a wide kernel harms more than a thin one."""
LEAST_NOISE = 0.03
"""It stands for the errors of the model, such as a blur that is not quite uniform."""
WIDTHS = (0.003, 30.0, 12)
"""The mixture's least and greatest standard deviation, for a picture with a spread of 1, and their number."""
FIRST_VARIANCE = 0.15**2
DAMPING = 0.7
OVERSHOOT = 1.9
"""Missing pixels move this many times as far as the prediction asks, which settles them sooner."""
TABLE_STEP, TABLE_LENGTH = 1 / 128, 768
"""The denoiser is looked up by the gradient's length."""


class Scene:
    """The scene behind a canvas, under a kernel that may change between iterations."""

    def __init__(self, canvas: Canvas, kernel: Tensor, grain: Tensor) -> None:
        """`grain` comes from the spectrum's fit."""
        down, across = canvas.frequencies
        noise = canvas.noise**2 + grain_power(grain, torch.hypot(down, across))
        self.canvas, self.noise_variance = canvas, noise.clamp_min(LEAST_NOISE**2)
        self.absent_noise = self.noise_variance - noise
        self.softness = (-2 * (math.pi * SOFTNESS) ** 2 * (down.square() + across.square())).exp()
        self.data, self.spectrum = canvas.start, torch.fft.rfft2(canvas.start)
        self.slopes = self.data.new_zeros((2, *self.data.shape))
        """What the denoiser says of the gradients. `pull` is their divergence's spectrum."""
        self.pull, self.precision = torch.zeros_like(self.spectrum), 1 / FIRST_VARIANCE
        self.damping = 1.0
        self.trend = self.data.new_zeros(8)
        self.set_kernel(kernel)

    def set_kernel(self, kernel: Tensor) -> None:
        self.kernel, self.blur = kernel, self.canvas.transfer(kernel) * self.softness
        self.gain, self.matched = power(self.blur), self.blur.conj() * self.noise_variance.reciprocal()

    def advance(self, iterations: int) -> "Scene":
        for _ in range(iterations):
            prediction, heard, variance = self._filter()
            self.data = self.canvas.completed(torch.lerp(self.data, prediction, OVERSHOOT))
            self.spectrum = torch.fft.rfft2(self.data)
            self._denoise(heard, variance)
        return self

    def kernel_model(self) -> Quadratic:
        """Fisher's model of the picture's cost as the kernel changes, given what the denoiser says."""
        canvas = self.canvas
        count = float(canvas.known.sum().clamp_min(1))
        expected = self.pull * canvas.laplacian.reciprocal()
        error = self.spectrum - self.blur * expected
        error[:, 0, 0] = expected[:, 0, 0] = 0
        # Noise that is assumed but absent would look like detail that the kernel has removed.
        error_power = power(error).sum(0) / count + self.absent_noise
        variance = 1 / (self.precision * canvas.laplacian)
        variance = variance * self._fit_trend(self.gain * variance, error_power).exp()
        variance[0, 0] = 0
        weight = 1 / (self.noise_variance + self.gain * variance)
        share = variance * weight
        slope = (
            self.blur * (count * share * (1 - error_power * weight))
            - (expected.conj() * error).sum(0) * weight
        )
        curvature = power(expected).sum(0) * weight + 2 * count * self.gain * share.square()
        curvature[0, 0] = curvature[0, 1]
        return Quadratic.from_spectra(
            canvas, self.kernel, slope * self.softness, curvature * self.softness.square()
        )

    def _filter(self) -> tuple[Tensor, Tensor, float]:
        """The predicted data, what the data says of the gradients, and its variance."""
        canvas = self.canvas
        stiffness = torch.add(self.gain / self.noise_variance, canvas.laplacian, alpha=self.precision)
        x = torch.add(self.matched * self.spectrum, self.pull, alpha=self.precision) * stiffness.reciprocal()
        variance = float((canvas.laplacian / stiffness * canvas.weights).sum()) / 2
        echo = self.precision * variance
        heard = torch.lerp(self.slopes, gradient(canvas.image(x)), 1 / (1 - echo))
        return canvas.image(self.blur * x), heard, variance / (1 - echo)

    def _denoise(self, heard: Tensor, variance: float) -> None:
        logits, shrinks, lengths = _mixture(variance, heard)
        chances = logits.softmax(1)
        shrink = chances @ shrinks
        doubt = variance * shrink + (chances @ shrinks.square() - shrink.square()) * lengths.square() / 2
        places = _table_places(heard)
        left = float(doubt.index_select(0, places).mean())
        echo = min(left / variance, 0.9)
        slopes = heard * ((shrink - echo) / (1 - echo)).index_select(0, places).view_as(self.data)
        added = self.damping * (1 - echo) / left
        self.precision = added + (1 - self.damping) * self.precision
        self.slopes.lerp_(slopes, added / self.precision)
        self.pull, self.damping = torch.fft.rfft2(gradient_adjoint(self.slopes)), DAMPING

    def _fit_trend(self, modelled: Tensor, observed: Tensor) -> Tensor:
        """The logarithm of a smooth factor on the `modelled` power that fits the `observed` one.

        Shading and long edges make a scene's spectrum differ from the model's. Without this factor the
        kernel would take up the difference, as a haze.
        """
        basis, modelled, observed = self._trend_basis, modelled.flatten(), observed.flatten()
        ridge = 5 * torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
        for _ in range(2):
            signal = modelled * (self.trend @ basis).exp()
            total = signal + self.noise_variance.flatten()
            slopes = basis * (signal / total)
            force = slopes @ (observed / total - 1).clamp_max(8) - ridge @ self.trend
            self.trend += torch.linalg.solve(slopes @ slopes.T + ridge, force).clamp(-1, 1)
        return (self.trend @ basis).view_as(self.gain)

    @cached_property
    def _trend_basis(self) -> Tensor:
        laplacian, angle = self.canvas.laplacian, torch.atan2(*self.canvas.frequencies)
        radius = (laplacian + 0.01).log() / 2
        waves = [wave(n * angle) for n in (2, 4) for wave in (torch.cos, torch.sin)]
        return torch.stack([torch.ones_like(radius), radius, radius.square(), laplacian / 4, *waves]).flatten(
            1
        )


def _table_places(z: Tensor) -> Tensor:
    return squared_length(z).sqrt_().div_(TABLE_STEP).clamp_max_(TABLE_LENGTH - 1).int().flatten()


def _mixture(variance: float, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For gradients seen with this variance: the log density of each length and component, how much each
    component shrinks them, and the lengths."""
    least, most, count = WIDTHS
    widths = torch.logspace(math.log10(least), math.log10(most), count, dtype=like.dtype, device=like.device)
    lengths = (torch.arange(TABLE_LENGTH, dtype=like.dtype, device=like.device) + 0.5) * TABLE_STEP
    totals = widths.square() + variance
    # Weights in proportion to the widths make the prior the same at every contrast.
    logits = widths.log() - totals.log() - lengths[:, None].square() / (2 * totals)
    return logits, widths.square() / totals, lengths
