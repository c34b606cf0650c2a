"""Compare the methods on the scalar metric with plain PDHG whose steps are tuned for each problem.

Iterations are counted first and kept in a file, so that a second run only takes the times.
"""

import argparse
import itertools
import json
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_qnfbs as qn
from torch_qnfbs.experiments.pictures import sample_picture
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.formulations.formulation import Tuning
from torch_qnfbs.fused.steppers import start_stepper
from torch_qnfbs.psf.shapes import disk_kernel, motion_kernel

TARGET, NOISE = 1e-3, 0.01
METHODS = ("fbs", "ifbs", "qn", "iqn", "rqn")
# Factors on the default dual step, and on the primal step's margin: its slack is 0.505 L or L.
GRID = list(itertools.product((1, 0.5, 2, 0.25, 4, 0.125), (0.25, 25)))


class Case(NamedTuple):
    picture: str
    size: int
    kernel: str
    boundary: str
    mu: float
    bounded: bool

    def __str__(self) -> str:
        box = ", box" if self.bounded else ""
        return f"{self.picture} {self.size}, {self.kernel}, {self.boundary}, mu {self.mu:g}{box}"


CASES = [
    Case("camera", 64, "motion 9", "circular", 1e-3, True),
    Case("astronaut", 64, "disk 3", "circular", 3e-4, True),
    Case("coins", 64, "disk 2", "valid", 1e-3, False),
    Case("text", 64, "motion 7", "symmetric", 5e-4, False),
    Case("coffee", 96, "motion 11", "valid", 5e-4, False),
    Case("chelsea", 96, "disk 2", "symmetric", 1e-3, True),
    Case("brick", 96, "motion 15", "circular", 3e-4, False),
    Case("rocket", 96, "disk 4", "zeros", 5e-4, True),
    Case("camera", 128, "disk 3", "valid", 5e-4, True),
    Case("gravel", 128, "motion 9", "circular", 1e-3, False),
    Case("astronaut", 128, "motion 13", "symmetric", 3e-4, True),
    Case("camera", 256, "motion 15", "circular", 1e-3, True),
    Case("coffee", 256, "disk 4", "circular", 5e-4, False),
    Case("astronaut", 128, "varying 11", "zeros", 5e-4, True),
]


def varying_blur(size: int, length: float) -> qn.LinearMap:
    """Motion whose direction turns across the picture: 25 blurs, blended by bilinear windows."""
    kernels = [motion_kernel(length, angle) for angle in range(0, 175, 7)]
    side = max(max(k.shape) for k in kernels)
    padded = [
        torch.nn.functional.pad(k, [(side - n) // 2 for n in k.shape[::-1] for _ in range(2)])
        for k in kernels
    ]
    blur = qn.Blur(torch.stack(padded)[None], "zeros")
    hats = (1 - (torch.linspace(0, 4, size) - torch.arange(5)[:, None]).abs()).clamp_min(0)
    windows = (hats[:, None, :, None] * hats[None, :, None, :]).flatten(0, 1)

    def forward(x: Tensor) -> Tensor:
        return (windows * blur(x.expand(-1, len(windows), -1, -1))).sum(1, keepdim=True)

    def adjoint(y: Tensor) -> Tensor:
        return blur.adjoint(windows * y).sum(1, keepdim=True)

    # Rows sum to at most 1, so the largest column sum bounds the squared norm.
    return qn.LinearMap(forward, adjoint, float(adjoint(torch.ones(1, 1, size, size)).max()) ** 0.5)


class Trial:
    def __init__(self, case: Case) -> None:
        shape, extent = case.kernel.split()
        self.case = case
        self.operator: qn.LinearOperator
        if shape == "varying":
            self.operator = varying_blur(case.size, float(extent))
        else:
            kernel = disk_kernel(float(extent)) if shape == "disk" else motion_kernel(float(extent), 30)
            self.operator = qn.Blur(kernel, case.boundary)
        blurred = self.operator(sample_picture(case.picture, case.size).float())
        self.b = blurred + NOISE * torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0))
        self.bounds = (0.0, 1.0) if case.bounded else None
        self.problem = build_problem(self.b, self.operator, case.mu, bounds=self.bounds)

    def objective(self, x: Tensor) -> float:
        x, variation = (
            x.double(),
            qn.TotalVariation("circular" if self.case.boundary == "circular" else "neumann"),
        )
        return float(0.5 * (self.operator(x) - self.b).square().sum() + self.case.mu * variation(x))

    def iterates(self, name: str, steps: tuple[float, float] = (1, 1)) -> Iterator[Tensor]:
        """By the path that `deblur` takes."""
        stepper = start_stepper(self.problem, name, "scalar", fused=True, measuring=False)
        tuning = Tuning(regularizer=steps[0], data=steps[1])
        while True:
            stepper.advance(1, tuning)
            yield stepper.estimate[0]

    def value(self, x: Tensor) -> float:
        return self.objective(self.problem.to_caller(x))

    def after(self, count: int, name: str, steps: tuple[float, float] = (1, 1)) -> Tensor:
        return next(itertools.islice(self.iterates(name, steps), count - 1, None))

    def optimum(self) -> tuple[float, float]:
        """The lower of two long runs, and their relative difference."""
        values = [self.value(self.after(800, "iqn"))]
        if isinstance(self.operator, qn.Blur):
            options: dict[str, Any] = {"metric": "spectral", "tol": 0, "max_iter": 1500}
            kernel, case = self.operator.kernel, self.case
            values.append(
                self.objective(qn.deblur(self.b, kernel, case.mu, case.boundary, self.bounds, **options).x)
            )
        else:
            values.append(self.value(self.after(800, "ifbs")))
        return min(values), max(values) / min(values) - 1

    def count(self, optimum: float, limit: int, name: str, steps: tuple[float, float] = (1, 1)) -> int | None:
        """The iterations to the target, to within 2%, if that is at most `limit`."""
        for k, x in enumerate(itertools.islice(self.iterates(name, steps), limit), 1):
            if (k % (1 + k // 50) == 0 or k == limit) and self.value(x) <= (1 + TARGET) * optimum:
                return k
        return None

    def seconds(self, count: int, name: str, steps: tuple[float, float] = (1, 1)) -> float:
        return min(timeit.repeat(lambda: self.after(count, name, steps), number=1, repeat=2))


def count_iterations(trial: Trial) -> dict[str, Any]:
    optimum, doubt = trial.optimum()
    tuned, best = 20_000, GRID[0]
    for steps in GRID:
        count = trial.count(optimum, tuned - 1, "fbs", steps)
        if count is not None:
            tuned, best = count, steps
    counts = {name: trial.count(optimum, 4 * tuned, name) for name in METHODS}
    errors = {name: trial.value(trial.after(4 * tuned, name)) / optimum - 1 for name in METHODS[2:]}
    return {"doubt": doubt, "tuned": tuned, "steps": best, "counts": counts, "errors": errors}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--counts", type=Path, default=Path("quasi_newton_counts.json"), help="where counts are kept"
    )
    parser.add_argument(
        "--only", type=int, nargs="+", choices=range(len(CASES)), metavar="N", help="problems to run"
    )
    args = parser.parse_args(argv)
    known = json.loads(args.counts.read_text()) if args.counts.exists() else {}
    print("Tuned PDHG's iterations and time over each method's, to a relative objective error of 1e-3\n")
    print("| Problem | Tuned PDHG |", " | ".join(METHODS), "|\n|" + "---|" * (2 + len(METHODS)))
    rows, gains = [], []
    for case in [CASES[i] for i in args.only or range(len(CASES))]:
        trial = Trial(case)
        if str(case) not in known:
            known[str(case)] = count_iterations(trial)
            args.counts.write_text(json.dumps(known, indent=1))
        row = known[str(case)]
        seconds = trial.seconds(row["tuned"], "fbs", row["steps"])
        ratios = [
            (row["tuned"] / n, seconds / trial.seconds(n, name)) if n else (float("nan"),) * 2
            for name, n in row["counts"].items()
        ]
        print(f"| {case} | {row['tuned']}, {seconds:.2f} s | {_cells(ratios)} |", flush=True)
        rows.append(row)
        gains.append(ratios)
    means = torch.tensor(gains).log().mean(0).exp().tolist()
    print(f"| Geometric mean | | {_cells(means)} |\n")
    for name in METHODS[2:]:
        print(f"{name}: worst error at 4 times PDHG's iterations {max(r['errors'][name] for r in rows):.1e}")
    print(f"The two runs behind each optimum differ by at most {max(row['doubt'] for row in rows):.1e}")


def _cells(ratios: list[Any]) -> str:
    return " | ".join(f"{iterations:.1f} / {seconds:.1f}" for iterations, seconds in ratios)
