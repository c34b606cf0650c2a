"""What borders, sizes, threads and methods cost."""

import multiprocessing
import statistics
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torch_qnfbs as qn
from torch_qnfbs.operators.fourier import fast_size

from .cases import find_kernel, make_case, median_times, picture
from .race import PROBLEMS


def borders(args: Namespace) -> None:
    """Each boundary on data blurred in that way, and unknown borders on circular data too."""
    columns = ["Unknown", "Unknown, circular data", "Symmetric"]
    print("| Problem | Circular, ms |", " | ".join(columns), "|\n" + "|---" * 5 + "|")
    rows = []
    for problem in PROBLEMS[: args.problems]:
        circular, valid, symmetric = (
            make_case(*problem, args.data, args.size, boundary).solver(args.device)
            for boundary in ("circular", "valid", "symmetric")
        )
        calls: list[Any] = [circular, partial(valid, "unknown"), partial(circular, "unknown"), symmetric]
        base, *others = median_times(dict(enumerate(calls)), args.repeats).values()
        rows.append([seconds / base for seconds in others])
        print(
            f"| {problem[0]}, {problem[1]} | {1e3 * base:.0f} |", *(f"{ratio:.1f}x |" for ratio in rows[-1])
        )
    print(
        "| Geometric mean | |",
        *(f"{statistics.geometric_mean(column):.1f}x |" for column in zip(*rows, strict=True)),
    )

    prime = next(n for n in range(args.size, 1, -1) if all(n % d for d in range(2, n)))
    solvers = {
        n: make_case(*PROBLEMS[0], args.data, n, "valid").solver(args.device)
        for n in (prime, fast_size(prime))
    }
    slow, fast = median_times(
        {n: partial(solve, "unknown") for n, solve in solvers.items()}, args.repeats
    ).values()
    print(f"\nUnknown borders: {prime} pixels a side take {slow / fast:.2f}x the time of {fast_size(prime)}.")


def methods(args: Namespace) -> None:
    solve = make_case(*PROBLEMS[0], args.data, args.size // 2, "valid").solver(args.device)
    names = ("fbs", "ifbs", "qn", "iqn", "rqn")
    calls = {
        (name, metric): partial(solve, method=name, metric=metric)
        for name in names
        for metric in ("spectral", "scalar")
    }
    calls["auto", "plain"] = partial(solve, fused=False)
    seconds = median_times(dict(calls), args.repeats)
    cells = {key: f"{int(call().iterations)}, {1e3 * seconds[key]:.0f}" for key, call in calls.items()}
    print("| `method` | Spectral: iterations, ms | Scalar: iterations, ms |\n|---|---|---|")
    for name in names:
        print(f'| `"{name}"` | {cells[name, "spectral"]} | {cells[name, "scalar"]} |')
    print(f"| The default with `fused=False` | {cells['auto', 'plain']} | |")


def sizes(args: Namespace) -> None:
    n = args.size
    shapes = [
        (1, 1, n, n),
        (1, 1, 4 * n, 4 * n),
        (64, 1, 64, 64),
        (1, 3, n, n),
        (1, 1, n // 8, n // 2, n // 2),
    ]
    print("| Shape | Iterations | ms | ms, one thread | Peak MiB |\n" + "|---" * 5 + "|")
    for shape in shapes:
        # A fresh process for each, so that its peak is its own.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print("|", " x ".join(map(str, shape)), pool.apply(_size_row, (shape, args)), flush=True)


def _size_row(shape: tuple[int, ...], args: Namespace) -> str:
    kernel = qn.gaussian_kernel((1.5, 1.5, 1.5)) if len(shape) == 5 else find_kernel("shake:1", args.data)
    blur, side = qn.Blur(torch.as_tensor(kernel).float()), shape[-1]
    scene = torch.tensor(picture("camera", max(512, side + 128)), dtype=torch.float32, device=args.device)
    planes = [scene[100 + i // 4 :, 60 + i :][:side, :side] for i in range(int(np.prod(shape[:-2])))]
    x = torch.stack(planes).reshape(shape)
    b = blur(x) + 0.01 * torch.randn_like(x)
    qn.deblur(b[..., :32, :32], blur.kernel, 1e-3, tol=0, max_iter=2)
    solve = partial(qn.deblur, b, blur.kernel, 1e-3)
    peak = _peak_mib(solve, args.device)
    calls: dict[int, Any] = {
        count: partial(_on_threads, count, solve) for count in (torch.get_num_threads(), 1)
    }
    seconds = list(median_times(calls, args.repeats if b.numel() < 1 << 20 else 1).values())
    return (
        f"| {int(solve().iterations.max())} | {1e3 * seconds[0]:.0f} | {1e3 * seconds[-1]:.0f} | {peak:.0f} |"
    )


def _on_threads(count: int, call: Callable[[], object]) -> None:
    torch.set_num_threads(count)
    call()


def _peak_mib(call: Callable[[], object], device: torch.device) -> float:
    """The process's peak during the call, above what it held before."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20
    if sys.platform != "linux":
        return float("nan")

    def status(field: str) -> int:
        with open("/proc/self/status") as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith(field))

    before = status("VmRSS")
    call()
    return (status("VmHWM") - before) / 1024
