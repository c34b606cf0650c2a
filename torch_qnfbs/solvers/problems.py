"""The problems that `solve` takes, and the steps that it chooses for them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import as_real_tensor, readable, require
from ..metrics.batching import Batching
from ..metrics.steps import OperatorStep, Step
from ..operators import LinearMap, LinearOperator
from ..points import Point, Scalar, per_sample
from .splitting import PrimalDual

SLACK = 0.52
"""The slack of a chosen step over the Lipschitz constant: just above the half that it needs."""
COUPLING = 0.25
"""What a chosen dual step takes from `1/tau`, over the same constant."""


class Setup(NamedTuple):
    splitting: PrimalDual
    start: Point
    is_gradient: bool


@dataclass(frozen=True)
class Inclusion:
    """Find `z` with `0 in Az + Bz`, for a maximally monotone `A` and a cocoercive `B`.

    Args:
        resolvent: `resolvent(v, step)` is `(I + step A)^-1 v`. A projection may take `v` alone. None is `A =
            0`.
        operator: `B`. None is `B = 0`.
        cocoercivity: `beta` with `<Bu - Bv, u - v> >= beta ||Bu - Bv||^2`. For a gradient it is one over the
            Lipschitz constant.
        step: A number, a diagonal or an `OperatorStep`, below `2 beta`. By default just below.
        is_gradient: Whether `B` is the gradient of a convex function, which allows much more inertia.
        affine: Whether `B` is affine, which saves `SR1` with inertia a second evaluation per step.
    """

    resolvent: Callable[..., Tensor] | None = None
    operator: Callable[[Tensor], Tensor] | None = None
    _: KW_ONLY
    cocoercivity: Any = None
    step: Any = None
    is_gradient: bool = False
    affine: bool = False

    def set_up(self, x: Tensor, dual: Any, batching: Batching) -> Setup:
        if dual is not None:
            raise ValueError("an Inclusion has no dual variable to start from")
        beta = None if self.cocoercivity is None else batching.constant(self.cocoercivity, "cocoercivity", x)
        if self.step is not None:
            step = batching.step(self.step, "step", x)
            _require_short(step, None if beta is None else 1 / beta, "step must be below 2 * cocoercivity")
        elif beta is None and self.operator is not None:
            raise ValueError("an Inclusion with an operator needs its cocoercivity, or a step")
        else:
            step = 1.0 if beta is None else _against(beta / SLACK, x)
        operator = None if self.operator is None else batching.function(self.operator, "operator")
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
        return Setup(splitting, (x,), self.is_gradient)


@dataclass(frozen=True)
class SaddlePoint:
    """`min_x max_y g(x) + G(x) + <Kx, y> - f(y) - F(y)`, all convex, with `G` and `F` smooth.

    A term that is left out is zero. For several dual blocks, give lists for `operator`, `prox_f`, `grad_F`,
    `lipschitz_F` and `sigma`.

    Args:
        operator: `K`: a `LinearOperator` such as a `LinearMap`, or a matrix that acts on the last axis.
        prox_g, prox_f: `prox(v, step)`. A projection may take `v` alone.
        grad_G, grad_F: The gradients.
        lipschitz_G, lipschitz_F: Their Lipschitz constants, from which steps are chosen.
        tau, sigma: The primal and dual steps: numbers, diagonals or `OperatorStep`s. Either follows from the
            other, except for operators.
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

    @property
    def stacked(self) -> bool:
        return isinstance(self.operator, list | tuple)

    def set_up(self, x: Tensor, dual: Any, batching: Batching) -> Setup:
        settings = zip(
            *(self._each(name) for name in _Block.SETTINGS), self._each("dual0", dual), strict=True
        )
        blocks = [_Block(x, batching, *values) for values in settings]
        if not blocks:
            raise ValueError("operator is an empty list")
        grad_G = None if self.grad_G is None else batching.function(self.grad_G, "grad_G")
        tau, sigma, slack = self._steps(x, blocks, batching)

        def adjoint(y: Point) -> Tensor:
            terms = [block.adjoint(part) for block, part in zip(blocks, y, strict=True)]
            return sum(terms[1:], terms[0])

        gradients = [grad_G, *(block.gradient for block in blocks)]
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
        return Setup(splitting, (x, *(block.start for block in blocks)), is_gradient=True)

    def _each(self, name: str, value: Any = None) -> Sequence[Any]:
        """A setting's value for each dual block."""
        value = getattr(self, name, value)
        count = len(self.operator) if self.stacked else 1
        if not (self.stacked and isinstance(value, list | tuple)):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{name} has {len(value)} entries, but there are {count} operators")
        return value

    def _steps(
        self, x: Tensor, blocks: list["_Block"], batching: Batching
    ) -> tuple[Step, tuple[Step, ...], Scalar | None]:
        """`tau`, `sigma`, and the slack if the norm bounds show that there is enough."""
        lipschitz = _lipschitz(self.grad_G, self.lipschitz_G, "lipschitz_G", x, batching)
        tau = None if self.tau is None else batching.step(self.tau, "tau", x)
        given = [block.sigma for block in blocks if block.sigma is not None]
        if tau is not None and len(given) == len(blocks):
            _require_short(tau, lipschitz, "tau must be below 2 / lipschitz_G")
            return tau, tuple(given), _slack(tau, lipschitz, blocks, x)
        if any(isinstance(step, OperatorStep) for step in (tau, *given)) or 0 < len(given) < len(blocks):
            raise ValueError("give every step if one is an OperatorStep, and every sigma if one is given")
        if lipschitz is None or any(block.lipschitz is None for block in blocks):
            raise ValueError(
                "give lipschitz_G and lipschitz_F for the gradients that you pass, or both steps"
            )
        if not given:
            squared_norm = sum(block.squared_norm for block in blocks)
            if tau is None:
                room = squared_norm**0.5 if self.grad_G is None else COUPLING * lipschitz
            else:
                assert not isinstance(tau, OperatorStep)
                room = 0.99 * (1 / batching.largest(tau, x) - lipschitz / 2)
                require(torch.as_tensor(room), lambda r: r > 0, "tau must be below 2 / lipschitz_G")
            for block in blocks:
                lipschitz_F = 0.0 if block.lipschitz is None else block.lipschitz
                block.sigma = _against(1 / (squared_norm / room + lipschitz_F), block.start)
        if tau is None:
            coupling = _coupling(blocks)
            if coupling is None:
                raise ValueError("sigma must be below 1 / lipschitz_F for tau to follow from it")
            tau = _against(1 / (1.01 * coupling + SLACK * lipschitz), x)
        return tau, tuple(b.sigma for b in blocks if b.sigma is not None), _slack(tau, lipschitz, blocks, x)


class _Block:
    """One dual variable of a saddle-point problem."""

    SETTINGS = ("operator", "prox_f", "grad_F", "lipschitz_F", "sigma")

    def __init__(
        self,
        x: Tensor,
        batching: Batching,
        operator: Any,
        prox: Any,
        gradient: Any,
        lipschitz: Any,
        sigma: Any,
        start: Any,
    ) -> None:
        self.x, self.batching, self.operator = x, batching, _linear_operator(operator, x)
        self.forward = batching.function(self.operator, "operator")
        self.adjoint = batching.function(self.operator.adjoint, "the adjoint")
        self.start = torch.zeros_like(self.forward(x))
        if start is not None:
            shape, self.start = self.start.shape, batching.tensor(start, "dual0").to(x)
            if self.start.shape != shape:
                raise ValueError(f"dual0 must have the shape of Kx, {tuple(shape[not batching.batched :])}")
        self.prox = batching.prox(prox, sigma, "prox_f")
        self.gradient = None if gradient is None else batching.function(gradient, "grad_F")
        self.lipschitz = _lipschitz(gradient, lipschitz, "lipschitz_F", x, batching)
        self.sigma = None if sigma is None else batching.step(sigma, "sigma", self.start)

    @cached_property
    def squared_norm(self) -> Scalar:
        """An upper bound."""
        if isinstance(self.operator, LinearMap):
            bound = LinearMap(self.forward, self.adjoint, self.operator.norm).norm_bound_for(self.x)
        else:
            bound = self.operator.norm_bound_for(self.batching.drop(self.x))
        squared = bound.detach().square().clamp_min(1e-30)
        return squared if self.batching.batched else float(squared.max())


def _linear_operator(operator: Any, x: Tensor) -> LinearOperator:
    if isinstance(operator, LinearOperator):
        return operator
    if callable(operator):
        raise TypeError("the operator needs an adjoint: wrap both callables in a LinearMap")
    matrix = as_real_tensor(operator, "the operator").to(x)
    if matrix.ndim != 2 or matrix.shape[1] != x.shape[-1]:
        raise ValueError(
            f"a matrix operator needs {x.shape[-1]} columns, but its shape is {tuple(matrix.shape)}"
        )
    require(matrix, torch.isfinite, "the operator has values that are not finite (NaN or infinity)")
    norm = float(torch.linalg.matrix_norm(matrix.detach(), 2)) if readable(matrix) else 0.0
    return LinearMap(lambda v: v @ matrix.T, lambda y: y @ matrix, norm or None)


def _lipschitz(gradient: Any, value: Any, name: str, x: Tensor, batching: Batching) -> Scalar | None:
    if gradient is None:
        return 0.0
    return None if value is None else batching.constant(value, name, x)


def _coupling(blocks: list[_Block]) -> Scalar | None:
    """What the dual blocks take from `1/tau`, if that can be bounded."""
    total: Scalar = 0.0
    for block in blocks:
        if block.lipschitz is None or block.sigma is None or isinstance(block.sigma, OperatorStep):
            return None
        room = 1 / block.batching.largest(block.sigma, block.start) - block.lipschitz
        if not _holds(room > 0):
            return None
        total = total + block.squared_norm / room
    return total


def _slack(tau: Step, lipschitz: Scalar | None, blocks: list[_Block], x: Tensor) -> Scalar | None:
    coupling = None if isinstance(tau, OperatorStep) else _coupling(blocks)
    if coupling is None or isinstance(tau, OperatorStep):
        return None
    slack = 1 / tau - _against(coupling, x)
    if _holds(slack > _against(0.0 if lipschitz is None else lipschitz / 2, x)):
        return slack
    for block in blocks:
        if isinstance(tau, float) and isinstance(block.sigma, float):
            # The bound on the norm may be loose, so only an estimate from below can refuse the steps.
            norm = LinearMap(block.forward, block.adjoint).norm_bound_for(x) / 1.1
            require(
                tau * block.sigma * norm**2, lambda q: q < 1.001, "tau * sigma * ||K||^2 must not exceed 1"
            )
    return None


def _require_short(step: Step, lipschitz: Scalar | None, message: str) -> None:
    if isinstance(step, float) and lipschitz is not None and not _holds(step * lipschitz < 2):
        raise ValueError(message)


def _holds(condition: bool | Tensor) -> bool:
    """Steps that cannot be read are taken on trust."""
    return condition if isinstance(condition, bool) else not readable(condition) or bool(condition.all())


def _against(constant: Scalar, like: Tensor) -> Scalar:
    return per_sample(constant, like) if isinstance(constant, Tensor) else constant
