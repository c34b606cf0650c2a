"""A photograph as a camera takes it: blurred in linear light, then clipped, encoded and compressed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..checks import readable
from ..operators.maps import Maps
from ..options import require_positive
from ..points import Scalar, per_sample, sample_mean, sample_sum
from .data_term import DataTerm
from .fit import Fit, Measurement, Objective, Straight
from .page import BLOCK, BLOCKS, paper_of
from .transfer import Curve, read_curve

CLIPPED = (0.98, 1.001)
"""The values, over white, that may stand for more light. JPEG spreads a clipped area over the last levels."""
WHITES = (255.0, 1023.0, 4095.0, 16383.0, 65535.0)
HEADROOM = 4.0
"""Floats up to here count as having white at 1: noise, or an earlier restoration, may pass it."""
CONTRAST, LEAST_CONTRAST = 0.25, 0.01
"""A usual photograph's spread, over white. It is the data's unit, so that every tile has the same model. But
raw files can be far darker, and the prior would then take their noise for slight."""
TOLERANCE, LEAST_TOLERANCE = 0.05, 0.01
"""Over white: where the noise's level is not known, and the least where it is."""
NOISES_TOLERATED = 4.0
CAUTION = 2.0
"""A factor on the first picture's unit of light. Too smooth a one does no harm, but speckles stay."""
LAMP, DARK = (0.95, 0.6), 0.25
"""Over white. A lamp passes these in its brightest channel and in their mean; darkness stays below in it."""
SHARES_IN_REACH = (0.08, 0.02)
"""With these shares of lamp and of darkness around it, a pixel is doubted in full."""
LAMP_ERROR, MOST_DOUBT = 0.11, 70.0
"""Its error then counts as this share of white, but adds at most this multiple of the noise's variance."""
PAPER_WEIGHT = 0.3
"""Of the penalty on a page's image for passing its paper. It was set by eye."""


class Camera(DataTerm):
    """`sum(t^2 / 2 * log(1 + (r / t)^2))` with `r = encode(operator(decode(x)) + decode(background)) - b`.

    The image `x` is encoded as `b` is, and may exceed white. Where `b` is clipped, only `r < 0` counts. The
    model's `gamma` gives the curve and its `white` the scale. Where mu is the noise's level, the pixels
    between a lamp and darkness count less, and the image of a page pays for being brighter than its paper.

    Args:
        tolerance: `t` over white. Smaller errors count as in least squares, and larger ones ever less. By
            default it follows mu where that is the noise's level, and is otherwise 0.05.
    """

    lowest, is_encoded = 0.0, True

    def __init__(self, tolerance: float | None = None) -> None:
        super().__init__()
        if tolerance is not None:
            require_positive("tolerance", tolerance)
        self.tolerance = tolerance

    def fit(self, measurement: Measurement) -> Fit:
        b, mask, weights, background, model = measurement
        peak = b.detach().flatten(1).amax(1)
        white = per_sample(
            white_for(peak) if model.white == "auto" else torch.full_like(peak, model.white), b
        )
        curve, value = read_curve(model.gamma, b), b / white
        contrast: Scalar = CONTRAST
        if curve.is_straight:
            contrast = per_sample((4 * sample_mean(value.abs())).clamp(LEAST_CONTRAST, CONTRAST), b)
        unit = contrast * white
        clipped = (value >= CLIPPED[0]) & (value <= CLIPPED[1])
        return Photograph(
            data=b / unit,
            mask=mask,
            weights=weights,
            unit=unit,
            slope_unit=unit,
            curve=curve,
            contrast=contrast,
            ceiling=torch.full_like(value, torch.finfo(b.dtype).max).masked_fill_(clipped, 0),
            glare=None if background is None else curve.decode(background / white)[0],
            tolerance=(self.tolerance or TOLERANCE) / contrast,
            follows_noise=self.tolerance is None,
        )


def white_for(peak: Tensor) -> Tensor:
    """The least usual white that holds each largest value: 1, or that of 8, 10, 12, 14 or 16 bits."""
    white = peak
    for level in reversed(WHITES):
        white = torch.where(peak <= 1.25 * level, level, white)
    return torch.where(peak <= HEADROOM, 1.0, white)


def lamps_and_darkness(value: Tensor) -> tuple[Tensor, Tensor]:
    """1 where a batch of pictures with white at 1 shows each, and 0 elsewhere."""
    grey = value.mean(1, keepdim=True)
    lamps = (value.amax(1, keepdim=True) > LAMP[0]) & (grey > LAMP[1])
    return lamps.to(value.dtype), (grey < DARK).to(value.dtype)


@dataclass(frozen=True, kw_only=True)
class Photograph(Fit):
    curve: Curve
    contrast: Scalar
    """The data's unit, over white."""
    ceiling: Tensor
    """The largest error that counts at each pixel: zero where it is clipped."""
    glare: Tensor | None
    """The background, as light."""
    tolerance: Scalar
    follows_noise: bool
    doubt: Tensor | None = None
    """What lamps add to the variance of the pixels around them, over the noise's."""

    @property
    def has_prox(self) -> bool:
        return False

    @property
    def is_encoded(self) -> bool:
        return True

    def for_noise_level(self, level: Tensor) -> Fit:
        level = per_sample(level, self.data).clamp_min(LEAST_TOLERANCE / CONTRAST / NOISES_TOLERATED)
        return replace(
            self,
            tolerance=NOISES_TOLERATED * level if self.follows_noise else self.tolerance,
            doubt=((LAMP_ERROR / self.contrast / level).square() - 1).clamp(0, MOST_DOUBT),
        )

    def signal(self) -> Tensor:
        if self.glare is None:
            return self.data
        light = self.curve.decode(self.contrast * self.data)[0] - self.glare
        signal = self.curve.encode(light.clamp_min(0))[0] / self.contrast
        return signal if self.mask is None else signal * self.mask

    def straightened(self) -> Straight:
        """In linear light, without the clipped pixels. A picture that was sharpened as stored would ring."""
        light, slope = self.curve.decode(self.contrast * self.signal())
        unit: Scalar = self.contrast
        trust = self.ceiling.sign()
        mask = trust if self.mask is None else self.mask * trust
        if isinstance(slope, Tensor):
            # An error in a stored value is most light at the lamps. It sets the unit, and they count less.
            unit = CAUTION * self.contrast * per_sample(slope.flatten(1).amax(1), light)
            trust = trust * (per_sample(sample_mean(slope), light) / slope).square().clamp_max(1)
        return Straight(
            light * mask / unit,
            mask,
            self.weighted(trust),
            there=lambda x: self.curve.decode(self.contrast * x)[0] / unit,
            back=lambda x: self.curve.encode(unit * x)[0] / self.contrast,
        )

    def visible(self, x: Tensor) -> Tensor:
        return (self.contrast * x).clamp_max(1) / self.contrast

    def through(self, maps: Maps) -> Objective:
        trust, paper = self._trust(maps), self._paper(maps)

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            light, decoding = self.curve.decode(self.contrast * x)
            light = maps.forward(light)
            value, encoding = self.curve.encode(light if self.glare is None else light + self.glare)
            error = (value / self.contrast - self.data).minimum(self.ceiling)
            pull = error if trust is None else trust * error
            easing = 1 + pull * error / self.tolerance**2
            cost = sample_sum(self.weighted(0.5 * self.tolerance**2 * easing.log()))
            slope = maps.adjoint(self.weighted(pull / easing) * encoding) * decoding
            if paper is None:
                return cost, slope
            excess = (x - paper).clamp_min(0)
            return cost + 0.5 * PAPER_WEIGHT * sample_sum(excess * excess), slope + PAPER_WEIGHT * excess

        return evaluate

    def _paper(self, maps: Maps) -> Tensor | None:
        """The most that the image of a page may come to. Other pictures get no limit."""
        data = self.data.detach()
        is_picture = data.ndim == 4 and min(data.shape[2:]) >= BLOCKS * BLOCK
        if self.doubt is None or self.mask is not None or not is_picture:
            return None
        paper, is_page = paper_of(data)
        if readable(is_page) and not is_page.any():
            return None
        # Carried to the image's frame. A pixel that the data does not see has no limit either.
        with torch.no_grad():
            carried, seen = maps.adjoint(paper.contiguous()), maps.adjoint(torch.ones_like(data))
        return (carried / seen).where(per_sample(is_page, seen) & (seen > 1e-3), torch.inf)

    def _trust(self, maps: Maps) -> Tensor | None:
        """Low where the blur reaches both a lamp and darkness, as the kernel's least error rings there."""
        if self.doubt is None:
            return None
        lamps, darkness = lamps_and_darkness(self.contrast * self.data.detach())
        darkness = darkness if self.mask is None else darkness * self.mask
        if readable(lamps) and not (lamps.any() and darkness.any()):
            return None

        def spread(marks: Tensor) -> Tensor:
            return maps.forward(maps.adjoint(marks.expand(self.data.shape).contiguous()))

        everything = spread(torch.ones_like(lamps)).clamp_min(1e-6)
        near_lamp, near_darkness = (
            (spread(marks) / (share * everything)).clamp(0, 1)
            for marks, share in zip((lamps, darkness), SHARES_IN_REACH, strict=True)
        )
        return 1 / (1 + self.doubt * near_lamp * near_darkness)
