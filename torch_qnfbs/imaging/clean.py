"""CLEAN as a convex problem: sharpen what stands above the noise, and leave the rest of the frame."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration import Measures
from ..core.checks import require
from ..core.options import read_bounds
from ..core.tensor_tuples import sample_mean
from ..formulations.building import CheckedData
from ..formulations.maps import broadcastable, tensor_like
from ..functions.projections import clip
from ..fused.steppers import fast_transform
from ..operators.fourier import Fourier
from ..operators.padding import crop, embed, kernel_widths, pad
from ..regularizers.clean import SCALES, Filters, Sky
from ..solvers.loop import Report, run
from ..stepping.minimise import SolverOptions
from .result import Restoration

PSF_ERROR = 0.03
"""The share of a pixel's light that counts as noise, since no PSF is exact."""
LEAST_WEIGHT = 1e-4
"""The least weight, relative to the sky's. Smaller ones would drown in the FFT's rounding."""
UNSEEN = 0.1
"""The share with which a missing pixel counts in the threshold. With none, noise could put stars in gaps."""
CLIPPED = 0.01
"""A clipped pixel's share in the threshold. More would hollow out a star; less would grain a plateau."""
GLOW = 0.5
"""The factor on the widest component's threshold. Sky that it left over would lift noise past the others'."""
DAMPING = 3.0
"""In standard deviations: where a pixel loses this much light, half of its residual goes with it."""
FIRST_LOOK = 50
"""Enough steps for most frames. So tiles, and frames with and without a bright star, get the same number."""


def clean(data: CheckedData, measures: Sequence[Measures], mu: Any, solver: SolverOptions) -> Restoration:
    """Solve the problem of `Components` for each channel of each sample on its own."""
    (b, weights), model, form = data.light_and_weights(), data.model, data.convolution
    assert form is not None
    size, mu = b.shape[2:], broadcastable(tensor_like(mu, "mu", b), "mu", b.shape)
    require(mu, lambda m: m.isfinite() & (m >= 0), "mu must be finite and not negative")
    if model.anchor is not None:
        raise ValueError("regularizer='clean' takes no anchor")
    if (model.target_fwhm or 0) > max(size):
        raise ValueError(f"target_fwhm must not exceed the image's side of {max(size)} pixels")
    read_noise = broadcastable(tensor_like(model.read_noise, "read_noise", b), "read_noise", b.shape)
    maps = b, weights, data.measurement.clipped, read_noise, mu
    kernels = form.kernel.expand(*b.shape[:2], *form.taps)
    transform = fast_transform(b) if solver.fused else Fourier
    rims = kernel_widths(form.taps) if form.boundary == "valid" and not data.cropped else [(0, 0)] * len(size)

    def solve(i: int, c: int, sky: Sky) -> tuple[Tensor, ...]:
        frame = Frame(*(x if x is None else x.expand(b.shape)[i, c][None, None] for x in maps))  # type: ignore[arg-type]
        problem = Components(
            frame, sky, Filters(kernels[i, c], size, data.circular, transform), model.target_fwhm
        )
        outcome = run(
            problem,
            problem.start(),
            tol=solver.tol,
            max_iter=int(solver.max_iter),
            first_look=FIRST_LOOK,
            callback=solver.callback,
        )
        x = pad(problem.picture(*outcome.point), rims, "circular") / kernels[i, c].sum()
        return crop(x, [n + sum(rim) for n, rim in zip(size, rims, strict=True)])[0], *outcome[1:]

    solved = [solve(i, c, sky) for i, one in enumerate(measures) for c, sky in enumerate(one.sky or ())]
    x, *facts = (torch.cat(column).unflatten(0, b.shape[:2]) for column in zip(*solved, strict=True))
    status, iterations, residual = (fact.amax(1) for fact in facts)
    x, mu = clip(x, *read_bounds(model.bounds)), sample_mean(mu).expand(len(b))
    # A multiplicative step with momentum is an inertial forward-backward step in a diagonal metric.
    return Restoration(x, None, status, iterations, residual, mu, uncropped=x, method="ifbs", metric="scalar")


class Frame(NamedTuple):
    """One channel, in the caller's units. Each map has the shape `(1, 1, *size)`."""

    data: Tensor
    weights: Tensor
    """Zero where a pixel is missing."""
    clipped: Tensor | None
    read_noise: Tensor
    mu: Tensor


class State(NamedTuple):
    amplitudes: Tensor
    previous: Tensor
    steps: int


class Components:
    """`min 0.5 ||sky + k * m - b||_W^2 + sum_j <t_j, a_j>` over `a_j >= 0`, where `m = sum_j G_j * a_j`.

    The `G_j` are Gaussians, `W` is the inverse variance, and `t_j` is mu times the noise of the response to
    the template `k * G_j`. The steps are multiplicative, with Nesterov's momentum. They take no sum over the
    frame, so no source affects a distant one.
    """

    def __init__(self, frame: Frame, sky: Sky, filters: Filters, target_fwhm: float | None) -> None:
        self.filters, self.sky, size = filters, sky, frame.data.shape[2:]
        # On the grid, and in units of the noise at the mean weight.
        typical = (frame.weights.mean() / frame.weights.sign().mean()).detach().nan_to_num(1)
        self.unit = sky.source_noise / typical.sqrt()
        given = embed(frame.weights / typical, filters.grid)
        self.seen = given.detach().sign()
        self.data = embed((frame.data - sky.level) / self.unit, filters.grid) * self.seen
        self.clipped = None if frame.clipped is None else embed(frame.clipped, filters.grid)
        self.given = given + (1 - self.seen)
        widths = [(0, g - n) for g, n in zip(filters.grid, size, strict=True)]
        mu, read_noise = (pad(x, widths, "replicate") for x in (frame.mu, frame.read_noise / self.unit))

        near, around = (filters.local_mean(self.data, self.seen, scale) for scale in (0.5, SCALES[-2]))
        light = torch.lerp(around, near, self.seen).clamp_min(0)
        variance = (self._variance(light) / self.given).maximum(read_noise.square())
        variance = variance + (PSF_ERROR * light).square()
        weights = (1 / variance).maximum(LEAST_WEIGHT * self.given)
        self.weights = weights * self.seen
        sure = self.seen if self.clipped is None else self.seen * ~self.clipped

        self.gaussians = torch.cat([filters.component(scale) for scale in SCALES], 1)
        self.templates = self.gaussians * filters.psf
        self.mirrored = self.templates.conj().resolve_conj()
        self.target = filters.transfer(filters.core.target(target_fwhm))
        variance = (
            weights.square() * variance * (sure + UNSEEN * (1 - self.seen) + CLIPPED * (self.seen - sure))
        )
        noise = (filters.response_variance(self.templates, variance) + 1e-12).sqrt()
        self.threshold = mu * torch.cat([noise[:, :-1], GLOW * noise[:, -1:]], 1)
        # Where the data's own response is below the threshold, the amplitude is zero at the minimum.
        self.excess = (self._response(self.data) - self.threshold).clamp_min(0)
        self._least_response = self.excess / 4 + 1e-20

    def start(self) -> State:
        amplitudes = self.excess / (len(SCALES) * self._response(self.seen).clamp_min(1e-3 * LEAST_WEIGHT))
        return State(amplitudes, amplitudes, 0)

    def advance(self, state: State, count: int) -> State:
        amplitudes, previous, steps = state
        for step in range(steps, steps + count):
            ahead = torch.lerp(previous, amplitudes, 1 + step / (step + 3)).clamp_min_(0.3 * amplitudes)
            response = self._response(self._capped(self._image(ahead, self.templates)))
            ahead = ahead.mul_(self.excess).div_(response.clamp_min_(self._least_response))
            # Not quite zero, from which no factor could bring it back.
            previous, amplitudes = amplitudes, ahead.clamp_min_(1e-12)
        return State(amplitudes, previous, steps + count)

    def inspect(self, state: State) -> Report:
        """The residual is the last step's relative squared change of the sharpened light."""
        with torch.no_grad():
            now, before = (self._image(a, self.gaussians * self.target) for a in state[:2])
            weights = self.seen / (1 + now.abs())  # as for photons, or the brightest star would decide alone
            change = (weights * (now - before).square()).sum() / ((weights * now.square()).sum() + 1)
        return Report((state.amplitudes,), change[None], max(10, state.steps // 4), (change < 0)[None])

    def picture(self, amplitudes: Tensor) -> Tensor:
        """`b + (target - k) * m`, on the grid and in the data's units.

        Where a bright star's light is taken away, a wrong PSF and the star's photon noise would leave pits.
        So the residual there goes to the compact components too, as in a step of Richardson-Lucy, which keeps
        the flux.
        """
        filters, fourier, grid = self.filters, self.filters.fourier, self.filters.grid
        spectra = fourier.forward(amplitudes) * self.gaussians
        model, compact = spectra.sum(1, keepdim=True), spectra[:, :-1].sum(1, keepdim=True)
        blurred, sharp, compact_blurred, compact_sharp = (
            fourier.inverse_product(part, transfer, grid)
            for part in (model, compact)
            for transfer in (filters.psf, self.target)
        )
        residual = (self.data - self._capped(blurred)) * self.seen
        taken = (compact_blurred - compact_sharp).clamp_min(0)
        noise = self.sky.pixel_noise / self.sky.source_noise * (self._variance(sharp) / self.given).sqrt()
        moved = residual * taken / (taken + DAMPING * noise)
        growth = filters.convolve(moved / compact_blurred.maximum(0.01 * noise), filters.psf.conj())
        added = filters.convolve(fourier.inverse(compact, grid) * growth, self.target)
        return self.sky.level + self.unit * (sharp + added + residual - moved)

    def _variance(self, light: Tensor) -> Tensor:
        noise = self.sky.source_noise
        return 1 + (self.sky.gain / noise) * (self.unit / noise) * light.clamp_min(0)

    def _capped(self, predicted: Tensor) -> Tensor:
        """A clipped pixel has no quarrel with a brighter prediction."""
        if self.clipped is None:
            return predicted
        return torch.where(self.clipped, predicted.minimum(self.data), predicted)

    def _image(self, amplitudes: Tensor, transfers: Tensor) -> Tensor:
        fourier = self.filters.fourier
        return fourier.inverse(
            (fourier.forward(amplitudes) * transfers).sum(1, keepdim=True), self.filters.grid
        )

    def _response(self, image: Tensor) -> Tensor:
        return self.filters.convolve(self.weights * image, self.mirrored)
