"""What a quasi-Newton update sees, remembers and gives back."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..core.tensor_tuples import Point, Scalar
from .roots import RootFinder


class Model(Protocol):
    """`B` and the base metric `M0`."""

    @property
    def slack(self) -> Scalar | None: ...

    @property
    def hessian_share(self) -> float: ...

    def forward(self, z: Point) -> Point: ...

    def metric(self, v: Point) -> Point: ...

    def inverse_diagonal(self, v: Point) -> Point: ...


class Memory(NamedTuple):
    point: Point = ()
    """Where `B` was last seen."""
    value: Point = ()
    """`B` there."""
    moves: tuple[Tensor, ...] = ()
    """The latest primal moves, newest first."""
    changes: tuple[Tensor, ...] = ()
    """The change in `B` over each."""
    allowance: tuple[Tensor, ...] = ()
    """Numbers for each sample: the safeguard's bound on the root, or the scales of BFGS."""


class MetricUpdate(Protocol):
    @property
    def root(self) -> RootFinder | None:
        """The root finder to use unless the method names another. `None` if the term has a `direction`."""

    def start(self, model: Model, z: Point) -> Memory: ...

    def update(
        self, model: Model, memory: Memory, iteration: int, z: Point, value: Point
    ) -> tuple[Any, Memory]:
        """The term for this iteration, given `value = Bz`."""
