"""The resolvent in a metric that is simple plus and minus low rank, for use on its own."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.checks import as_real_tensor, readable, require
from ..core.devices import precise, product
from .batching import Batching
from .equation import ProxResponse, RootEquation
from .low_rank import LowRank
from .roots import ConvergenceWarning, Newton, RootFinder
from .steps import Step, times


def low_rank_resolvent(
    prox: Callable[..., Tensor] | None,
    z: Any,
    *,
    step: Any = 1.0,
    plus: Any = None,
    minus: Any = None,
    forward: Any = None,
    root: RootFinder | None = None,
    batched: bool = False,
) -> Tensor:
    """The point `x` with `0 in V (x - z) + A x + forward`, for `V = step^-1 + plus plus^T - minus minus^T`.

    If `A` is the subdifferential of `g`, `x` minimises `g(x) + <forward, x> + 0.5 ||x - z||_V^2`.

    Args:
        prox: `prox(v, step)`, the resolvent of `A` in the metric `step^-1`.
        z: The point.
        step: A number, a diagonal that broadcasts against `z`, or an `OperatorStep`.
        plus, minus: Factors of shape `(*z.shape, rank)`, or `z.shape` for rank 1.
        forward: `Bz`, which makes this a forward-backward step.
        root: The root finder, `Newton()` by default. No other takes terms of both signs.
        batched: Whether the first axis of `z` runs over separate problems.
    """
    batching = Batching(batched)
    point = batching.tensor(z, "z")
    base = batching.step(step, "step", point)
    plus, minus = (_columns(u, name, point, batching) for u, name in ((plus, "plus"), (minus, "minus")))
    term = _joined(plus, minus, base)
    start = point
    if forward is not None:
        force = batching.tensor(forward, "forward").to(point)
        if force.shape != point.shape:
            raise ValueError(f"forward must have the shape of z, not {tuple(batching.drop(force).shape)}")
        start = point - times(base, force)
    respond = ProxResponse(start, base, batching.prox(prox, step, "prox"))
    if term.rank == 0:
        return batching.drop(respond(())[0])
    equation, one_sign = RootEquation(term, (point,), respond), not (plus.numel() and minus.numel())
    xi = (root if root is not None and (one_sign or isinstance(root, Newton)) else Newton())(equation)
    if root is None and readable(xi) and _is_unsolved(equation, xi):
        message = "the root was not found: use float64, or pass root=Newton(max_iter=1000)"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return batching.drop(respond(term.shift(xi))[0])


def split_low_rank(matrix: Any, basis: Any = None) -> tuple[Tensor, Tensor]:
    """Factors `(plus, minus)` of the symmetric `Q = matrix`, or of `Q = basis matrix basis^T`."""
    matrix = as_real_tensor(matrix, "the matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.numel() == 0:
        raise ValueError(f"the matrix must be square, but its shape is {tuple(matrix.shape)}")
    require(matrix, torch.isfinite, "the matrix has values that are not finite (NaN or infinity)")
    rounding = 4 * len(matrix) * torch.finfo(matrix.dtype).eps
    require(matrix, lambda q: (q - q.T).abs() <= rounding * q.abs().max(), "the matrix must be symmetric")
    values, vectors = torch.linalg.eigh(matrix)
    if basis is not None:
        basis = as_real_tensor(basis, "basis").to(matrix)
        if basis.shape[-1:] != matrix.shape[:1]:
            raise ValueError(f"basis must have {len(matrix)} columns, but its shape is {tuple(basis.shape)}")
        vectors = basis @ vectors
    floor = rounding * values.abs().max()
    plus, minus = (
        vectors[..., kept] * values[kept].abs().sqrt() for kept in (values > floor, values < -floor)
    )
    return plus, minus


@torch.no_grad()
def _is_unsolved(equation: RootEquation, xi: Tensor) -> bool:
    """Whether `l` is far from zero, both against its first value and against rounding."""
    left, first = (equation(point).norm(dim=1) for point in (xi, equation.origin()))
    return bool((left > torch.finfo(xi.dtype).eps ** 0.5 * first + 100 * equation.rounding_error()).any())


def _columns(factor: Any, name: str, z: Tensor, batching: Batching) -> Tensor:
    if factor is None:
        return z.unsqueeze(1)[:, :0]
    u = batching.lift(as_real_tensor(factor, name).to(z))
    require(u, torch.isfinite, f"{name} has values that are not finite (NaN or infinity)")
    if u.shape == z.shape:
        return u.unsqueeze(1)
    if u.shape[:-1] != z.shape:
        shape, given = tuple(batching.drop(z).shape), tuple(batching.drop(u).shape)
        raise ValueError(f"{name} must have the shape of z, {shape}, perhaps with a last axis; got {given}")
    return u.movedim(-1, 1).contiguous()


def _joined(plus: Tensor, minus: Tensor, step: Step) -> LowRank:
    """One term `U diag(signs) U^T` for both, with columns that are orthogonal in the step's inner product.

    The root equation is then strongly monotone whenever `V` is positive definite, as `Newton` needs.
    """
    if minus.numel() == 0:
        return LowRank((plus,), 1.0)
    both = LowRank((torch.cat([minus, plus], 1),), 1.0)
    with torch.no_grad():
        gram = torch.stack([both.coordinates((times(step, u),)) for u in both.columns[0].unbind(1)], 2)
    signs = torch.cat([-gram.new_ones(minus.shape[1]), gram.new_ones(plus.shape[1])])
    require(
        gram + signs.diag(),
        lambda matrix: (torch.linalg.eigvalsh(matrix) < 0).sum(1) == minus.shape[1],
        "the metric is not positive definite: minus is too large for this step",
    )
    if plus.numel() == 0:
        return LowRank((minus,), -1.0)
    # With gram = L L^T and L^T diag(signs) L = P D P^T, the mix |D|^(1/2) P^T L^-1 keeps the term as it is.
    # The ridge is for columns that depend on each other.
    ridge = torch.finfo(gram.dtype).eps ** 0.5 * (gram.diagonal(0, 1, 2) + 1e-3)
    factor = torch.linalg.cholesky_ex(precise(gram + ridge.diag_embed()))[0]
    values, vectors = torch.linalg.eigh(factor.mT @ (precise(signs)[:, None] * factor))
    mix = torch.linalg.solve_triangular(
        factor, values.abs().sqrt()[..., None] * vectors.mT, upper=False, left=False
    )
    columns = product(mix.to(gram), both.columns[0].reshape(*gram.shape[:2], -1))
    return LowRank((columns.view(both.columns[0].shape),), signs.expand(len(gram), -1))
