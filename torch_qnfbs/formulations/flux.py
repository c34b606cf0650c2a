"""From the minimum under Good's roughness to a picture with as much light as was recorded.

The minimum also holds the light that missed the frame, which in a widefield stack is about half. It lacks the
light that came from outside, and what the prior takes from dim things.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ..functions.poisson import Divergence
from ..operators.padding import pad
from .diagonal_root import DiagonalRoot
from .formulation import Formulation

TINY = 1e-12


def with_recorded_flux(form: Formulation, x: Tensor) -> Tensor:
    """`x`, which counts from the sky, with the data's sum in every region about as large as the kernel.

    Where as much light enters the frame as leaves it, as in thick tissue, the two cancel. Of the rest, what
    left is taken from its sources, and what entered stays where it was recorded.
    Stated borders, an upper bound or an anchor leave `x` as it is.
    The sky's level is a constant to autograd, so gradients with respect to the data are a few percent off.
    """
    problem = form.problem
    fit, convolution = problem.fidelity, problem.operator.convolution
    is_free = problem.frames.cropped and problem.anchor is None and problem.high is None
    if not (isinstance(form, DiagonalRoot) and isinstance(fit, Divergence) and convolution and is_free):
        return x
    inside, gain = problem.seen(x), convolution.kernel.sum(tuple(range(2, x.ndim)), keepdim=True)
    hats = [_hats(n, taps, x) for n, taps in zip(inside.shape[2:], convolution.taps, strict=True)]

    def totals(values: Tensor) -> Tensor:
        return reduce(lambda v, hat: v.movedim(2, -1) @ hat, hats, values)

    def spread(factors: Tensor) -> Tensor:
        return reduce(lambda v, hat: v.movedim(2, -1) @ hat.T, hats, factors)

    def blurred(values: Tensor) -> Tensor:
        return _ratio(form.maps.forward(pad(values, convolution.overhang, "zeros")), gain)

    prediction = form.maps.forward(x)
    entered = _ratio(prediction, gain) - blurred(inside)
    left = (1 - blurred(torch.ones_like(inside))) * inside
    residual = _ratio(fit.weighted(fit.signal() - fit.capped(prediction)), gain)
    light = inside - form.floor + entered.abs()
    change = light * spread(_ratio(totals(residual), totals(light)).clamp_min(-1))
    for crossing, opposite, sign in ((entered, left, 1), (left, entered, -1)):
        cancelled = _ratio(totals(opposite), totals(crossing)).clamp(0, 1)
        change = change.addcmul(crossing, spread(1 - cancelled), value=sign)
    return (x + pad(change, convolution.overhang, "zeros")).maximum(form.floor)


def dimming(data: Tensor, prediction: Tensor, kernel: Tensor, size: Sequence[int]) -> Tensor:
    """The factor by which the blur of such a result falls short of the data, for two with no mean.

    It is fitted, but makes up for no more than the light that misses a frame of this size, on average.
    """
    kept = kernel
    for length in size:
        offsets = torch.arange(len(kept)).to(kept) - len(kept) // 2
        kept = kept.movedim(0, -1) @ (1 - offsets.abs() / length).clamp_min(0)
    factor = (data * prediction).sum() / (prediction.square().sum() + 1e-30)
    return factor.minimum(kernel.sum() / kept).clamp_min(1)


def _hats(length: int, spacing: int, like: Tensor) -> Tensor:
    """`(length, count)`: overlapping triangles that sum to 1, at least `spacing` apart."""
    count = 1 + (length - 1) // spacing
    places, peaks = (
        torch.linspace(0, count - 1, n, dtype=like.dtype, device=like.device) for n in (length, count)
    )
    return (1 - (places[:, None] - peaks).abs()).clamp_min(0)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return a / b.where(b.abs() > TINY, torch.inf)
