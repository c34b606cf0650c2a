"""A photograph as a camera takes it: blurred in linear light, then clipped, encoded and compressed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.options import require_positive
from ..core.tensor_tuples import per_sample, sample_sum
from ..operators.maps import Maps
from .data_term import DataTerm
from .fit import Fit, Measurement, Objective
from .transfer import Curve, read_curve

CLIPPED = (0.98, 1.001)
"""The values, over white, that may stand for more light. JPEG spreads a clipped area over the last levels."""
CONTRAST = 0.25
"""A usual photograph's spread, over white. It is the data's unit, unless calibration gives a smaller one."""
TOLERANCE, LEAST_TOLERANCE = 0.05, 0.01
"""The loss's tolerance over white: where the noise's level is not known, and the least where it is."""
NOISES_TOLERATED = 4.0
LAMP_ERROR, MOST_LAMP_VARIANCE = 0.11, 70.0
"""The error to expect beside a lamp, over white, and the most variance that it adds, over the noise's."""
PAPER_WEIGHT = 0.3
"""The weight of the penalty on a page's pixels that are brighter than its paper. It was set by eye."""


class Camera(DataTerm):
    """`sum(t^2 / 2 * log(1 + (r / t)^2))` with `r = encode(operator(decode(x)) + decode(background)) - b`.

    The image `x` is encoded as `b` is, and may exceed white. Where `b` is clipped, only `r < 0` counts. The
    model's `gamma` gives the curve and its `white` the scale. Where mu is the noise's level,
    calibration adds two maps, unless `lamps` or `page` is False: the pixels between a lamp and darkness count
    less and may not turn black, and the image of a page pays for being brighter than its paper.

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
        white = per_sample(b.new_ones(len(b)) * (1.0 if isinstance(model.white, str) else model.white), b)
        unit = CONTRAST * white if model.unit is None else per_sample(model.unit, b)
        curve, value, contrast = read_curve(model.gamma, b), b / white, unit / white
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


@dataclass(frozen=True, kw_only=True)
class Photograph(Fit):
    """`Camera`'s term. It is no function of the linear prediction alone, so it needs the smooth route."""

    curve: Curve
    contrast: Tensor
    """The data's unit, over white."""
    ceiling: Tensor
    """The largest error that counts at each pixel: zero where it is clipped."""
    glare: Tensor | None
    """The background, as light."""
    tolerance: Tensor
    follows_noise: bool
    paper: Tensor | None = None
    """A soft upper bound on the image, on the data's frame."""
    shadow: Tensor | None = None
    """A soft lower bound, likewise. Without it a black line runs beside a clipped area."""
    near_lamps: Tensor | None = None
    """From 0 to 1: how much of `lamp_variance` each pixel has."""
    lamp_variance: Tensor | None = None
    """What lamps add to a pixel's variance, over the noise's."""

    @property
    def has_prox(self) -> bool:
        return False

    def for_noise_level(self, level: Tensor) -> "Photograph":
        """The term beside a regulariser whose mu is this noise level, for each sample."""
        level = per_sample(level, self.data).clamp_min(LEAST_TOLERANCE / CONTRAST / NOISES_TOLERATED)
        return replace(
            self,
            tolerance=NOISES_TOLERATED * level if self.follows_noise else self.tolerance,
            lamp_variance=((LAMP_ERROR / self.contrast / level).square() - 1).clamp(0, MOST_LAMP_VARIANCE),
        )

    def signal(self) -> Tensor:
        if self.glare is None:
            return self.data
        light = self.curve.decode(self.contrast * self.data)[0] - self.glare
        signal = self.curve.encode(light.clamp_min(0))[0] / self.contrast
        return signal if self.mask is None else signal * self.mask

    def through(self, maps: Maps) -> Objective:
        negated, squared = -self.data, self.tolerance**2
        trust = None
        if self.near_lamps is not None and self.lamp_variance is not None:
            trust = 1 / (1 + self.lamp_variance * self.near_lamps)

        @torch.no_grad()
        def carried(bound: Tensor, unseen: float) -> Tensor:
            """To the image's frame. A pixel that the data does not see has no bound."""
            seen = maps.adjoint(torch.ones_like(self.data))
            return (maps.adjoint(bound.contiguous()) / seen).where(seen > 1e-3, unseen)

        paper = None if self.paper is None else carried(self.paper, torch.inf)
        shadow = None if self.shadow is None else carried(self.shadow, 0.0).relu_()

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            light, decoding = self.curve.decode(self.contrast * x)
            light = maps.forward(light)
            value, encoding = self.curve.encode(light if self.glare is None else light + self.glare)
            error = torch.addcdiv(negated, value, self.contrast).minimum(self.ceiling)
            pull = error if trust is None else trust * error
            easing = torch.addcdiv(torch.ones_like(squared), pull * error, squared)
            cost = 0.5 * squared.flatten() * sample_sum(self.weighted(easing.log()))
            slope = maps.adjoint(self.weighted(pull / easing).mul_(encoding)) * decoding
            if shadow is not None:
                # Linear below black, which has a penalty already. A second one would shorten every step.
                lack = (gap := shadow - x).relu().minimum(shadow)
                cost, slope = cost + sample_sum(lack * gap.sub(lack, alpha=0.5)), slope.sub_(lack)
            if paper is not None:
                excess = (x - paper).relu_()
                cost = cost + 0.5 * PAPER_WEIGHT * sample_sum(excess * excess)
                slope = slope.add_(excess, alpha=PAPER_WEIGHT)
            return cost, slope

        return evaluate
