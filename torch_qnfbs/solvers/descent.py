"""Proximal quasi-Newton descent for the loop: its start, and when it has converged."""

import math

import torch
from torch import Tensor

from ..checks import require
from ..functions.proxes import acts_on_entries
from ..quasi_newton.bfgs import BFGS, SecantPairs
from ..quasi_newton.numbers import (
    Number,
    add_multiple,
    as_column,
    inner_products,
    larger,
    none,
    numbers,
    smaller,
    where,
)
from .equilibration import in_units, octaves_of_imbalance
from .loop import Report
from .methods import Method
from .splitting import Composite
from .step import CAREFUL_STEPS, LocalModel, State, step

MEMORY = 8
FIRST_MOVE = 0.01
"""The first step's length, over that of the starting point, or of 1 if that is zero."""
WINDOW = 5
"""The iterations between two tests for convergence. Later it is a tenth of those taken."""
PATIENCE = 6
"""The tests without any progress after which a sample has stalled."""
EQUILIBRATE_FROM, IMBALANCE = 20, 3.0
"""The first iteration at which unknowns are rescaled, and the octaves of imbalance that set that off."""
ROUNDING = 30
"""The rounding error of a value, in units of the dtype's precision."""


class Descent:
    """Minimises a `Composite` from the rows `x`.

    The residual is the move of a plain step, over the length of the point. That alone says little on an
    ill-conditioned problem. So while the objective falls by more than rounding, the residual is also at least
    the relative move and the relative fall since the last test.

    Args:
        has_values: False if `evaluate` gives only gradients, and zero for each value.
        every: The iterations between reports, if not those between tests.
    """

    def __init__(
        self,
        objective: Composite,
        x: Tensor,
        memory: int = MEMORY,
        has_values: bool = True,
        every: int | None = None,
    ) -> None:
        self.objective, self.has_values, self.every = objective, has_values, every
        self.method, self.precision = Method(metric=BFGS(memory=memory)), torch.finfo(x.dtype)
        self._in_units = objective
        # A vanishing step only projects onto the constraints.
        x = self._prox(x.detach(), numbers(x.new_full((len(x),), self.precision.eps**2)))
        value, gradient = objective.evaluate(x)
        message = "the objective or its gradient is not finite (NaN or infinity) at the starting point"
        require(value.flatten() + gradient.abs().amax(1), torch.isfinite, message)
        value, self._extent = numbers(value), numbers(x.norm(dim=1))
        zero, pairs = 0 * value, SecantPairs((), (), (), self._first_scale(x, gradient))
        local = LocalModel(value, gradient, pairs, zero + 1, zero + CAREFUL_STEPS, self._rounding(abs(value)))
        self.start = self._tested = State(0, (x,), (x,), (x,), local=local)
        self._due, self._residual, self._least, self._stalled = WINDOW, zero + 1, zero + math.inf, zero > 0
        self._longest = self._fallen = self._gain = self._idle = zero
        self._units, self._rescaling = torch.ones_like(x), zero > 0
        self._may_rescale = memory > 0 and acts_on_entries(objective.prox)

    def advance(self, state: State, count: int) -> State:
        for _ in range(count):
            state = step(self._in_units, self.method, state)
            if state.iteration == self._due:
                state = self._test(state)
                if self._may_rescale and state.iteration >= EQUILIBRATE_FROM:
                    state = self._equilibrate(state)
                self._tested = state
        return state

    def inspect(self, state: State) -> Report:
        """The point is the rows and their steps. The residual is that of the last test, or 1 before any."""
        assert state.local is not None
        x, wait = state.z[0], self.every or self._due - state.iteration
        residual, stalled = (as_column(number, x)[:, 0] for number in (self._residual, self._stalled))
        steps = as_column(state.local.pairs.scale, x)
        point = (self._units * x, self._units.square() * steps) if self._may_rescale else (x, steps)
        return Report(point, residual, wait, stalled.bool())

    def _test(self, state: State) -> State:
        assert state.local is not None and self._tested.local is not None
        (x,), (value, gradient, pairs, *_), (eps, tiny) = (
            state.z,
            state.local,
            (self.precision.eps, self.precision.tiny),
        )
        # At a kink of f the scale collapses, and so its own step would pass for convergence.
        size = larger(pairs.scale, 1e-4 * self._longest)
        v = add_multiple(x, -size, gradient)
        stepped = self._prox(v, size)
        gram = inner_products(x, stepped - x, x - self._tested.z[0], v - stepped, kind=value)
        length, plain, move = (gram[i][i] ** 0.5 for i in range(3))
        fall = self._tested.local.value - value
        if self.has_values and not self.objective.values_penalty:
            fall = fall - gram[2][3] / size
        self._fallen, self._extent = self._fallen + larger(fall, 0.0), larger(length, self._extent)
        # The floor lets a solution at zero be recognised.
        unit = larger(length, eps**0.5 * self._extent) + tiny
        progress = larger(move / unit, fall / (larger(self._fallen, abs(value)) + tiny))
        residual = larger(where(fall > eps * abs(value), progress, 0.0), plain / unit)

        self._longest = where(fall > state.local.rounding, larger(self._longest, pairs.scale), self._longest)
        self._gain = larger(self._gain + fall, -state.local.rounding)
        advancing = (plain / size < self._least) | (self._gain > eps * abs(value))
        self._least, self._gain = smaller(plain / size, self._least), smaller(self._gain, 0.0)
        self._idle = where(advancing, 0.0, self._idle + 1)
        self._stalled = (residual < eps) | ((self._idle >= PATIENCE) & self.has_values)
        residual = where(self._stalled, residual * unit / larger(self._extent, unit), residual)
        self._residual = where(length + residual + 1e3 * abs(value) < self.precision.max, residual, math.nan)
        self._due = state.iteration + max(WINDOW, state.iteration // 10)
        # Terms of the size of curvature times |x|^2 may have cancelled in the value.
        rounding = self._rounding(abs(value) + length * length / size)
        return state._replace(local=state.local._replace(rounding=rounding))

    def _equilibrate(self, state: State) -> State:
        """Take half of the imbalance away, by powers of two, so that zeros and bounds stay exact."""
        assert state.local is not None
        pairs, octaves = state.local.pairs, octaves_of_imbalance(state.local.pairs)
        self._rescaling = self._rescaling | (numbers(octaves.abs().amax(1)) > IMBALANCE)
        if none(self._rescaling):
            return state
        wanted = self._units * (self._rescaling * -octaves / 2).clamp(-3, 3).round().nan_to_num().exp2()
        units = wanted.clamp(self.precision.eps, 1 / self.precision.eps)
        change, self._units, self._in_units = units / self._units, units, in_units(self.objective, units)
        pairs = pairs._replace(
            moves=tuple(s / change for s in pairs.moves), changes=tuple(y * change for y in pairs.changes)
        )
        z, local = (
            (state.z[0] / change,),
            state.local._replace(gradient=state.local.gradient * change, pairs=pairs),
        )
        return State(state.iteration, z, z, z, local=local)

    def _first_scale(self, x: Tensor, gradient: Tensor) -> Number:
        slope = numbers(gradient.abs().amax(1))
        scale = FIRST_MOVE * where(self._extent > 0, self._extent, 1.0) / where(slope > 0, slope, 1.0)
        scale = smaller(scale, self.precision.max**0.6)
        for _ in range(3):
            # A penalty that is not convex may hold the point still under any short step.
            still = numbers((self._prox(add_multiple(x, -scale, gradient), scale) == x).all(1))
            if none(still):
                break
            scale = where(still, 10 * scale, scale)
        return scale

    def _rounding(self, size: Number) -> Number:
        return ROUNDING * self.precision.eps * size if self.has_values else math.inf

    def _prox(self, v: Tensor, size: Number) -> Tensor:
        return v if self._in_units.prox is None else self._in_units.prox(v, size)
