"""TV plus wavelets, TGV, and TV with L1 under a circular blur, as deepinv and SCICO can solve them."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt
import torch

from .peers import RELAXATION, Run, Watch, _iterate

KINDS = ("TV + wavelets", "TGV", "TV with L1")
WAVELETS = 0.5
"""Their factor beside TV."""


@dataclass(frozen=True)
class Composite:
    kind: str
    b: np.ndarray
    """A batch `(B, N, N)`."""
    kernel: np.ndarray
    mu: float

    @property
    def basis(self) -> np.ndarray:
        """The orthonormal matrix of Daubechies' second wavelet, which acts on rows and on columns."""
        bands = pywt.wavedec(np.eye(self.b.shape[-1]), "db2", "periodization", level=3, axis=0)
        return np.concatenate(bands).astype(np.float32)


class Saddle:
    """`min f(u) + g(K u)` in the array library `xp`. `u` holds the image, and for TGV the slopes.

    `K` stacks a first-order part and `balance` times a second part: wavelets, second order, or the blur.
    """

    def __init__(self, problem: Composite, xp: Any, balance: float = 1.0) -> None:
        self.xp, self.kind, self.mu, self.balance = xp, problem.kind, problem.mu, balance
        shift = [-(k // 2) for k in problem.kernel.shape]
        placed = np.pad(problem.kernel, [(0, problem.b.shape[-1] - k) for k in problem.kernel.shape])
        self.transfer = xp.asarray(np.fft.rfft2(np.roll(placed, shift, (0, 1))).astype(np.complex64))
        self.b, self.basis = xp.asarray(problem.b), xp.asarray(problem.basis)
        self.target, self.power = xp.conj(self.transfer) * xp.fft.rfft2(self.b), abs(self.transfer) ** 2
        self.start = xp.stack([self.b, 0 * self.b, 0 * self.b] if self.kind == "TGV" else [self.b])
        self.squared_norm = 8 + balance**2
        if self.kind == "TGV":
            self.squared_norm = np.linalg.eigvalsh([[8, 8**0.5], [8**0.5, 1 + 8 * balance**2]])[1].item()

    def forward(self, u: Any) -> Any:
        x, ahead, behind = u[0], self._ahead, self._behind
        first = [ahead(x, 0), ahead(x, 1)]
        if self.kind == "TGV":
            first = [first[0] - u[1], first[1] - u[2]]
            second = [behind(u[1], 0), behind(u[2], 1), (ahead(u[1], 1) + ahead(u[2], 0)) / 2**0.5]
        else:
            second = [self._filter(self.transfer, x) if "L1" in self.kind else self.basis @ x @ self.basis.T]
        return self.xp.stack(first + [self.balance * row for row in second])

    def adjoint(self, y: Any) -> Any:
        ahead, behind, q = self._ahead, self._behind, self.balance * y[2:]
        x = -behind(y[0], 0) - behind(y[1], 1)
        if self.kind == "TGV":
            slopes = [-y[i] - ahead(q[i], i) - behind(q[2], 1 - i) / 2**0.5 for i in (0, 1)]
            return self.xp.stack([x, *slopes])
        if "L1" in self.kind:
            return (x + self._filter(self.xp.conj(self.transfer), q[0]))[None]
        return (x + self.basis.T @ q[0] @ self.basis)[None]

    def primal_prox(self, u: Any, tau: float) -> Any:
        if "L1" in self.kind:
            return u
        x = self.xp.fft.irfft2((self.xp.fft.rfft2(u[:1]) + tau * self.target) / (1 + tau * self.power))
        return self.xp.concatenate([x, u[1:]])

    def dual_prox(self, y: Any, sigma: float) -> Any:
        second = y[2:] - sigma * self.balance * self.b if "L1" in self.kind else y[2:]
        parts = (y[:2], self.mu), (second, self._second_weight / self.balance)
        return self.xp.concatenate([p * (r / self.xp.clip(self._lengths(p), r, None)) for p, r in parts])

    def objective(self, u: Any) -> float:
        p = self.forward(u)
        second = p[2:] / self.balance - (self.b if "L1" in self.kind else 0)
        value = self.mu * self._lengths(p[:2]).sum() + self._second_weight * self._lengths(second).sum()
        if "L1" not in self.kind:
            value = value + 0.5 * ((self._filter(self.transfer, u[0]) - self.b) ** 2).sum()
        return float(value)

    @property
    def _second_weight(self) -> float:
        return {"TGV": 2 * self.mu, "TV with L1": 1.0}.get(self.kind, WAVELETS * self.mu)

    def _lengths(self, p: Any) -> Any:
        return self.xp.sqrt((p * p).sum(0))

    def _filter(self, multiplier: Any, x: Any) -> Any:
        return self.xp.fft.irfft2(multiplier * self.xp.fft.rfft2(x))

    def _ahead(self, x: Any, axis: int) -> Any:
        return self.xp.roll(x, -1, axis - 2) - x

    def _behind(self, x: Any, axis: int) -> Any:
        return x - self.xp.roll(x, 1, axis - 2)


def deepinv(problem: Composite, sigma: float, second: float) -> Run:
    """PDCP, with the data's prox by FFT. The steps are those of the two dual parts."""
    import deepinv as dinv

    saddle = Saddle(problem, torch, math.sqrt(second / sigma))

    class Dual(dinv.optim.DataFidelity):
        def prox_conjugate(self, y: Any, *_: Any, gamma: float = 1.0, **__: Any) -> Any:
            return saddle.dual_prox(y, gamma)

    class Primal(dinv.optim.Prior):
        def prox(self, u: Any, *_: Any, gamma: float = 1.0, **__: Any) -> Any:
            return saddle.primal_prox(u, gamma)

    def run(count: int, watch: Watch) -> Any:
        model = dinv.optim.PDCP(
            K=saddle.forward,
            K_adjoint=saddle.adjoint,
            data_fidelity=Dual(),
            prior=Primal(),
            stepsize=1 / (sigma * saddle.squared_norm),
            stepsize_dual=sigma,
            max_iter=count,
            custom_init=lambda *_: {"est": (saddle.start, saddle.start, 0 * saddle.forward(saddle.start))},
        )

        def observe(_: object, __: object, output: dict[str, Any]) -> None:
            if watch and watch(output["est"][0]):
                raise StopIteration

        model.fixed_point.iterator.register_forward_hook(observe)
        with torch.no_grad(), contextlib.suppress(StopIteration):
            return model(saddle.b, dinv.physics.LinearPhysics())

    return run


def scico(problem: Composite, rho: float, second: float) -> Run:
    """Relaxed ADMM with its solve by FFT. That does not take TGV's coupled variables, which get PDHG."""
    import jax
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize import ADMM, PDHG
    from scico.optimize.admm import CircularConvolveSolver

    saddle = Saddle(problem, jnp, math.sqrt(second / rho))
    b, basis = saddle.b, saddle.basis

    def given(prox: Callable[..., Any], name: str = "prox") -> Any:
        compiled = jax.jit(prox)
        methods = {name: lambda _, v, lam=1.0, **__: compiled(v, lam), "has_prox": True, "has_eval": False}
        return type("Given", (functional.Functional,), methods)()

    def shrunk(v: Any, threshold: float) -> Any:
        return v - jnp.clip(v, -threshold, threshold)

    if problem.kind == "TGV":
        stacked = linop.LinearOperator(
            saddle.start.shape, eval_fn=saddle.forward, adj_fn=saddle.adjoint, jit=True
        )
        terms = given(saddle.primal_prox), given(saddle.dual_prox, "conj_prox")
        solver = PDHG(*terms, stacked, 1 / (rho * saddle.squared_norm), rho, x0=saddle.start)
    else:
        centre = [k // 2 for k in problem.kernel.shape]
        blur = linop.CircularConvolve(jnp.array(problem.kernel), b.shape, ndims=2, h_center=centre)
        fit, operator = loss.SquaredL2Loss(b, A=blur), linop.Identity(b.shape)
        other = given(lambda v, t: basis.T @ shrunk(basis @ v @ basis.T, t * WAVELETS * problem.mu) @ basis)
        if "L1" in problem.kind:
            fit, operator, other = None, blur, given(lambda v, t: b + shrunk(v - b, t))
        solver = ADMM(
            fit,
            [problem.mu * functional.L21Norm(), other],
            [linop.FiniteDifference(b.shape, axes=(1, 2), circular=True), operator],
            [rho, second],
            alpha=RELAXATION,
            x0=b,
            subproblem_solver=CircularConvolveSolver(ndims=2),
        )
    first = {name: value for name, value in vars(solver).items() if name in ("x", "z", "z_list", "u_list")}

    def step() -> Any:
        solver.step()
        return solver.x

    def run(count: int, watch: Watch) -> Any:
        vars(solver).update({k: list(v) if isinstance(v, list) else v for k, v in first.items()})
        return _iterate(step, count, watch).block_until_ready()

    return run
