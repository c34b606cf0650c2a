"""The layer's data-consistency stages against the same steps written by hand, alone and in the examples."""

import argparse
import copy
import importlib
import itertools
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2, ifftshift, irfft2, rfft2

import torch_qnfbs as qn

from .layer import SIDE, pictures

EXAMPLES = Path(__file__).parents[2] / "examples"
STAGES, WEIGHT, ITERATIONS = 4, 0.05, 10

Map = Callable[[Tensor], Tensor]
Stage = Callable[..., Tensor]


def closed_form(b: Tensor, kernels: Tensor) -> Stage:
    """For a circular blur with kernels `(1 or B, 1, h, w)`."""
    size, (h, w) = b.shape[2:], kernels.shape[2:]
    padded = torch.nn.functional.pad(kernels, (0, size[1] - w, 0, size[0] - h))
    transfer = rfft2(padded.roll((-(h // 2), -(w // 2)), (2, 3)))
    target, power = transfer.conj() * rfft2(b), transfer.abs().square()
    return lambda anchor, anchor_weight: irfft2(
        (target + anchor_weight * rfft2(anchor)) / (power + anchor_weight), size
    )


def conjugate_gradients(matrix: Map, right: Tensor, x: Tensor | None, steps: int) -> Tensor:
    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum((1, 2, 3), keepdim=True)

    x, residual = (torch.zeros_like(right), right) if x is None else (x, right - matrix(x))
    direction, square = residual, dot(residual, residual)
    for _ in range(steps):
        image = matrix(direction)
        length = square / dot(direction, image)
        x, residual = x + length * direction, residual - length * image
        square, before = dot(residual, residual), square
        direction = residual + square / before * direction
    return x


class Solve(torch.autograd.Function):
    """MoDL's step: conjugate gradients from the anchor, and again in the backward pass."""

    @staticmethod
    def forward(ctx: Any, normal: Map, target: Tensor, steps: int, anchor: Tensor, weight: Tensor) -> Tensor:
        ctx.solve = partial(conjugate_gradients, lambda v: normal(v) + weight * v, steps=steps)
        x = ctx.solve(target + weight * anchor, anchor)
        ctx.save_for_backward(anchor - x, weight)
        return x

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (change, weight), v = ctx.saved_tensors, ctx.solve(g, None)
        return None, None, None, weight * v, (v.conj() * change).real.sum()


def by_conjugate_gradients(normal: Map, target: Tensor, steps: int) -> Stage:
    return lambda anchor, anchor_weight: Solve.apply(
        normal, target, steps, anchor, torch.as_tensor(anchor_weight)
    )


def many_coils(y: Tensor, mask: Tensor, coils: Tensor, steps: int) -> Stage:
    """The shifts that centre the FFT are kept out of the loop."""
    axes, conjugate = (-2, -1), coils.conj().resolve_conj()
    shifted = ifftshift(mask, axes).to(y.dtype)
    target = (conjugate * fftshift(ifft2(ifftshift(y, axes), norm="ortho"), axes)).sum(1, keepdim=True)
    return by_conjugate_gradients(
        lambda x: (conjugate * ifft2(shifted * fft2(coils * x))).sum(1, keepdim=True), target, steps
    )


def example(name: str) -> ModuleType:
    if str(EXAMPLES) not in sys.path:
        sys.path.append(str(EXAMPLES))
    return importlib.import_module(name)


def by_hand(name: str) -> Callable[..., Stage]:
    """What stands in for the `prepare` of an example's network."""
    module = example(name)
    if name == "ct":
        scanner = module.SCANNER
        return lambda y: by_conjugate_gradients(
            lambda x: scanner.A_adjoint(scanner.A(x)), scanner.A_adjoint(y), module.ITERATIONS
        )
    return partial(many_coils, steps=module.ITERATIONS) if name == "modl" else closed_form


def clock() -> float:
    """On one thread, the CPU time, which other programs do not disturb."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def forward_and_backward(prepare: Callable[[], Stage], truth: Tensor) -> Tensor:
    """Stages with a learned weight and a stand-in for a network between them. It prepares, too."""
    stage, weight = prepare(), torch.tensor(WEIGHT, requires_grad=True)
    x = (0.5 * truth).requires_grad_()
    for _ in range(STAGES):
        x = stage(anchor=0.9 * x, anchor_weight=weight)
    x.backward(truth)
    return x.detach()


def time_both(
    name: str, ours: Callable[[], Stage], theirs: Callable[[], Stage], truth: Tensor, repeats: int
) -> None:
    def seconds(prepare: Callable[[], Stage]) -> float:
        start = clock()
        forward_and_backward(prepare, truth)
        return clock() - start

    times = [(seconds(ours), seconds(theirs)) for _ in range(repeats + 1)][1:]
    layer, hand = (statistics.median(column) for column in zip(*times, strict=True))
    print(f"| {name} | {1e3 * layer:.1f} | {1e3 * hand:.1f} | {layer / hand:.2f} |", flush=True)


def time_stages(repeats: int) -> None:
    print("| Four stages | The layer, ms | By hand, ms | Ratio |\n|---|---|---|---|")
    sharp, kernel = pictures(), qn.motion_kernel(15, 30)[None, None]
    b = qn.Blur(kernel, "circular")(sharp) + 0.01 * torch.randn_like(sharp)
    layer = qn.QNPDHGLayer(qn.Blur(kernel, "circular"), regularizer="none")
    time_both(
        "Circular blur", partial(layer.prepare, b), partial(closed_form, b, kernel), sharp, 10 * repeats
    )

    line, coils = torch.linspace(-1, 1, SIDE), example("modl").ring_of_coils(SIDE)
    truth = sharp * torch.exp(1j * line)
    masks = {
        "columns": (torch.rand(1, SIDE) < 0.2) | (line.abs() < 0.08),
        "points": (torch.rand(SIDE, SIDE) < 0.25) | (line.square() + line.square()[:, None] < 0.02),
    }
    for name, mask in masks.items():
        operator = qn.MaskedFourier(mask, coils)
        y = operator(truth) + 0.01 * mask * torch.randn_like(operator(truth))
        layer = qn.QNPDHGLayer(operator, ITERATIONS, regularizer="none")
        steps = steps_to_match(layer.prepare(y[:1]), partial(many_coils, y[:1], mask, coils), 0.5 * truth[:1])
        label = f"8 coils, a mask of {name}, {ITERATIONS} and {steps} iterations"
        time_both(
            label, partial(layer.prepare, y), partial(many_coils, y, mask, coils, steps), truth, repeats
        )


def steps_to_match(ours: Stage, theirs: Callable[[int], Stage], anchor: Tensor) -> int:
    """The fewest with which a stage by hand is as accurate as ours, give or take a twentieth."""
    exact = theirs(4 * ITERATIONS)(anchor, WEIGHT)
    error = (ours(anchor=anchor, anchor_weight=WEIGHT) - exact).norm()
    return next(n for n in itertools.count(1) if (theirs(n)(anchor, WEIGHT) - exact).norm() <= 1.05 * error)


def step_seconds(networks: list[torch.nn.Module], module: ModuleType, repeats: int = 15) -> list[float]:
    """The median time of each network's training step. They take turns, so a slow spell touches all alike."""
    toy = example("toy")
    patches = toy.draw(toy.load(toy.TRAINING), toy.BATCH, module.SIDE)

    def seconds(network: torch.nn.Module) -> float:
        start = clock()
        truth, arguments = module.simulate(patches)
        (network(*arguments) - truth).abs().mean().backward()
        return clock() - start

    times = [[seconds(network) for network in networks] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def train_examples(names: list[str], seconds: float) -> None:
    """Both networks start alike and see the same batches. Each gets the steps that fit into the time."""
    print(f"| Trained for {seconds:g} s | The layer: steps, dB | By hand: steps, dB |\n|---|---|---|")
    toy = example("toy")
    for name in names:
        module, cells = example(name), []
        torch.manual_seed(0)
        ours = module.Network()
        theirs = copy.deepcopy(ours)
        theirs.prepare = by_hand(name)
        for network, cost in zip((ours, theirs), step_seconds([ours, theirs], module), strict=True):
            torch.manual_seed(0)
            steps = toy.train(
                network, module.simulate, seconds, module.SIDE, itertools.count(0, cost).__next__
            )
            cells.append(f"{steps}, {toy.evaluate(network, module.simulate, module.SIDE):.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("time", "training"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=25, help="of training, for each network")
    parser.add_argument(
        "--examples", nargs="+", choices=("usrnet", "modl", "ct"), default=["usrnet", "modl", "ct"]
    )
    flags = parser.parse_args(argv)
    torch.manual_seed(0)
    if flags.what == "time":
        time_stages(flags.repeats)
    else:
        train_examples(flags.examples, flags.seconds)
