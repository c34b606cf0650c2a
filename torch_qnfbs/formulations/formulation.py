"""What `deblur` and the layer need from a way of writing the problem for primal-dual splitting."""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..points import Point, Scalar
from ..solvers.methods import Method
from ..solvers.splitting import PrimalDual
from .problem import Problem


class Tuning(NamedTuple):
    """Positive factors on mu and on the default dual steps: numbers, or tensors of shape `()` or `(B,)`.

    The primal step follows from the dual ones, so every choice gives a valid metric.
    """

    mu: Scalar = 1.0
    regularizer: Scalar = 1.0
    data: Scalar = 1.0
    constraint: Scalar = 1.0


class Formulation(Protocol):
    """Block 1 of its points is the regulariser's dual variable. All is in the problem's units."""

    problem: Problem
    rate: float
    """The error is taken to fall at least as this power of the iteration count."""

    def method(self, name: str) -> Method:
        """One of the five named methods, or "auto", with its defaults for this metric."""

    def splitting(self, tuning: Tuning) -> PrimalDual: ...

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        """A first point, from an image and perhaps the regulariser's dual variable."""

    def image(self, z: Point) -> Tensor:
        """The image of a point, within the bounds."""

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        """The data term at `x`, the image of `z`, and its Fenchel-Young gap if it is in the dual."""
