"""Other solvers of the circular problem. Each takes a case and a step size, and does its set-up at once.

It returns a function that runs a number of iterations from the start, and passes each image to `watch` if
there is one, until that returns true. Only that function is timed.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .cases import Case

Watch = Callable[[Any], bool] | None
Run = Callable[[int, Watch], Any]
RELAXATION = 1.8


def _origin_kernel(case: Case, kernel: np.ndarray, centre: list[int]) -> np.ndarray:
    padded = np.pad(kernel, [(0, n - k) for n, k in zip(case.b.shape, kernel.shape, strict=True)])
    return np.roll(padded, [-c for c in centre], (0, 1))


def _iterate(step: Callable[[], Any], count: int, watch: Watch) -> Any:
    for _ in range(count):
        x = step()
        if watch and watch(x):
            break
    return x


def admm(case: Case, rho: float) -> Run:
    """Textbook relaxed ADMM in float64: the independent optimum, and the iteration count to beat."""
    b = torch.tensor(case.b, dtype=torch.float64)
    transfer = torch.fft.rfft2(
        torch.tensor(_origin_kernel(case, case.kernel, [k // 2 for k in case.kernel.shape]))
    )
    rows, columns = (
        torch.fft.fftfreq(b.shape[0], dtype=b.dtype),
        torch.fft.rfftfreq(b.shape[1], dtype=b.dtype),
    )
    laplacian = 4 * (torch.sin(torch.pi * rows)[:, None] ** 2 + torch.sin(torch.pi * columns) ** 2)
    target, system = transfer.conj() * torch.fft.rfft2(b), transfer.abs() ** 2 + rho * laplacian

    def differences(x: torch.Tensor) -> torch.Tensor:
        return torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x])

    def run(count: int, watch: Watch) -> Any:
        z = differences(b)
        u = torch.zeros_like(z)

        def step() -> torch.Tensor:
            nonlocal z, u
            p, q = rho * (z - u)
            x = torch.fft.irfft2(
                (target + torch.fft.rfft2(p.roll(1, 0) - p + q.roll(1, 1) - q)) / system, b.shape
            )
            v = u + z.lerp(differences(x), RELAXATION)
            u = v * (case.mu / rho / torch.hypot(*v)).clamp_max(1)
            z = v - u
            return x

        return _iterate(step, count, watch)

    return run


def scico(case: Case, rho: float) -> Run:
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    b, centre = jnp.array(case.b), [k // 2 for k in case.kernel.shape]
    solver = ADMM(
        f=loss.SquaredL2Loss(
            b, A=linop.CircularConvolve(jnp.array(case.kernel, b.dtype), b.shape, h_center=centre)
        ),
        g_list=[case.mu * functional.L21Norm()],
        C_list=[linop.FiniteDifference(b.shape, circular=True)],
        rho_list=[rho],
        alpha=RELAXATION,
        x0=b,
        subproblem_solver=CircularConvolveSolver(),
    )
    z, u = list(solver.z_list), list(solver.u_list)

    def step() -> Any:
        solver.step()
        return solver.x

    def run(count: int, watch: Watch) -> Any:
        solver.x, solver.z_list, solver.u_list = b, list(z), list(u)
        return _iterate(step, count, watch).block_until_ready()

    return run


def sporco(case: Case, rho: float) -> Run:
    from sporco.admm.tvl2 import TVL2Deconv

    # It takes backward differences, so it gets the problem turned around.
    kernel = _origin_kernel(case, case.kernel[::-1, ::-1], [(k - 1) // 2 for k in case.kernel.shape])
    b = np.ascontiguousarray(case.b[::-1, ::-1])
    settings = {"rho": rho, "AutoRho": {"Enabled": False}, "RelaxParam": RELAXATION, "FastSolve": True}
    options = TVL2Deconv.Options({**settings, "MaxMainIter": 1})
    solver = TVL2Deconv(kernel.astype(np.float32), b, case.mu, options)
    differences = np.stack([b - np.roll(b, 1, axis) for axis in (0, 1)], -1)

    def run(count: int, watch: Watch) -> Any:
        solver.Y, solver.U = differences.copy(), np.zeros_like(differences)
        return _iterate(lambda: solver.solve()[::-1, ::-1], count, watch)

    return run


def deepinv(case: Case, step: float) -> Run:
    import deepinv as dinv

    b, kernel = (torch.tensor(array, dtype=torch.float32)[None, None] for array in (case.b, case.kernel))
    physics = dinv.physics.BlurFFT(b.shape[1:], kernel)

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
