"""The steps of `solve` where the caller gives none: Lipschitz constants are found, and steps balanced."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, dot, safe_sqrt
from ..operators.probing import chirp
from ..quasi_newton.batching import Batching
from ..quasi_newton.numbers import Number, inner_products, larger, numbers, smaller, where
from .dual_block import DualBlock
from .splitting import PrimalDual
from .step_sizes import SLACK, shaped_for

RETUNINGS = frozenset({10, 20, *(round(30 * 1.4**k) for k in range(19))})
"""The iterations at which steps are balanced and inertia restarts. After the last, steps only shorten."""
REFRESHES = frozenset(sorted(RETUNINGS)[5::2])
"""The retunings at which an estimated constant may fall."""
PROBES = (8, 2)
"""The steps of the power iteration, at first and at each refresh."""
RELEASE = 4.0
"""The factor on `sigma` while the prox holds `x` still and only the dual moves."""
MARGIN = 1.05
"""The factor on the steepest secant, which lies below the true constant."""


class Lipschitz:
    """An estimate of `1 / cocoercivity`, from a power iteration on differences. Each secant may raise it."""

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor, is_gradient: bool = True) -> None:
        self.function, self.is_gradient, self.precision = function, is_gradient, torch.finfo(x.dtype)
        self._direction = 0.5 + chirp(_rows(x))
        self._last: Point = ()
        self._value: Number = 0.0
        self._probe(x, PROBES[0])
        # Where the function is flat any step will do, until a secant says otherwise.
        self._value = where(self._value > 0, self._value, 1.0)

    @property
    def value(self) -> Scalar:
        return self._value.flatten() if isinstance(self._value, Tensor) else self._value

    def observe(self, x: Tensor, value: Tensor) -> None:
        last, self._last = self._last, (_rows(x), _rows(value))
        if last:
            self._value = larger(MARGIN * self._steepness(last[0], last[1], *self._last), self._value)

    def refresh(self, x: Tensor) -> None:
        """Let the estimate fall to the curvature at `x`. The power iteration finds that for a gradient."""
        if self.is_gradient:
            before = self._value
            self._probe(x, PROBES[1])
            self._value = larger(self._value, before / 10)

    def _probe(self, x: Tensor, count: int) -> None:
        z, w, tiny = _rows(x), _rows(self.function(x.detach())), self.precision.tiny
        length, slope = numbers(z.norm(dim=1)), numbers(w.norm(dim=1))
        reach, found = 0.01 * where(length > 0, length, 1.0), self._value
        for _ in range(count):
            # A hundredth of a step is short enough to be local, and long enough to survive rounding.
            hundredth = larger(0.01 * larger(length, slope / (found + tiny)), reach / 100)
            reach = where(found > 0, hundredth, reach)
            probe = z + reach * torch.nn.functional.normalize(self._direction, eps=tiny)
            value = _rows(self.function(probe.view(x.shape)))
            found = self._steepness(z, w, probe, value)
            self._direction = where(found > 0, value - w, self._direction)
            reach = where(found > 0, reach, 30 * reach)
        self._value = MARGIN * found

    def _steepness(self, z: Tensor, w: Tensor, z_next: Tensor, w_next: Tensor) -> Number:
        """`|y| / |s|` for a gradient and otherwise `|y|^2 / <s, y>`, less what rounding may have added."""
        gram = inner_products(z_next - z, w_next - w, z, w, kind=numbers(z[:, 0]))
        move, change, length, slope = (gram[i][i] ** 0.5 for i in range(4))
        noise = 30 * self.precision.eps * (self._value * length + slope)
        ratio = where(move > 0, larger(change - noise, 0.0), 0.0) / (move + self.precision.tiny)
        if self.is_gradient:
            return ratio
        cosine = (gram[0][1] + noise * move) / (move * change + self.precision.tiny)
        return ratio / smaller(larger(cosine, 1e-3), 1.0)


class Adaptation:
    """Keeps `1/tau = coupling + SLACK * lipschitz`, where each dual block adds `sigma ||K||^2` to the first.

    Args:
        constants: For the primal block and each dual one: the Lipschitz constant, or its estimate.
        couplings: What each dual block takes from `1/tau` at first.
        balances: Whether the dual steps may change.
    """

    def __init__(
        self,
        start: Point,
        batching: Batching,
        constants: Sequence[Scalar | Lipschitz],
        blocks: Sequence[DualBlock] = (),
        couplings: Sequence[Scalar] = (),
        balances: bool = False,
    ) -> None:
        self.batching, self.constants, self.blocks = batching, constants, blocks
        self.couplings, self.balances, self._before = list(couplings), balances, start
        self.estimates = [(i, c) for i, c in enumerate(constants) if isinstance(c, Lipschitz)]

    def with_steps(self, splitting: PrimalDual) -> PrimalDual:
        x, coupling = self._before[0], sum(self.couplings)
        lipschitz, *dual = (c.value if isinstance(c, Lipschitz) else c for c in self.constants)
        inverse, sigma = 1.01 * coupling + SLACK * lipschitz, splitting.sigma
        if self.balances:
            blocks = zip(self.blocks, self.couplings, dual, strict=True)
            sigma = tuple(
                shaped_for(1 / (b.squared_norm / c + lipschitz_F), b.start) for b, c, lipschitz_F in blocks
            )
        slack = None if splitting.slack is None else shaped_for(inverse - coupling, x)
        return replace(splitting, tau=shaped_for(1 / inverse, x), sigma=sigma, slack=slack)

    def observed(self, splitting: PrimalDual) -> PrimalDual:
        """The same splitting, whose gradients the estimates see."""

        def gradient(z: Point) -> Point:
            values = splitting.forward(z)
            for i, estimate in self.estimates:
                estimate.observe(z[i], values[i])
            return values

        return replace(splitting, gradient=gradient) if self.estimates else splitting

    def retune(self, iteration: int, z: Point) -> None:
        """Move each `sigma` halfway, on a log scale, to `|dy| / (||K|| |dx|)` since the last time."""
        for i, estimate in self.estimates if iteration in REFRESHES else ():
            estimate.refresh(z[i])
        if not self.balances:
            return
        (dx, primal_moved), *moves = (_move(now, before) for now, before in zip(z, self._before, strict=True))
        held = (_rows(z[0]) == _rows(self._before[0])).all(1)
        for i, (block, (dy, moved)) in enumerate(zip(self.blocks, moves, strict=True)):
            ratio = block.squared_norm**0.5 * dy / (dx * self.couplings[i])
            factor = torch.where(primal_moved, ratio.clamp(1e-4, 1e4).sqrt(), torch.where(held, RELEASE, 1))
            coupling = self.couplings[i] * torch.where(moved, factor, 1)
            self.couplings[i] = coupling if self.batching.batched else self.batching.one_for_all(coupling[0])
        self._before = z


def _move(now: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    """The move's length, and whether that is more than rounding. If not, the length is 1."""
    change = (now - before,)
    length = safe_sqrt(dot(change, change))
    moved = length > 10 * torch.finfo(now.dtype).eps * _rows(now).norm(dim=1)
    return torch.where(moved, length, 1), moved


def _rows(x: Tensor) -> Tensor:
    return x.detach().reshape(len(x), -1)
