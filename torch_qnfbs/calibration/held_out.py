"""The weight of Good's roughness, by held-out noise on a few windows of the data.

With a second draw `e` of the noise, `b + e / 2` and `b - 2 e` have uncorrelated noise. The first is restored
with ever smaller weights, for as long as the blurred result comes closer to the second.

`scripts/benchmark.py counts scenes --first-seed 1` shows the simulations on which the constants were chosen.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.options import Model
from ..core.tensor_tuples import per_sample, sample_mean
from ..formulations.building import CheckedData, observe, read_data
from ..formulations.formulation import Tuning
from ..formulations.observation import Observation
from ..functions.poisson import Divergence
from ..fused.steppers import fast_transform, start_stepper
from ..operators import Blur
from ..operators.fourier import Fourier
from ..operators.padding import crop
from ..regularizers.fisher import POWER, core_width, light_and_detail
from .cells import cut_cells
from .even_sky import DEPTH
from .noise_draw import Noise, draw_noise
from .windows import busiest_windows, take, typical_windows

SIDES = {2: (128, 128), 3: (24, 40, 40)}
WINDOWS = 4
LOWEST, FIRST, HIGHEST = 2.0**-14, 0.15, 16.0
"""Rungs are values of mu over the detail of pure noise. The search starts at `FIRST` or above."""
USUAL_WIDTH = 1.2
"""In pixels. Under a wider core it starts higher, as the weight that smooths as much grows with the width."""
FACTOR, PARTS = 4.0, 32
"""From one rung to the next, and the steps between them that mu can take."""
FIRST_STEPS, STEPS = 14, 10
AHEAD = 2
"""How many lower rungs each is compared with. In haze, most cells can lose by one rung and gain by two."""
CAUTION = 6.0
"""In place of the 2 in `b - 2 e`. The plain score is flat below its best weight, where the image is not."""
CELL, SAY = 8, 2.0
"""A cell of this side moves the score by at most this many variances, so that no bright source decides."""
CLEAR = 2.0
"""In standard errors: a gain that earns a whole rung. No gain earns half, so that mu never jumps."""
NOISE_GAIN, NOISE_GAIN_WITHOUT_SKY = 0.6, 2.5
"""The largest factor on an even field's noise that a weight may have."""
SKY_SHARE = 0.05
"""The share of the cells from which a picture has empty sky."""
USUAL = 0.1
"""The rung that is taken without a search."""


def held_out_weight(observation: Observation, noise_level: Tensor | None, fused: bool) -> Tensor | None:
    """One mu for each sample, in the problem's units. `None` without a blur, or without reading values."""
    operator, data = observation.operator, observation.fidelity.data
    if operator.convolution is None or operator.sampled or data.ndim - 2 not in SIDES or not readable(data):
        return None
    levels = [None] * len(data) if noise_level is None else noise_level.expand(len(data))
    return data.new_tensor([_windows(observation, i, level).search(fused) for i, level in enumerate(levels)])


def usual_weight(observation: Observation, noise_level: Tensor) -> Tensor:
    """The mu that suits most pictures with this much white noise, in the problem's units."""
    guess, kernel = observation.guess, observation.setting(observation.guess).kernel
    # A chirp stands in for white noise, as no generator can be seeded in a captured graph.
    index = torch.arange(guess[0].numel(), device=guess.device).view(1, *guess.shape[1:])
    signs = index.square() % 8191 % 2 * 2 - 1
    field = per_sample(sample_mean(guess.abs()), guess) + per_sample(noise_level, guess) * signs
    return USUAL * sample_mean(light_and_detail(field, kernel)[1])


@dataclass(frozen=True)
class _Windows:
    """Windows of one sample as a batch with one channel, in the units of its problem."""

    data: CheckedData
    """Its `b` is NaN where nothing was measured."""
    kernel: Tensor
    floor: Tensor
    floor_level: Tensor
    """The floor's mean above the caller's zero. `floor` counts from the sky."""
    noise: Noise

    def search(self, fused: bool) -> float:
        if not self.noise.variance.any():
            return LOWEST  # with none, the light behind clipped pixels would have no one minimum
        ladder, measurement = self._ladder(), self.data.measurement
        noisier = measurement._replace(data=measurement.data + self.noise.draw / 2)
        observation = observe(replace(self.data, measurement=noisier))
        floor = self.floor / observation.units.image
        problem = replace(observation, floor=floor).problem(ladder[0])
        blur = problem.operator.maps(fast_transform(problem.guess) if fused else Fourier).forward
        stepper = start_stepper(problem, "auto", "auto", fused)
        # A cell counts less the more detail it has, as the prior already smooths less there.
        detail = _cell_sums(problem.seen(light_and_detail(problem.guess - floor, self.kernel)[1]))
        votes = 1 / (1 + detail / detail.median())
        errors: list[Tensor] = []
        rungs, share = 0.0, 1.0
        for rung in range(len(ladder) - 1):
            for mu in ladder[len(errors) : rung + 1 + AHEAD]:
                stepper.advance(STEPS if errors else FIRST_STEPS, Tuning(mu / ladder[0]))
                errors.append(self._errors(blur(stepper.image()) * problem.fidelity.unit))
            gains = (votes * (errors[rung] - later).clamp(-SAY, SAY) for later in errors[rung + 1 :])
            best = max(float(one.sum() / (CLEAR * one.norm() + 1e-30)) for one in gains)
            share *= min(max(1 + best, 0), 2) / 2
            rungs += share
            if share <= 0.5:
                break
        # Rounded, so that the order of a sum, which changes with the threads, leaves no trace.
        return ladder[0] / FACTOR ** (round(PARTS * rungs) / PARTS)

    def _errors(self, prediction: Tensor) -> Tensor:
        """Each cell's squared error on the held-out data, in variances of the noise.

        The frequencies that the blur passes best count less. Any weight fits them, given enough steps.
        """
        noise, power = self.noise, self._gains.square()
        held_out = self.data.b - CAUTION * noise.draw - self.data.model.background
        deviation = (noise.variance + 0.1 * noise.variance.mean()).sqrt()
        errors = ((prediction - held_out) / deviation).nan_to_num(0)
        emphasis = 1 / (power + 2 * per_sample(self._fourier.mean(power), power))
        emphasis = (emphasis / per_sample(self._fourier.mean(emphasis), power)).sqrt()
        errors = self._fourier.inverse(self._fourier.forward(errors) * emphasis, errors.shape[2:])
        return _cell_sums(errors.square())

    def _ladder(self) -> list[float]:
        """The weights to try, from the largest down."""
        noise, model, fourier = self.noise, self.data.model, self._fourier
        deviation = noise.variance[noise.variance > 0].median().sqrt()
        sky = model.background + self.floor
        light = (self.data.b - sky).nanmedian().clamp_min(deviation)
        detail = float(light_and_detail(light + deviation * noise.even, self.kernel)[1].mean())
        # A stated background lifts the floor, which gives noise more detail. That must not raise the weight.
        unstated = (light + sky.mean() - self.floor_level).minimum(DEPTH * deviation)
        detail *= float(light / unstated.maximum(light)) ** POWER
        # On an even field the restoration is a linear filter.
        assert model.spacing is not None
        roughness = fourier.laplacian([h / min(model.spacing) for h in model.spacing]) / light
        roughness = roughness * (light + sky.mean() if model.noise == "poisson" else 1)
        power = fourier.forward(noise.even).abs().square()

        def noise_gain(rung: float) -> float:
            response = self._gains / (self._gains.square() + roughness * rung / (1 + rung) + 1e-12)
            return math.sqrt(fourier.mean(power * response.square()).sum() / fourier.mean(power).sum())

        is_empty = cut_cells(self.data.b - model.background, CELL).nanmean(-1) < deviation
        most = NOISE_GAIN if is_empty.float().mean() > SKY_SHARE else NOISE_GAIN_WITHOUT_SKY
        rung = HIGHEST
        while rung > LOWEST and noise_gain(rung / 2**0.5) <= most:
            rung /= 2**0.5
        first = min(FIRST * max(float(core_width(self.kernel, -1).max()) / USUAL_WIDTH, 1) ** 4, HIGHEST)
        count = max(math.ceil(math.log(first / rung, FACTOR)), 0)
        return [detail * rung * FACTOR**i for i in range(count, -1, -1)]

    @cached_property
    def _fourier(self) -> Fourier:
        return Fourier(self.data.b.shape[2:], self.data.b)

    @cached_property
    def _gains(self) -> Tensor:
        return self._fourier.transfer(self.kernel, [0] * (self.kernel.ndim - 2)).abs()


def _cell_sums(values: Tensor) -> Tensor:
    for axis, length in enumerate(values.shape[2:], 2):
        values = values.unfold(axis, min(CELL, length), min(CELL, length)).sum(-1)
    return values


def _windows(observation: Observation, index: int, noise_level: Tensor | None) -> _Windows:
    """The busiest windows of one sample and some typical ones. Each channel is a picture of its own."""
    fit, convolution = observation.fidelity, observation.operator.convolution
    assert convolution is not None
    counts = isinstance(fit, Divergence)
    b = (fit.data if counts else fit.signal())[index].detach()
    b = b.where(fit.weighted(torch.ones_like(fit.data))[index] > 0, math.nan)
    size, count = b.shape[1:], max(WINDOWS // (2 * len(b)), 1)
    sides = [n if n < 1.5 * side else side for n, side in zip(size, SIDES[len(size)], strict=True)]
    picked = (pick(partial(take, b), size, sides, count) for pick in (busiest_windows, typical_windows))
    busiest, typical = ([window.region for window in windows] for windows in picked)
    regions = busiest + [region for region in typical if region not in busiest]

    has_data = torch.cat([take(b, region) for region in regions]).isfinite().flatten(1).any(1)

    def cut(values: Tensor | float) -> Tensor:
        whole = torch.as_tensor(values, dtype=b.dtype, device=b.device).expand(fit.data.shape)[index]
        return torch.cat([take(whole, region) for region in regions])[has_data, None]

    kernel = convolution.kernel.detach().expand(*fit.data.shape[:2], *convolution.taps)[index, :, None]
    taps = [min(k, n + 1 - n % 2) for k, n in zip(convolution.taps, sides, strict=True)]
    kernel = crop(kernel, taps, [k // 2 - n // 2 for k, n in zip(convolution.taps, taps, strict=True)])
    kernel = torch.cat([kernel] * len(regions))[has_data]
    model = Model(
        noise="poisson" if counts else "gaussian",
        regularizer=observation.prior,
        background=cut(fit.background) if isinstance(fit, Divergence) else 0.0,
        weights=None if fit.weights is None else cut(fit.weights),
        spacing=observation.spacing,
    )
    b = cut(b)
    floor = per_sample(cut(0.0 if observation.floor is None else observation.floor).flatten(1)[:, 0], b)
    noise = Noise(*(part[:, None] for part in draw_noise(b[:, 0], kernel[:, 0], noise_level)))
    units = observation.units
    level = (floor + cut(0.0 if units.offset is None else units.offset / units.image)).mean()
    data = read_data(b, Blur.unchecked(kernel, "valid"), model, cropped=True)
    return _Windows(data, kernel, floor, level, noise)
