"""Steps, the inverse blocks of a base metric: numbers, diagonals or operators."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..core.tensor_tuples import Scalar


@dataclass(frozen=True)
class OperatorStep:
    """A step that is a symmetric positive definite operator `T`, given by `apply` and its `inverse`.

    A prox that goes with it is handed this object as its step, and must work in the metric `T^-1`.
    """

    apply: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]


Step = Scalar | OperatorStep


def times(step: Step, v: Tensor) -> Tensor:
    return step.apply(v) if isinstance(step, OperatorStep) else step * v


def over(v: Tensor, step: Step) -> Tensor:
    return step.inverse(v) if isinstance(step, OperatorStep) else v / step
