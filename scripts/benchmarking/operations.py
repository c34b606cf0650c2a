"""What each call would launch and read on a GPU, and the bytes that a step moves, counted by a stand-in."""

import argparse
import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from skimage import data

import torch_qnfbs as qn

from .simulation import SimulatedGPU, Traffic

SHAPES = {"photo": (3, 3000, 4000), "microscopy": (1, 64, 512, 512), "astronomy": (1, 512, 512)}

Counts = dict[str, Sequence[int]]


def calls(size: int) -> dict[str, Callable[[], object]]:
    start, kernel = 256 - size // 2, qn.gaussian_kernel(1.5)
    sharp = torch.tensor(data.camera()[start : start + size, start : start + size] / 255).float()[None, None]
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    b = qn.Blur(kernel)(sharp) + 0.01 * noise

    def train(**options: Any) -> Callable[[], object]:
        layer = qn.QNPDHGLayer(kernel, 10, **options)
        return lambda: (layer(b[..., :64, :64]) - sharp[..., :64, :64]).square().mean().backward()

    return {
        "`deblur(b, kernel)`": lambda: qn.deblur(b, kernel),
        "The same with a given mu": lambda: qn.deblur(b, kernel, 7e-4),
        "A ten-step layer, inference": torch.no_grad()(lambda layer=qn.QNPDHGLayer(kernel, 10): layer(b)),  # noqa: B008
        "A training step of it": train(),
        "The same, circular": train(boundary="circular"),
        "The same, with bounds": train(bounds=(0, 1)),
        "`deblur` with the learned prior": lambda: qn.deblur(b[..., :64, :64], kernel, regularizer="learned"),
    }


def count(size: int) -> Counts:
    found = calls(size)
    with SimulatedGPU().installed() as gpu:
        return {name: gpu.count(call) for name, call in found.items()}


def traffic(preset: str, shape: Sequence[int], steps: int, kernels: bool) -> Traffic:
    """Of a whole call. Only the astronomy preset needs values, so the others run on meta tensors."""
    b, options = torch.empty(1, *shape, device="meta"), qn.preset(preset)
    options.update(tol=0, max_iter=steps)
    if preset == "astronomy":
        b = 100 + torch.randn(b.shape, generator=torch.Generator().manual_seed(0))
    kernel = qn.gaussian_kernel((2.0,) * (len(shape) - 1)).to(b.device)
    with Traffic() as counted, counted.on_kernels() if kernels and b.is_meta else contextlib.nullcontext():
        qn.deblur(b, kernel, 0.02 if b.is_meta else 5.0, fused=b.is_meta, **options)
    return counted


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on a small picture")
    parser.add_argument("--data", type=Path, help="not needed: the picture comes with scikit-image")
    args = parser.parse_args(argv)
    print("| Call | Operations | Reads | Operations at first |\n|---|---|---|---|")
    for name, counts in count(64 if args.quick else 256).items():
        print("|", " | ".join(map(str, [name, *counts])), "|")
    if not args.quick:
        print(
            "\n| Preset | Shape | GB a step | In plain torch | Peak MiB | In plain torch |\n"
            + "|---" * 6
            + "|"
        )
        for name, shape in SHAPES.items():
            runs = [[traffic(name, shape, steps, kernels) for steps in (4, 5)] for kernels in (True, False)]
            moved = [f"{(last.moved - first.moved) / 1e9:.2f}" for first, last in runs]
            peaks = [f"{last.peak / 2**20:.0f}" for _, last in runs]
            print("|", " | ".join([name, " x ".join(map(str, shape)), *moved, *peaks]), "|")
