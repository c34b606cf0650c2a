"""The resolvent in a metric that is simple plus and minus low rank, for use on its own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import as_real_tensor, require
from ..points import Point, add
from .batching import Batching
from .equation import ProxResponse, RootEquation
from .low_rank import LowRank
from .roots import Newton, RootFinder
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
        plus, minus: Factors of shape `(*z.shape, rank)`, or `z.shape` for rank 1. Both together take a root
            search within a root search.
        forward: `Bz`, which makes this a forward-backward step.
        root: The root finder, `Newton()` by default.
        batched: Whether the first axis of `z` runs over separate problems.
    """
    batching = Batching(batched)
    point = batching.tensor(z, "z")
    base = batching.step(step, "step", point)
    factors = ((plus, "plus", 1.0), (minus, "minus", -1.0))
    terms = [
        LowRank((_columns(u, name, point, batching),), sign) for u, name, sign in factors if u is not None
    ]
    terms = [term for term in terms if term.rank > 0]
    _require_definite(terms, base)
    start = point
    if forward is not None:
        force = batching.tensor(forward, "forward").to(point)
        if force.shape != point.shape:
            raise ValueError(f"forward must have the shape of z, not {tuple(batching.drop(force).shape)}")
        start = point - times(base, force)
    respond: Callable[[Point], Point] = ProxResponse(start, base, batching.prox(prox, step, "prox"))
    for term in terms:
        respond = _perturbed(respond, term, (point,), root or Newton())
    return batching.drop(respond(())[0])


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


def _perturbed(
    respond: Callable[[Point], Point], term: LowRank, z: Point, root: RootFinder
) -> Callable[[Point], Point]:
    """The response in the metric that has `term` added."""

    def perturbed(outer: Point) -> Point:
        shifted: Callable[[Point], Point] = lambda shift: respond(add(outer, shift))  # noqa: E731
        if isinstance(respond, ProxResponse):
            shifted = ProxResponse(respond.argument(outer), respond.step, respond.prox)
        return shifted(term.shift(root(RootEquation(term, z, shifted))))

    return perturbed


def _columns(factor: Any, name: str, z: Tensor, batching: Batching) -> Tensor:
    u = batching.lift(as_real_tensor(factor, name).to(z))
    require(u, torch.isfinite, f"{name} has values that are not finite (NaN or infinity)")
    if u.shape == z.shape:
        return u.unsqueeze(1)
    if u.shape[:-1] != z.shape:
        shape, given = tuple(batching.drop(z).shape), tuple(batching.drop(u).shape)
        raise ValueError(f"{name} must have the shape of z, {shape}, perhaps with a last axis; got {given}")
    return u.movedim(-1, 1).contiguous()


def _require_definite(terms: list[LowRank], step: Step) -> None:
    """`V` is positive definite exactly if `diag(signs) + U^T step U` has the signature of `diag(signs)`."""
    if not terms or terms[-1].sign == 1:
        return
    both = LowRank((torch.cat([term.columns[0].detach() for term in terms], 1),), 1.0)
    gram = torch.stack([both.coordinates((times(step, u),)) for u in both.columns[0].unbind(1)], 2)
    signs = torch.cat([gram.new_full((term.rank,), float(term.sign)) for term in terms])
    require(
        gram + signs.diag(),
        lambda matrix: (torch.linalg.eigvalsh(matrix) < 0).sum(1) == terms[-1].rank,
        "the metric is not positive definite: minus is too large for this step",
    )
