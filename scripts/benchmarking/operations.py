"""The operations that each call would launch on a GPU, and its reads, counted on the CPU by a stand-in."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from skimage import data

import torch_qnfbs as qn

from .simulation import SimulatedGPU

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


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on a small picture")
    parser.add_argument("--data", type=Path, help="not needed: the picture comes with scikit-image")
    args = parser.parse_args(argv)
    print("| Call | Operations | Reads | Operations at first |\n|---|---|---|---|")
    for name, counts in count(64 if args.quick else 256).items():
        print("|", " | ".join(map(str, [name, *counts])), "|")
