"""What one call of the layer hands to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, per_sample
from ..formulations.formulation import Formulation
from ..regularizers.tv import fusable_variation


class LayerState(NamedTuple):
    """Where a layer's steps ended. A call on the same data goes on from it, as if no call had ended.

    The memory of inertia and of a low-rank term is not in it, and starts anew.
    """

    x: Tensor
    """The call's output. If the next call has an `x0`, the difference is added to the iterate."""
    dual: Tensor | None
    """The regulariser's dual variable, in the units of mu. A network may change it, through `_replace`."""
    others: tuple[Tensor, ...]
    """The iterate's other blocks, in the solver's own form."""


def save_state(form: Formulation, z: Point, x: Tensor) -> LayerState:
    primal, *duals = form.export(z)
    dual = duals[0] * per_sample(form.problem.units.dual, duals[0]) if duals else None
    return LayerState(x, dual, (primal, *duals[1:]))


def resume_state(form: Formulation, state: LayerState, x0: Tensor | None) -> Point:
    problem = form.problem
    primal, *others = state.others
    duals = [] if state.dual is None else [state.dual / per_sample(problem.units.dual, state.dual)]
    exported = primal, *duals, *others
    with torch.no_grad():
        shapes = [block.shape for block in form.export(form.start(problem.guess))]
    if [block.shape for block in exported] != shapes:
        raise ValueError(
            "the state comes from a call with another shape of data, another model or another metric"
        )
    if duals and (variation := fusable_variation(problem.regularizer)) is not None:
        exported = primal, variation.within_image(duals[0]), *others
    return form.resume(
        exported, None if x0 is None else problem.from_caller(x0) - problem.from_caller(state.x)
    )
