"""Run the GPU tests, time the main calls beside deepinv, and print one report to send back.

A part that fails is named in the report, and the others still run.
"""

import argparse
import itertools
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata, util
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torch_qnfbs as qn
from torch_qnfbs.core.devices import choose_device

from . import layer, peers
from .cases import make_case, median_times

ROOT = Path(__file__).parents[2]
MU, MOST_ITERATIONS = 1e-3, 3000
COLUMNS = ("Work", "First call, ms", "Ours", "No graphs", "Plain torch", "Differs by", "deepinv", "Speed-up")
VARIANTS = {"ours": {"QNFBS_GRAPHS": "1"}, "no graphs": {"QNFBS_GRAPHS": "0"}, "plain": {"QNFBS_FUSED": "0"}}
HAS_PEER = util.find_spec("deepinv") is not None

Call = Callable[[], Tensor]
Work = Callable[[], tuple[Call, Call | None]]
"""Prepares our call, and deepinv's at the same accuracy if it has one."""


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or cpu to try the script")
    parser.add_argument("--no-tests", action="store_true", help="only the timings")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and no tests, as a smoke test")
    parser.add_argument("--data", type=Path, help="not needed: the pictures come with scikit-image")
    args = parser.parse_args(argv)
    try:
        device = choose_device(args.device)
    except ValueError as error:
        parser.error(str(error))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    print(describe(device), "\n\n|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|", flush=True)
    faults = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", RuntimeWarning)
        for name, work in works(device, args.quick):
            try:
                cells = measure(work, 1 if args.quick else 7)
            except Exception as error:
                faults.append(f"{name}: {type(error).__name__}: {error}")
                cells = ["failed", *[""] * (len(COLUMNS) - 2)]
            print("|", " | ".join([name, *cells]), "|", flush=True)
    # These say that kernels or graphs were given up.
    faults += dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, RuntimeWarning))
    print("\nFaults and fallbacks:", *([f"\n- {fault[:2000]}" for fault in faults] or ["none."]), flush=True)
    passed = args.quick or args.no_tests or run_tests(device)
    if faults or not passed:
        sys.exit(1)


def describe(device: torch.device) -> str:
    def version(name: str) -> str:
        return next((found.version for found in metadata.distributions(name=name)), "missing")

    name = "No GPU: the CPU"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        name = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
    versions = ", ".join(f"{package} {version(package)}" for package in ("torch", "triton", "deepinv"))
    system = f"CUDA {torch.version.cuda}, Python {platform.python_version()}, {platform.system()}"
    return f"## {name}\n\ntorch_qnfbs {qn.__version__}, {versions}, {system}"


def run_tests(device: torch.device) -> bool:
    command = [sys.executable, "-m", "pytest", "tests/gpu", "-q", "--tb=line", "-rfE", "--disable-warnings"]
    environment = {**os.environ, "QNFBS_REQUIRE_GPU": str(int(device.type == "cuda"))}
    print("\n`pytest tests/gpu`, which takes some minutes:\n", flush=True)
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    print("```", *(done.stdout + done.stderr).splitlines()[-60:], "```", sep="\n")
    return done.returncode == 0


def measure(work: Work, repeats: int) -> list[str]:
    ours, theirs = work()

    def run(variant: str) -> Tensor:
        with mock.patch.dict(os.environ, VARIANTS[variant]):
            return ours()

    started = time.perf_counter()  # The first call also plans, compiles and checks.
    result = ours().cpu()
    first, plain = 1e3 * (time.perf_counter() - started), run("plain").cpu()
    started = time.perf_counter()
    for _ in range(3):  # past the captures
        run("ours")
    repeats = repeats if time.perf_counter() - started < 1 else 2
    calls = {name: partial(run, name) for name in VARIANTS} | ({"deepinv": theirs} if theirs else {})
    ms = {name: 1e3 * seconds for name, seconds in median_times(calls, repeats).items()}  # type: ignore[arg-type]
    peer = [f"{ms['deepinv']:.1f}", f"{ms['deepinv'] / ms['ours']:.1f}x"] if theirs else ["", ""]
    times = [f"{value:.1f}" for value in (first, *(ms[name] for name in VARIANTS))]
    return [*times, f"{(result - plain).norm() / plain.norm():.0e}", *peer]


def works(device: torch.device, quick: bool) -> Iterator[tuple[str, Work]]:
    small, large, batch = (32, 48, 2) if quick else (512, 2048, 64)
    for size in (small, large):
        yield f"TV, circular, {size} x {size}", partial(circular, device, size, quick)
    for shape in ((1, 1, small, small), (1, 3, large, large), (batch, 1, small // 2, small // 2)):
        yield f"`deblur(b, kernel)`, {shape}", partial(default, device, shape)
    for size in (small, large):
        yield f"The photo preset, {size} x {size}", partial(default, device, (1, 3, size, size), "photo")
    yield f"Finding a kernel, {2 * small} x {2 * small}", partial(blind, device, 2 * small)
    if util.find_spec("imagecodecs"):
        yield f"The command on a file of {2 * small} x {2 * small}", partial(command, device, 2 * small)
    yield f"The microscopy preset, {batch} x {small} x {small}", partial(stack, device, (batch, small, small))
    if not quick:
        yield "A compiled training step", partial(compiled, device)
    yield "A training step" + ", at equal PSNR" * HAS_PEER, partial(training, device, quick)
    if device.type == "cuda" and not quick:
        yield "The same, with ours under `make_graphed_callables`", partial(training, device, quick, True)


def circular(device: torch.device, size: int, quick: bool) -> tuple[Call, Call | None]:
    """The peer gets its best step, and as many iterations as it needs to reach our objective."""
    case = make_case("camera", "motion:9,30", MU, None, size)
    b, solve = torch.tensor(case.b, device=device), case.solver(device)
    if not HAS_PEER:
        return lambda: solve().x, None
    blur, gradient = qn.Blur(case.kernel, "circular").to(device), qn.Gradient("circular")

    def objective(x: Tensor) -> float:
        x = x.double().reshape(1, 1, size, size)
        return float(0.5 * (blur(x) - b).square().sum() + MU * gradient(x).square().sum(2).sqrt().sum())

    def iterations(step: float, most: int) -> int:
        count = itertools.count(1)
        peers.deepinv(case, step, device)(most, lambda x: next(count) % 5 == 0 and objective(x) <= goal)
        return next(count) - 1

    goal, best = objective(solve().x), (20 if quick else MOST_ITERATIONS, 8.0)
    for step in (8.0,) if quick else (8.0, 4.0, 16.0, 2.0, 32.0):
        best = min(best, (iterations(step, best[0] + 1), step))
    return lambda: solve().x, partial(peers.deepinv(case, best[1], device), best[0], None)


def default(device: torch.device, shape: tuple[int, ...], preset: str | None = None) -> tuple[Call, None]:
    case = make_case("camera", "motion:9,30", MU, None, shape[-1], "valid")
    b, kernel = (torch.tensor(array, dtype=torch.float32, device=device) for array in (case.b, case.kernel))
    b = b + 0.003 * torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device)
    options = qn.preset(preset) if preset else {}
    return lambda: qn.deblur(b, kernel, **options).x, None


def blind(device: torch.device, size: int) -> tuple[Call, None]:
    b = torch.tensor(make_case("camera", "motion:9,30", MU, None, size, "valid").b, device=device).float()
    return lambda: qn.estimate_kernel(b).square().sum(), None


def command(device: torch.device, size: int) -> tuple[Call, None]:
    grey = np.uint8(255 * make_case("camera", "motion:9,30", MU, None, size, "valid").b.clip(0, 1))

    def run() -> Tensor:
        with tempfile.TemporaryDirectory() as folder:
            qn.write_image(source := Path(folder, "in.png"), qn.Picture(np.asarray(grey), "YX"))
            done: Any = qn.restore_file(source, device=str(device))
            return torch.tensor(done.picture.pixels).float()

    return run, None


def stack(device: torch.device, shape: tuple[int, ...]) -> tuple[Call, None]:
    random, kernel = torch.Generator().manual_seed(0), qn.gaussian_kernel((0.3, 1.5, 1.5))
    light = qn.Blur(qn.gaussian_kernel((0.3, 3, 3)))(torch.rand(1, 1, *shape, generator=random) ** 50)
    b = torch.poisson(10 + 3000 * light.clamp_min(0), random).to(device)
    return lambda: qn.deblur(b, kernel, **qn.preset("microscopy")).x, None


def compiled(device: torch.device) -> tuple[Call, None]:
    model = torch.compile(qn.QNPDHGLayer(qn.gaussian_kernel(2), check_values=False).to(device))
    b = torch.rand(8, 1, 128, 128, generator=torch.Generator().manual_seed(0)).to(device)

    def train() -> Tensor:
        x: Tensor = model(b)
        x.square().mean().backward()
        return x.detach()

    return train, None


def training(device: torch.device, quick: bool, graphed: bool = False) -> tuple[Call, Call | None]:
    """Ten tuned iterations of the peer, and as many of ours as reach its PSNR."""
    sharp, kernel = layer.pictures()[: 1 if quick else None].to(device), qn.gaussian_kernel(2).to(device)
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0)).to(device)
    b, mus = qn.Blur(kernel, "circular")(sharp) + layer.NOISE * noise, layer.MUS[: 1 if quick else None]

    @torch.no_grad()
    def score(model: Any) -> float:
        return layer.psnr(model(b), sharp)

    def train(model: Any) -> Tensor:
        x = model(b)
        (x - sharp).square().mean().backward()
        return x.detach()  # type: ignore[no-any-return]

    def step(model: Any) -> Call:
        return partial(train, torch.cuda.make_graphed_callables(model, (b,)) if graphed else model)

    if not HAS_PEER:
        return step(layer.ours(kernel, layer.ITERATIONS, mus[0])), None
    theirs = max(
        (layer.peer(kernel, *tried) for tried in itertools.product(mus, layer.PEER_STEPS)), key=score
    )
    for count in range(1, 4 * layer.ITERATIONS):
        ours = max((layer.ours(kernel, count, mu) for mu in mus), key=score)
        if score(ours) >= score(theirs):
            return step(ours), partial(train, theirs)
    raise ArithmeticError("the layer does not reach the peer's PSNR")
