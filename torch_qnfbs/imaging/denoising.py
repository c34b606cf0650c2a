"""What can be said exactly of a problem without blur."""

import torch
from torch import Tensor

from ..core.checks import as_real_tensor, readable
from ..core.options import Model
from ..core.tensor_tuples import sample_sum
from ..formulations.problem import Problem
from ..functions.projections import clip
from ..operators.padding import crop
from ..regularizers.sums import constraints_of


def is_its_own_solution(problem: Problem, b: Tensor, model: Model) -> bool:
    """Whether the data can be returned as it is, free of rounding."""
    mu, convolution = problem.regularizer.mu, problem.operator.convolution
    if convolution is None or problem.anchor is not None or problem.fidelity.mask is not None:
        return False
    if constraints_of(problem.regularizer):
        return False
    if (
        not readable(mu)
        or mu.any()
        or problem.guess.requires_grad
        or problem.seen(problem.guess).shape != b.shape
    ):
        return False
    if as_real_tensor(model.background, "background").any():
        return False
    kernel = convolution.kernel * problem.operator.unit[: len(convolution.kernel)]
    centre = crop(kernel, [1] * len(convolution.taps), [k // 2 for k in convolution.taps])
    identity = (centre == 1).all() and kernel.count_nonzero() == centre.numel()
    return bool(identity) and torch.equal(clip(b, *problem.bounds), b)


def denoising_gap(problem: Problem, x: Tensor, y: Tensor | None) -> Tensor | None:
    """The objective at `x` less the dual function at `y`, in the caller's units, where that is known."""
    convolution, fit, term = problem.operator.convolution, problem.fidelity, problem.regularizer.as_dual()
    if convolution is None or max(convolution.taps) > 1 or not fit.quadratic or fit.mask is not None:
        return None
    if y is None or term is None or not term.has_exact_gap or problem.anchor is not None:
        return None
    with torch.no_grad():
        force, gain = term.maps.adjoint(y), convolution.kernel
        best = problem.clip((gain * fit.data - force) / gain.square())
        # Two sums of terms that are not negative, so nothing large cancels.
        excess = sample_sum((x - best) * (force + gain * (gain * (x + best) / 2 - fit.data)))
        return (term.measure(x, y)[1] + excess).clamp_min(0) * (
            problem.units.dual * problem.units.image
        ).flatten()
