"""Time and memory of a forward and backward pass of QNPDHGLayer, beside deepinv's unfolded PDCP."""

import argparse
import itertools
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import skimage
import torch
from torch import Tensor, nn

import torch_qnfbs as qn
from torch_qnfbs.core.devices import choose_device

PICTURES = ("camera", "astronaut", "coffee", "chelsea", "coins", "brick", "text", "rocket")
KERNELS = {"gaussian:2": qn.gaussian_kernel(2), "motion:15,30": qn.motion_kernel(15, 30)}
SIDE, NOISE, ITERATIONS = 128, 0.01, 10
MUS = (3e-4, 5e-4, 1e-3, 2e-3)
PEER_STEPS = (4.0, 8.0, 16.0, 32.0, 64.0)

Model = Callable[[Tensor], Tensor]


def psnr(x: Tensor, sharp: Tensor) -> float:
    return float(-10 * (x - sharp).square().flatten(1).mean(1).log10().mean())


def pictures() -> Tensor:
    crops = []
    for name in PICTURES:
        image = skimage.util.img_as_float32(getattr(skimage.data, name)())
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
        image = skimage.transform.downscale_local_mean(image, min(min(image.shape) // SIDE, 2))
        top, left = ((n - SIDE) // 2 for n in image.shape)
        crops.append(torch.tensor(image[top : top + SIDE, left : left + SIDE]))
    return torch.stack(crops)[:, None]


def peer(kernel: Tensor, mu: float, step: float) -> Model:
    """The same problem, with the data term's exact prox, and with mu and both steps to be learned."""
    import deepinv

    def differences(x: Tensor) -> Tensor:
        return torch.stack([x.roll(-1, axis) - x for axis in (2, 3)], 1)

    def adjoint(p: Tensor) -> Tensor:
        down, right = p.unbind(1)
        return down.roll(1, 2) - down + right.roll(1, 3) - right

    # deepinv's own layout has the directions last, which makes its norms faster.
    model = deepinv.optim.PDCP(
        K=lambda x: differences(x).movedim(1, -1).contiguous(),
        K_adjoint=lambda p: adjoint(p.movedim(-1, 1)),
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.L12Prior(),
        lambda_reg=mu,
        stepsize=step,
        stepsize_dual=1 / (8 * step),
        max_iter=ITERATIONS,
        g_first=True,
        unfold=True,
        trainable_params=["lambda", "stepsize", "stepsize_dual"],
        custom_init=lambda y, _: {"est": (y, y, y.new_zeros((*y.shape, 2)))},
    ).to(kernel.device)
    physics = deepinv.physics.BlurFFT((1, SIDE, SIDE), kernel[None, None], device=kernel.device)
    return partial(model, physics=physics)


def ours(kernel: Tensor, iterations: int, mu: float, **options: str) -> nn.Module:
    layer = qn.QNPDHGLayer(kernel, iterations, mu, **{"boundary": "circular", **options})  # type: ignore[arg-type]
    return layer.to(kernel.device)


def train_once(model: Model, b: Tensor, sharp: Tensor) -> float:
    start = time.perf_counter()
    (model(b) - sharp).square().mean().backward()
    if b.is_cuda:
        torch.cuda.synchronize(b.device)
    return time.perf_counter() - start


def compare(kernel: Tensor, sharp: Tensor, repeats: int) -> None:
    b = qn.Blur(kernel, "circular")(sharp) + NOISE * torch.randn_like(sharp)

    @torch.no_grad()
    def best(build: Callable[..., Model], *grids: tuple[float, ...]) -> tuple[float, Model]:
        models = (build(*settings) for settings in itertools.product(*grids))
        return max(((psnr(model(b), sharp), model) for model in models), key=lambda row: row[0])

    rows = {f"PDCP, {ITERATIONS} iterations, tuned": best(partial(peer, kernel), MUS, PEER_STEPS)}
    (goal, _), *_ = rows.values()
    rows[f"layer, {ITERATIONS} iterations, default steps"] = best(partial(ours, kernel, ITERATIONS), MUS)
    for count in range(1, 4 * ITERATIONS):
        row = best(partial(ours, kernel, count), MUS)
        if row[0] >= goal:
            rows[f"layer, {count} iterations, default steps"] = row
            break
    # In turns, so that a busy moment slows them all.
    times = [[train_once(model, b, sharp) for _, model in rows.values()] for _ in range(repeats + 1)][1:]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    for (name, (score, _)), seconds in zip(rows.items(), medians, strict=True):
        print(f"  {name:38} {score:6.2f} dB {1000 * seconds:7.1f} ms {medians[0] / seconds:5.1f}x")


def compiled(kernel: Tensor, sharp: Tensor, repeats: int) -> None:
    """With empty caches of the compiler. The sizes are dynamic, so the second needs no new graph."""
    sharp = sharp.clone()  # A view would get a graph of its own.
    for count in (ITERATIONS, 10 * ITERATIONS):
        layer = ours(kernel, count, 1e-3)
        torch.compiler.reset()
        models = layer, torch.compile(layer, fullgraph=True, dynamic=True)
        train_once(layer, sharp, sharp)
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache),
        ):
            first, other = (train_once(models[1], b, b) for b in (sharp, sharp[1:, :, 8:, 8:].clone()))
            times = [[train_once(model, sharp, sharp) for model in models] for _ in range(repeats)]
        eager, fast = (1000 * statistics.median(column) for column in zip(*times, strict=True))
        print(f"  {count} iterations: first call {first:.1f} s, at a new size {other:.2f} s; ", end="")
        print(f"then {fast:.1f} ms, eager {eager:.1f} ms, {fast / eager:.2f}x")


def peak_mebibytes(model: Model, b: Tensor) -> float:
    """The most that torch's allocator held at once, beyond what it held before."""
    train_once(model, b, b)
    with torch.profiler.profile(profile_memory=True) as profile:
        train_once(model, b, b)
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events if event.name() == "[memory]")) / 2**20


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("time", "memory", "compiled"))
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--boundary", default="circular", help="for memory")
    parser.add_argument("--method", default="auto", help="for memory")
    parser.add_argument("--metric", default="auto", help="for memory")
    flags = parser.parse_args(argv)
    try:
        device = choose_device(flags.device)
    except ValueError as error:
        parser.error(str(error))
    torch.manual_seed(0)
    sharp = pictures().to(device)
    print(f"{tuple(sharp.shape)} on {device}, {torch.get_num_threads()} threads")
    if flags.what == "time":
        for name, kernel in KERNELS.items():
            print(name)
            compare(kernel.to(device), sharp, flags.repeats)
        return
    kernel = KERNELS["motion:15,30"].to(device)
    if flags.what == "compiled":
        return compiled(kernel, sharp, flags.repeats)
    options = {name: getattr(flags, name) for name in ("boundary", "method", "metric")}
    for backward in ("unrolled", "checkpoint", "implicit"):
        few, many = (
            peak_mebibytes(ours(kernel, n, 1e-3, backward=backward, **options), sharp) for n in (10, 100)
        )
        print(f"  {backward:10} {few:7.1f} MiB at 10 iterations, {many:7.1f} MiB at 100")
