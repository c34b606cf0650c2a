"""Other solvers of the same problems. Each takes a case and its step sizes, and does its set-up at once.

It returns a function that runs a number of iterations from the start, and passes each image to `watch` if
there is one, until that returns true. Only that function is timed.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len

from .cases import Case

Watch = Callable[[Any], bool] | None
Run = Callable[[int, Watch], Any]
RELAXATION = 1.8


def _on_grid(array: np.ndarray, grid: Sequence[int], mode: Any = "constant") -> np.ndarray:
    return np.pad(array, [(0, n - k) for n, k in zip(grid, array.shape, strict=True)], mode)


def _origin_kernel(grid: Sequence[int], kernel: np.ndarray, centre: list[int]) -> np.ndarray:
    return np.roll(_on_grid(kernel, grid), [-c for c in centre], (0, 1))


class _Periodic:
    """A case on a periodic grid. With "valid" borders, masks say which data and which differences count."""

    def __init__(self, case: Case) -> None:
        taps, valid = case.kernel.shape, case.boundary == "valid"
        widths = [((k - 1) // 2 * valid, k // 2 * valid) for k in taps]
        start = np.pad(case.b, widths, "edge")
        self.grid = tuple(next_fast_len(n, real=True) if valid else n for n in start.shape)
        self.start, self.image = _on_grid(start, self.grid, "edge"), tuple(slice(n) for n in start.shape)
        self.centre = [k - 1 if valid else k // 2 for k in taps]
        self.b, self.measured = (_on_grid(array, self.grid) for array in (case.b, np.ones_like(case.b)))
        sizes = np.subtract(start.shape, valid * np.eye(2, dtype=int))
        self.counted = np.stack([_on_grid(np.ones(size, np.float32), self.grid) for size in sizes])


def _iterate(step: Callable[[], Any], count: int, watch: Watch) -> Any:
    for _ in range(count):
        x = step()
        if watch and watch(x):
            break
    return x


def admm(case: Case, rho: float, data_rho: float | None = None) -> Run:
    """Textbook relaxed ADMM in float64: the independent optimum, and the iteration count to beat.

    With `data_rho` the blurred image is split off too, which unknown borders need (Almeida and Figueiredo).
    """
    layout = _Periodic(case)
    b, measured, counted, start = (
        torch.tensor(array, dtype=torch.float64)
        for array in (layout.b, layout.measured, layout.counted, layout.start)
    )
    transfer = torch.fft.rfft2(torch.tensor(_origin_kernel(layout.grid, case.kernel, layout.centre)))
    rows, columns = (
        torch.fft.fftfreq(b.shape[0], dtype=b.dtype),
        torch.fft.rfftfreq(b.shape[1], dtype=b.dtype),
    )
    laplacian = 4 * (torch.sin(torch.pi * rows)[:, None] ** 2 + torch.sin(torch.pi * columns) ** 2)
    weight = data_rho or 1.0
    system = weight * transfer.abs() ** 2 + rho * laplacian

    def differences(x: torch.Tensor) -> torch.Tensor:
        return torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x])

    def run(count: int, watch: Watch) -> Any:
        z, blurred = differences(start), torch.fft.irfft2(transfer * torch.fft.rfft2(start), b.shape)
        u, pull, target = torch.zeros_like(z), torch.zeros_like(b), transfer.conj() * torch.fft.rfft2(b)

        def step() -> torch.Tensor:
            nonlocal z, u, blurred, pull, target
            if data_rho:
                target = weight * transfer.conj() * torch.fft.rfft2(blurred - pull)
            p, q = rho * (z - u)
            spectrum = (target + torch.fft.rfft2(p.roll(1, 0) - p + q.roll(1, 1) - q)) / system
            x = torch.fft.irfft2(spectrum, b.shape)
            v = u + z.lerp(differences(x), RELAXATION)
            u = counted * v
            u = u * (case.mu / rho / torch.hypot(*u)).clamp_max(1)
            z = v - u
            if data_rho:
                v = pull + blurred.lerp(torch.fft.irfft2(transfer * spectrum, b.shape), RELAXATION)
                pull = measured * (v - b) / (1 + weight)
                blurred = v - pull
            return x[layout.image]

        return _iterate(step, count, watch)

    return run


def scico(case: Case, rho: float, data_rho: float | None = None) -> Run:
    """With `data_rho`, the mask of unknown borders is split off."""
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    layout = _Periodic(case)
    b, start, counted = jnp.array(layout.b), jnp.array(layout.start), jnp.array(layout.counted)
    blur = linop.CircularConvolve(jnp.array(case.kernel, b.dtype), b.shape, h_center=layout.centre)
    differences = linop.FiniteDifference(b.shape, circular=True)

    class MaskedLengths(functional.L21Norm):
        def prox(self, v: Any, lam: float = 1.0, **_: Any) -> Any:
            return jnp.where(counted, super().prox(counted * v, lam), v)

    if data_rho is None:
        fit, terms = loss.SquaredL2Loss(b, A=blur), [(case.mu * functional.L21Norm(), differences, rho)]
    else:
        masked = loss.SquaredL2Loss(b, W=linop.Diagonal(jnp.array(layout.measured)))
        fit, terms = None, [(case.mu * MaskedLengths(), differences, rho), (masked, blur, data_rho)]
    lists = map(list, zip(*terms, strict=True))
    solver = ADMM(fit, *lists, alpha=RELAXATION, x0=start, subproblem_solver=CircularConvolveSolver())
    z, u = list(solver.z_list), list(solver.u_list)

    def step() -> Any:
        solver.step()
        return solver.x

    def run(count: int, watch: Watch) -> Any:
        solver.x, solver.z_list, solver.u_list = start, list(z), list(u)
        x = _iterate(step, count, watch and (lambda x: watch(x[layout.image])))
        return x[layout.image].block_until_ready()

    return run


def sporco(case: Case, rho: float) -> Run:
    from sporco.admm.tvl2 import TVL2Deconv

    # It takes backward differences, so it gets the problem turned around.
    kernel = _origin_kernel(case.b.shape, case.kernel[::-1, ::-1], [(k - 1) // 2 for k in case.kernel.shape])
    b = np.ascontiguousarray(case.b[::-1, ::-1])
    settings = {"rho": rho, "AutoRho": {"Enabled": False}, "RelaxParam": RELAXATION, "FastSolve": True}
    options = TVL2Deconv.Options({**settings, "MaxMainIter": 1})
    solver = TVL2Deconv(kernel.astype(np.float32), b, case.mu, options)
    differences = np.stack([b - np.roll(b, 1, axis) for axis in (0, 1)], -1)

    def run(count: int, watch: Watch) -> Any:
        solver.Y, solver.U = differences.copy(), np.zeros_like(differences)
        return _iterate(lambda: solver.solve()[::-1, ::-1], count, watch)

    return run


def deepinv(case: Case, step: float, device: torch.device | str = "cpu") -> Run:
    import deepinv as dinv

    b, kernel = (
        torch.tensor(array, dtype=torch.float32).to(device)[None, None] for array in (case.b, case.kernel)
    )
    physics = dinv.physics.BlurFFT(b.shape[1:], kernel, device=device)

    def run(count: int, watch: Watch) -> Any:
        def adjoint(p: torch.Tensor) -> torch.Tensor:
            return p[..., 0].roll(1, 2) - p[..., 0] + p[..., 1].roll(1, 3) - p[..., 1]

        def start(y: torch.Tensor, _: object) -> dict[str, Any]:
            return {"est": (y, y, y.new_zeros((*y.shape, 2)))}

        model = dinv.optim.PDCP(
            K=lambda x: torch.stack([x.roll(-1, 2) - x, x.roll(-1, 3) - x], -1),
            K_adjoint=adjoint,
            data_fidelity=dinv.optim.L2(),
            prior=dinv.optim.L12Prior(),
            lambda_reg=case.mu,
            stepsize=step,
            stepsize_dual=1 / (8 * step),
            max_iter=count,
            g_first=True,
            custom_init=start,
        )

        def observe(_: object, __: object, output: dict[str, Any]) -> None:
            if watch and watch(output["est"][0]):
                raise StopIteration

        model.fixed_point.iterator.register_forward_hook(observe)
        with torch.no_grad(), contextlib.suppress(StopIteration):
            return model(b, physics)

    return run
