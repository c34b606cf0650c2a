"""The operations that each call would launch on a GPU, and its reads, counted on the CPU by a stand-in."""

import argparse
import json
import os
import subprocess
import sys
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

    found = {
        "`deblur(b, kernel)`": lambda: qn.deblur(b, kernel),
        "The same with a given mu": lambda: qn.deblur(b, kernel, 7e-4),
        "A ten-step layer, inference": torch.no_grad()(lambda layer=qn.QNPDHGLayer(kernel, 10): layer(b)),  # noqa: B008
        "A training step of it": train(),
        "The same, circular": train(boundary="circular"),
        "The same, with bounds": train(bounds=(0, 1)),
    }
    if hasattr(qn, "FilterBank"):
        found["`deblur` with the learned prior"] = lambda: qn.deblur(
            b[..., :64, :64], kernel, regularizer="learned"
        )
    return found


def count(size: int) -> Counts:
    found = calls(size)
    with SimulatedGPU().installed() as gpu:
        return {name: gpu.count(call) for name, call in found.items()}


def count_in(checkout: Path, size: int) -> Counts:
    """The same for another checkout of the package, in a process of its own."""
    path = os.pathsep.join([str(checkout.resolve()), str(Path(__file__).parents[1])])
    program = f"import json, benchmarking.operations as o; print(json.dumps(o.count({size})))"
    command, environment = [sys.executable, "-P", "-c", program], {**os.environ, "PYTHONPATH": path}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)  # type: ignore[no-any-return]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--against", type=Path, help="the checkout of another version, to count beside this one"
    )
    parser.add_argument("--quick", action="store_true", help="on a small picture")
    parser.add_argument("--data", type=Path, help="not needed: the picture comes with scikit-image")
    args = parser.parse_args(argv)
    if args.against and not (args.against / "torch_qnfbs").is_dir():
        parser.error(f"{args.against} has no folder torch_qnfbs")
    size = 64 if args.quick else 256
    other = count_in(args.against, size) if args.against else {}
    columns = [
        "Call",
        "Operations",
        "Reads",
        "Operations at first",
        *["The other's operations", "Its reads", "Ratio"] * bool(other),
    ]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for name, ours in count(size).items():
        theirs = (
            [*other[name][:2], f"{other[name][0] / ours[0]:.1f}x"]
            if name in other
            else [""] * 3 * bool(other)
        )
        print("|", " | ".join(map(str, [name, *ours, *theirs])), "|")
