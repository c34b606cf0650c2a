"""The problems that `solve` takes."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.tensor_tuples import Point
from ..quasi_newton.batching import Batching
from ..quasi_newton.steps import OperatorStep, Step
from .adaptation import Adaptation, Lipschitz
from .dual_block import DualBlock, read_lipschitz
from .splitting import PrimalDual
from .step_sizes import SLACK, choose_steps, couplings, require_short, shaped_for


class Setup(NamedTuple):
    splitting: PrimalDual
    start: Point
    duals: tuple[Batching, ...]
    """The conversion of each dual variable."""
    adaptation: Adaptation | None
    """None if the caller's steps and constants leave nothing to choose."""


@dataclass(frozen=True)
class Inclusion:
    """Find `z` with `0 in Az + Bz`, for a maximally monotone `A` and a cocoercive `B`.

    Args:
        resolvent: `resolvent(v, step)` is `(I + step A)^-1 v`. A projection may take `v` alone.
            None is `A = 0`.
        operator: `B`. None is `B = 0`.
        cocoercivity: `beta` with `<Bu - Bv, u - v> >= beta ||Bu - Bv||^2`. For a gradient it is one over the
            Lipschitz constant. By default it is estimated.
        step: A number, a diagonal or an `OperatorStep`, below `2 beta`. By default just below.
        is_gradient: Whether the problem is a minimisation, with `B` the gradient of a convex function. That
            allows much faster methods.
        affine: Whether `B` is affine, which saves `SR1` with inertia a second evaluation per step.
    """

    resolvent: Callable[..., Tensor] | None = None
    operator: Callable[[Tensor], Tensor] | None = None
    _: KW_ONLY
    cocoercivity: Any = None
    step: Any = None
    is_gradient: bool = False
    affine: bool = False

    @property
    def has_steps(self) -> bool:
        return self.step is not None

    def set_up(self, x: Tensor, dual: Any, batching: Batching) -> Setup:
        if dual is not None:
            raise ValueError("an Inclusion has no dual variable to start from")
        beta = None if self.cocoercivity is None else batching.constant(self.cocoercivity, "cocoercivity", x)
        operator = None if self.operator is None else batching.function(self.operator, "operator")
        adaptation = None
        step: Step = 1.0
        if self.step is not None:
            step = batching.step(self.step, "step", x)
            require_short(step, None if beta is None else 1 / beta, "step must be below 2 * cocoercivity")
        elif beta is not None:
            step, adaptation = shaped_for(beta / SLACK, x), Adaptation((x,), batching, [1 / beta])
        elif operator is not None:
            found = Lipschitz(operator, x, self.is_gradient)
            step, adaptation = shaped_for(1 / (SLACK * found.value), x), Adaptation((x,), batching, [found])
        splitting = PrimalDual(
            operator=lambda _: (),
            adjoint=lambda _: torch.zeros_like(x),
            tau=step,
            sigma=(),
            prox_f=(),
            prox_g=batching.prox(self.resolvent, self.step, "resolvent"),
            gradient=None if operator is None else lambda z: (operator(z[0]),),
            slack=None if operator is None or isinstance(step, OperatorStep) else 1 / step,
            affine=self.affine,
        )
        return Setup(splitting, (x,), (), adaptation)


@dataclass(frozen=True)
class SaddlePoint:
    """`min_x max_y g(x) + G(x) + <Kx, y> - f(y) - F(y)`, all convex, with `G` and `F` smooth.

    A term that is left out is zero. For several dual blocks, give lists for `operator`, `prox_f`, `grad_F`,
    `lipschitz_F` and `sigma`.

    Args:
        operator: `K`: a `LinearOperator` such as a `LinearMap`, or a dense or sparse matrix, from torch
            or SciPy, that acts on the last axis.
        prox_g, prox_f: `prox(v, step)`. A projection may take `v` alone.
        grad_G, grad_F: The gradients.
        lipschitz_G, lipschitz_F: Their Lipschitz constants, from which steps are chosen. By default they are
            estimated.
        tau, sigma: The primal and dual steps: numbers, diagonals or `OperatorStep`s. Either follows from the
            other, except for operators. Without both, they are balanced as the iterates move. A diagonal
            needs a prox that treats each entry alone. In a batch, shape `(B,)` is a step for each sample.
        affine: Whether the gradients are affine, which saves `SR1` with inertia a second evaluation per step.
    """

    operator: Any
    _: KW_ONLY
    prox_g: Callable[..., Tensor] | None = None
    prox_f: Any = None
    grad_G: Callable[[Tensor], Tensor] | None = None
    grad_F: Any = None
    lipschitz_G: Any = None
    lipschitz_F: Any = None
    tau: Any = None
    sigma: Any = None
    affine: bool = False
    is_gradient = True

    @property
    def has_steps(self) -> bool:
        return self.tau is not None

    @property
    def stacked(self) -> bool:
        return isinstance(self.operator, list | tuple)

    def set_up(self, x: Tensor, dual: Any, batching: Batching) -> Setup:
        settings = zip(
            *(self._each(name) for name in DualBlock.SETTINGS), self._each("dual0", dual), strict=True
        )
        blocks = [DualBlock(x, batching, *values) for values in settings]
        if not blocks:
            raise ValueError("operator is an empty list")
        grad_G = None if self.grad_G is None else batching.function(self.grad_G, "grad_G")
        lipschitz = read_lipschitz(self.grad_G, self.lipschitz_G, "lipschitz_G", x, batching)
        given = None if self.tau is None else batching.step(self.tau, "tau", x)
        start, balances = (x, *(block.start for block in blocks)), all(b.sigma is None for b in blocks)
        gradients = [grad_G, *(block.gradient for block in blocks)]
        constants: list[Any] = [lipschitz, *(block.lipschitz for block in blocks)]
        if given is None or balances:
            for i, (function, point) in enumerate(zip(gradients, start, strict=True)):
                if function is not None and constants[i] is None:
                    constants[i] = Lipschitz(function, point)
            lipschitz, *dual_constants = (c.value if isinstance(c, Lipschitz) else c for c in constants)
            for block, constant in zip(blocks, dual_constants, strict=True):
                block.lipschitz = constant
        tau, sigma, slack = choose_steps(given, lipschitz, blocks, x, batching)
        adaptation = None
        if given is None and (balances or any(isinstance(c, Lipschitz) for c in constants)):
            adaptation = Adaptation(start, batching, constants, blocks, couplings(blocks) or (), balances)

        def adjoint(y: Point) -> Tensor:
            terms = [block.adjoint(part) for block, part in zip(blocks, y, strict=True)]
            return sum(terms[1:], terms[0])

        while gradients and gradients[-1] is None:
            gradients.pop()

        def gradient(z: Point) -> Point:
            return tuple((f or torch.zeros_like)(part) for f, part in zip(gradients, z, strict=False))

        splitting = PrimalDual(
            operator=lambda v: tuple(block.forward(v) for block in blocks),
            adjoint=adjoint,
            tau=tau,
            sigma=sigma,
            prox_f=tuple(block.prox or (lambda v, _: v) for block in blocks),
            prox_g=batching.prox(self.prox_g, self.tau, "prox_g"),
            gradient=gradient if gradients else None,
            slack=None if grad_G is None else slack,
            affine=self.affine,
        )
        return Setup(splitting, start, tuple(block.batching for block in blocks), adaptation)

    def _each(self, name: str, value: Any = None) -> Sequence[Any]:
        """A setting's value for each dual block."""
        value = getattr(self, name, value)
        count = len(self.operator) if self.stacked else 1
        if not (self.stacked and isinstance(value, list | tuple)):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{name} has {len(value)} entries, but there are {count} operators")
        return value
