"""Proximal quasi-Newton descent for the loop: its start, and when it has converged."""

import math

import torch
from torch import Tensor

from ..core.checks import require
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
"""The first step's largest entry, over the length of the starting point, or over 1 if that is zero."""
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
        self.objective, self.every, self.method = objective, every, Method(metric=BFGS(memory=memory))
        # A vanishing step only projects onto the constraints.
        given, vanishing = x, numbers(x.new_full((len(x),), torch.finfo(x.dtype).eps ** 2))
        x = objective.backward(x.detach(), vanishing)
        if x.shape != given.shape:
            raise ValueError("the prox must keep the shape of its point: check the shapes of its weights")
        value, gradient = objective.evaluate(x)
        message = "the prox, the objective or its gradient is not finite (NaN or infinity)"
        require(value.flatten() + gradient.abs().amax(1), torch.isfinite, f"{message} at the starting point")
        value, length = numbers(value), numbers(x.norm(dim=1))
        self._test = _ConvergenceTest(length, torch.finfo(x.dtype), has_values)
        zero, pairs = 0 * value, SecantPairs((), (), (), _first_scale(objective, x, length, gradient))
        rounding = self._test.rounding(abs(value))
        local = LocalModel(value, gradient, pairs, zero + 1, zero + CAREFUL_STEPS, rounding)
        self.start = self._tested = State(0, (x,), (x,), (x,), local=local)
        self._due, self._may_rescale = WINDOW, memory > 0 and acts_on_entries(objective.prox)
        self._units, self._in_units, self._rescaling = torch.ones_like(x), objective, zero > 0

    def advance(self, state: State, count: int) -> State:
        for _ in range(count):
            state = step(self._in_units, self.method, state)
            if state.iteration == self._due:
                state = self._test(self._in_units, self._tested, state)
                if self._may_rescale and state.iteration >= EQUILIBRATE_FROM:
                    state = self._equilibrate(state)
                self._tested, self._due = state, state.iteration + max(WINDOW, state.iteration // 10)
        return state

    def inspect(self, state: State) -> Report:
        """The point is the rows and their steps. The residual is that of the last test, or 1 before any."""
        assert state.local is not None
        x, wait = state.z[0], self.every or self._due - state.iteration
        residual, stalled = as_column(self._test.residual, x)[:, 0], as_column(self._test.stalled, x)[:, 0]
        steps = as_column(state.local.pairs.scale, x)
        point = (self._units * x, self._units.square() * steps) if self._may_rescale else (x, steps)
        return Report(point, residual, wait, stalled.bool())

    def _equilibrate(self, state: State) -> State:
        """Take half of the imbalance away, by powers of two, so that zeros and bounds stay exact."""
        assert state.local is not None
        local, octaves = state.local, octaves_of_imbalance(state.local.pairs)
        self._rescaling = self._rescaling | (numbers(octaves.abs().amax(1)) > IMBALANCE)
        if none(self._rescaling):
            return state
        wanted = self._units * (self._rescaling * -octaves / 2).clamp(-3, 3).round().nan_to_num().exp2()
        eps = torch.finfo(wanted.dtype).eps
        units = wanted.clamp(eps, 1 / eps)
        change, self._units, self._in_units = units / self._units, units, in_units(self.objective, units)
        moves = tuple(s / change for s in local.pairs.moves)
        pairs = local.pairs._replace(moves=moves, changes=tuple(y * change for y in local.pairs.changes))
        local = local._replace(gradient=local.gradient * change, pairs=pairs)
        z = (state.z[0] / change,)
        return State(state.iteration, z, z, z, local=local)


class _ConvergenceTest:
    """The residual is the move of a plain step, over the length of the point.

    That alone says little on an ill-conditioned problem. So while the objective falls by more than rounding,
    the residual is also at least the relative move and the relative fall since the last test.
    """

    def __init__(self, length: Number, precision: torch.finfo, has_values: bool) -> None:
        self.precision, self.has_values, zero = precision, has_values, 0 * length
        self.residual, self.stalled = zero + 1, zero > 0
        self._longest_point, self._longest_step, self._least_slope = length, zero, zero + math.inf
        self._total_fall = self._net_fall = self._idle_tests = zero

    def __call__(self, objective: Composite, before: State, state: State) -> State:
        """Sets `residual` and `stalled`, and gives the state a new estimate of the value's rounding."""
        assert state.local is not None and before.local is not None
        (x,), local, eps, tiny = state.z, state.local, self.precision.eps, self.precision.tiny
        # At a kink of f the scale collapses, and so its own step would pass for convergence.
        size = larger(local.pairs.scale, 1e-4 * self._longest_step)
        v = add_multiple(x, -size, local.gradient)
        stepped = objective.backward(v, size)
        gram = inner_products(x, stepped - x, x - before.z[0], v - stepped, kind=local.value)
        length, plain, move = (gram[i][i] ** 0.5 for i in range(3))
        fall, height = before.local.value - local.value, abs(local.value)
        if self.has_values and not objective.values_penalty:
            fall = fall - gram[2][3] / size  # The penalty's subgradient times the move.
        self._total_fall = self._total_fall + larger(fall, 0.0)
        self._longest_point = larger(length, self._longest_point)
        self._longest_step = larger((fall > local.rounding) * local.pairs.scale, self._longest_step)

        # The floor lets a solution at zero be recognised.
        unit = larger(length, eps**0.5 * self._longest_point) + tiny
        progress = larger(move / unit, fall / (larger(self._total_fall, height) + tiny))
        residual = larger(where(fall > eps * height, progress, 0.0), plain / unit)
        self.stalled = (residual < eps) | self._is_idle(plain / size, fall, local)
        residual = where(self.stalled, residual * unit / larger(self._longest_point, unit), residual)
        self.residual = where(length + residual + 1e3 * height < self.precision.max, residual, math.nan)
        # Terms of the size of curvature times |x|^2 may have cancelled in the value.
        return state._replace(local=local._replace(rounding=self.rounding(height + length * length / size)))

    def rounding(self, height: Number) -> Number:
        return ROUNDING * self.precision.eps * height if self.has_values else math.inf

    def _is_idle(self, slope: Number, fall: Number, local: LocalModel) -> Number:
        """Whether neither the objective nor its slope has reached a new low in `PATIENCE` tests."""
        net_fall = larger(self._net_fall + fall, -local.rounding)
        advancing = (slope < self._least_slope) | (net_fall > self.precision.eps * abs(local.value))
        self._least_slope, self._net_fall = smaller(slope, self._least_slope), smaller(net_fall, 0.0)
        self._idle_tests = where(advancing, 0.0, self._idle_tests + 1)
        return (self._idle_tests >= PATIENCE) & self.has_values


def _first_scale(objective: Composite, x: Tensor, length: Number, gradient: Tensor) -> Number:
    slope = numbers(gradient.abs().amax(1))
    scale = FIRST_MOVE * where(length > 0, length, 1.0) / where(slope > 0, slope, 1.0)
    scale = smaller(scale, torch.finfo(x.dtype).max ** 0.6)
    for _ in range(3):
        # A penalty that is not convex may hold the point still under any short step.
        still = numbers((objective.backward(add_multiple(x, -scale, gradient), scale) == x).all(1))
        if none(still):
            break
        scale = where(still, 10 * scale, scale)
    return scale
