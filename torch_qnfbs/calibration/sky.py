"""The level and the noise of the sky, measured on the frame itself, so that the noise needs no model."""

import math

import torch
from torch import Tensor

from ..formulations.building import CheckedData
from ..operators.padding import embed
from ..regularizers.clean import FWHM, SCALES, THRESHOLD, Core, Filters, Sky
from .automatic import Weight
from .measures import Measures

ROUNDING = 1e-7
"""The least noise, as a share of the largest value. It is single precision; an FFT has ten times more."""
CLIPPINGS = 3
"""How often what stands three sigma above the empty sky is taken out of it."""
FEWEST = 30
"""The fewest pixels that give a variance."""


def measure_for_clean(data: CheckedData, windows: int, weight: Weight) -> Measures:
    """For one sample, which may be several windows, one below the other."""
    assert data.convolution is not None
    b, weights = data.light_and_weights()
    if (clipped := data.measurement.clipped) is not None:
        weights = weights * ~clipped
    if isinstance(read_noise := data.model.read_noise, Tensor):
        read_noise = read_noise.to(b)
        weights = weights * (read_noise <= 2 * read_noise.median())
    b, weights = (x[0].unflatten(1, (windows, 1, -1)) for x in (b, weights))
    kernels = data.convolution.kernel[0].expand(len(b), *data.convolution.taps)
    skies = list(map(measure_sky, b, weights, kernels))
    if weight.noise_level is not None:
        noise = float(weight.noise_level)
        if not 0 <= noise < math.inf:
            raise ValueError("noise_level must be finite and not negative")
        skies = [sky._replace(pixel_noise=noise, source_noise=noise) if noise else sky for sky in skies]
    targets = [Core.of(kernel).target_sigma(data.model.target_fwhm)[-1] for kernel in kernels]
    return Measures(
        mu=THRESHOLD * weight.smoothing if weight.is_automatic else weight.number,
        # Rounded, so that the order of a sum, which changes with the threads, leaves no trace.
        sky=tuple(
            Sky(_rounded(sky.level, sky.pixel_noise), *(_rounded(v, v) for v in sky[1:])) for sky in skies
        ),
        target_fwhm=tuple(round(FWHM * sigma, 3) for sigma in targets),
    )


@torch.no_grad()
def measure_sky(b: Tensor, weights: Tensor, kernel: Tensor) -> Sky:
    """For windows `(count, 1, *size)` of one channel. `weights` is zero where `b` was not measured."""
    seen = weights > 0
    if not seen.any():
        return Sky(0.0, 1.0, 1.0, 0.0)
    middle, unit, typical = (
        float(b[seen].median()),
        float(b.abs().max()) or 1.0,
        float(weights[seen].median()),
    )
    filters = Filters(kernel, b.shape[2:])
    y, w = (embed(x, filters.grid) for x in (torch.where(seen, (b - middle) / unit, 0), weights / typical))
    psf, glow = (
        filters.fourier.inverse(h, filters.grid) for h in (filters.psf, filters.component(SCALES[-1]))
    )
    # Taking off the local mean takes a known share of white noise with it.
    kept = max(float((psf - filters.convolve(glow, filters.psf)).norm() / psf.norm()), 0.1)

    def scatter(w: Tensor, chosen: Tensor, mean: Tensor) -> float:
        """The noise of the response to a star, over that which white noise of strength 1 would give."""
        response = filters.convolve(w * (y - mean), filters.psf.conj())
        return _deviation((response / filters.response_variance(filters.psf, w).sqrt())[chosen]) / kept

    # Empty sky is the darker half of the frame, and all that is level with it.
    wide, seen = filters.local_mean(y, w, SCALES[-1]), w > 0
    levels, glow_norm = wide[seen], float(glow.norm())
    median = float(levels.median())
    empty = seen & (wide <= median + 3 * glow_norm * scatter(w, seen & (wide <= median), wide))
    near, detail = filters.local_mean(y, w, 1.0), _finest_detail(y, w)
    for _ in range(CLIPPINGS):
        excess = near - filters.local_mean(y, w * empty, SCALES[-1])
        empty = empty & (excess <= excess[empty].median() + 3 * _deviation(excess[empty]))
    mean = filters.local_mean(y, w * empty, SCALES[-1])
    pixel_noise, detail_noise = (max(_deviation(x[empty]), ROUNDING) for x in ((y - mean) * w.sqrt(), detail))
    # One standard error more, since a small frame has few independent responses.
    error = 1 / math.sqrt(1 + int(empty.sum()) * float(psf.square().sum()))
    source_noise = max(scatter(w * empty, empty, mean) * (1 + error), pixel_noise, 10 * ROUNDING)

    light = near - mean[empty].median()
    photon = _variance_slope(detail, light / source_noise, detail_noise) / source_noise
    # A sky without photons has no measurable noise, but one stray photon is no star.
    pixel_noise, source_noise = (max(noise, photon / 2) for noise in (pixel_noise, source_noise))
    # The sources' noise is correlated like the sky's, unless one photon would then outweigh that.
    gain = max(photon, min(photon * (source_noise / detail_noise) ** 2, source_noise / 2))
    # The darkest 2% of a flat sky lie two standard deviations below it.
    level = min(float(levels.kthvalue(1 + len(levels) // 50).values) + 2 * glow_norm * source_noise, median)
    noise_unit = unit * math.sqrt(typical)
    return Sky(
        middle + level * unit, pixel_noise * noise_unit, source_noise * noise_unit, gain * unit * typical
    )


def _variance_slope(detail: Tensor, light: Tensor, sky_noise: float) -> float:
    """The growth of the variance with light above 1. Structure adds to it, so the least slope counts."""
    lit = (light >= 1) & (detail.abs() > 0)
    squares, light, slopes = detail[lit].square(), light[lit], []
    levels = light.log().floor()
    for level in levels.unique().tolist():
        chosen = levels == level
        if (count := int(chosen.sum())) >= FEWEST:
            most = float(squares[chosen].mean()) * (1 + 5 / math.sqrt(count))  # two standard errors more
            slopes.append((most - sky_noise**2) / float(light[chosen].mean()))
    return max(min(slopes, default=0), 0)


def _finest_detail(y: Tensor, weights: Tensor) -> Tensor:
    """Second differences along both axes of a plane, which keep the strength of white noise. NaN at gaps."""
    detail = torch.where(weights > 0, y, torch.nan)
    for axis in (-2, -1):
        detail = detail.roll(1, axis) - 2 * detail + detail.roll(-1, axis)
    return detail * weights.sqrt() / 6


def _deviation(values: Tensor) -> float:
    """The standard deviation of Gaussian noise with the same median absolute deviation."""
    return 1.4826 * float((values - values.nanmedian()).abs().nanmedian().nan_to_num())


def _rounded(value: float, scale: float) -> float:
    """To the fourth digit of `scale`."""
    return round(value, 3 - math.floor(math.log10(scale))) if scale else value
