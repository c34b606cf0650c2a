"""A way of writing the problem for the library's one `step`."""

from typing import NamedTuple

from torch import Tensor

from ..core.tensor_tuples import Point, Scalar
from ..regularizers.terms import Term
from ..regularizers.tgv import GeneralisedVariation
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


def require_suitable(method: Method, term: Term) -> Method:
    """A caller's own method, unless the term cannot take it."""
    if isinstance(term, GeneralisedVariation) and getattr(method.metric, "block", None) == "full":
        raise ValueError("regularizer='tgv' takes no low-rank term in the dual: use block='primal'")
    return method


class Formulation:
    """All is in the problem's units. Block 1 of a point, if any, is the regulariser's dual variable."""

    problem: Problem
    metric: str
    """The base metric's short name."""
    rate = 1.0
    """The objective's error is taken to fall at least as this power of the iteration count."""
    retunings: tuple[int, ...] = ()
    """The iterations after which `retune` is to be called."""

    def method(self, method: str | Method) -> Method:
        """What runs here for a name, "auto" or a caller's method."""
        raise NotImplementedError

    def splitting(self, tuning: Tuning) -> PrimalDual:
        raise NotImplementedError

    def retune(self, iteration: int, x: Tensor, fit: Tensor, penalty: Tensor, z: Point) -> Tuning:
        """Better steps for the point `z`, given its image and the values of its two terms."""
        raise NotImplementedError

    def start(self, x: Tensor, dual: Tensor | None = None) -> Point:
        """A first point, from an image and perhaps the regulariser's dual variable."""
        raise NotImplementedError

    def image(self, z: Point) -> Tensor:
        """The image of a point, within the bounds."""
        raise NotImplementedError

    def fit(self, z: Point, x: Tensor) -> tuple[Tensor, Scalar]:
        """The data term at `x`, the image of `z`, and its Fenchel-Young gap if it is in the dual."""
        raise NotImplementedError

    def penalty(self, z: Point, x: Tensor) -> tuple[Tensor, Tensor]:
        """The regulariser at `x`, the image of `z`, and its Fenchel-Young gap."""
        term = self.problem.regularizer.as_dual()
        assert term is not None
        return term.measure(x, z[1])

    def export(self, z: Point) -> Point:
        """The point in a form that does not depend on which FFT is in use."""
        return z

    def resume(self, exported: Point, change: Tensor | None = None) -> Point:
        """The point again, with `change` added to its image."""
        return exported if change is None else (exported[0] + change, *exported[1:])
