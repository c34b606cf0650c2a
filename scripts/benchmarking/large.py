"""Large jobs: time, peak memory and seams. Commands run in processes of their own, on Linux or macOS."""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.core.lazy import LazyArray
from torch_qnfbs.core.options import Model
from torch_qnfbs.tiling.planning import Limits, Planner
from torch_qnfbs.tiling.problem import TiledProblem

from .specimens import filaments, nuclei, stars

NOISE = 0.01
PHOTO_KERNEL, STACK_KERNEL = "motion:15,30", "gaussian:3,1.5,1.5"
WIDEFIELD, VOXEL = (79, 181, 181), (0.2, 0.065, 0.065)
# A small process in between, as a child's peak memory starts from that of its parent.
MEASURE = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), usage.ru_utime + usage.ru_stime)
sys.exit(status)"""


def table(*headings: str) -> None:
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def times(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def psnr(image: Any, truth: np.ndarray) -> float:
    return 10 * math.log10(truth.max() ** 2 / np.mean((np.asarray(image) - truth) ** 2, dtype=np.float64))


def blurred(sharp: np.ndarray, kernel: np.ndarray, mode: Any = "symmetric") -> np.ndarray:
    return signal.fftconvolve(np.pad(sharp, [(n // 2, n // 2) for n in kernel.shape], mode), kernel, "valid")


def repeated(light: np.ndarray, shape: Sequence[int], observe: Any) -> Any:
    """One period of blurred light again and again, so that every size holds the same kind of detail."""
    rng = np.random.default_rng(1)

    def read(region: tuple[slice, ...]) -> np.ndarray:
        rows = (np.arange(part.stop)[part] % n for part, n in zip(region, light.shape, strict=True))
        return observe(light[np.ix_(*rows)], rng)

    return LazyArray(read, tuple(shape), read((slice(0, 1),) * len(shape)).dtype)


def write_photo(path: Path, height: int, width: int) -> Path:
    def observe(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noisy = light + NOISE * rng.standard_normal(light.shape, np.float32)
        return np.rint(255 * noisy.clip(0, 1)).astype(np.uint8)

    period = np.pad(data.coffee() / np.float32(255), [(0, 400), (0, 600), (0, 0)], "symmetric")
    light = blurred(period, qn.read_kernel(PHOTO_KERNEL).pixels[..., None].astype(np.float32), "wrap")
    qn.write_image(path, qn.Picture(repeated(light, (height, width, 3), observe).load(), "YXS"))
    return path


def write_stack(path: Path, shape: Sequence[int], kernel: np.ndarray) -> Path:
    light = blurred(nuclei((min(shape[0], 40), 128, 128), np.random.default_rng(0)), kernel, "wrap").clip(0)
    counts = repeated(10 + 500 * light / light.max(), shape, lambda x, rng: rng.poisson(x).astype(np.uint16))
    qn.write_image(path, qn.Picture(counts, "ZYX", voxel_size=VOXEL, unit="um"))
    return path


def measure(*arguments: object) -> dict[str, float]:
    """Of a Python process."""
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)])
    peak, cpu = map(float, output.split())
    return {"wall": time.perf_counter() - started, "cpu": cpu, "peak": peak / 2**20}


def run(source: Path, *flags: object) -> dict[str, Any]:
    output, report = source.with_name(f"sharp_{source.name}"), source.with_name("report.json")
    cost = measure(
        "-m", "torch_qnfbs", "deblur", source, "-o", output, "--overwrite", "--report", report, *flags
    )
    return json.loads(report.read_text())["files"][0] | cost


def show(name: str, record: dict[str, Any]) -> None:
    microseconds = f"{1e6 * record['seconds'] / math.prod(record['shape']):.2f}"
    costs = (f"{record[key]:.0f}" for key in ("wall", "cpu", "peak"))
    row(name, times(record["shape"]), record["tiles"], record["iterations"], microseconds, *costs)


COSTS = (
    "Job",
    "Shape",
    "Tiles",
    "Most iterations",
    "Microseconds a value",
    "Seconds",
    "CPU seconds",
    "Peak MiB",
)


def photo(folder: Path, quick: bool, flags: list[str]) -> None:
    """No flag: the kernel is found, and the photo preset picked."""
    table(*COSTS)
    for height, width in [(60, 90)] if quick else [(400, 600), (2000, 3000), (4000, 6000)]:
        show("photo", run(write_photo(folder / f"{height}.ppm", height, width), *flags))


def store(folder: Path, quick: bool, flags: list[str], kernel: str = "gaussian:1.5") -> None:
    """Plane by plane. The first store shows what start-up takes. The last is four times the budget."""
    table(*COSTS)
    for shape in [(8, 32, 32)] + ([] if quick else [(32, 1024, 1024), (32, 2048, 2048)]):
        source = folder / f"{shape[1]}.zarr"
        if not source.exists():
            write_stack(source, shape, qn.gaussian_kernel((1.0, 1.5, 1.5)).numpy())
        if shape[0] == 8 and not quick:
            run(source, "-k", kernel, *flags)  # which may compile
        show(f"`-k {kernel} --memory 64M`", run(source, "-k", kernel, "--memory", "64M", *flags))


def volume(folder: Path, quick: bool, flags: list[str]) -> None:
    """The same stores as volumes."""
    store(folder, quick, flags, "gaussian:1,1.5,1.5")


def stack(folder: Path, quick: bool, flags: list[str]) -> None:
    source = write_stack(
        folder / "stack.tif", (20, 32, 32) if quick else (64, 512, 512), qn.read_kernel(STACK_KERNEL).pixels
    )
    table(*COSTS)
    show(STACK_KERNEL, run(source, "-k", STACK_KERNEL, *flags))


def widefield_psf(shape: Sequence[int], voxel: Sequence[float] = VOXEL) -> np.ndarray:
    return qn.microscope_psf(1.4, 0.52, voxel, 1.515, shape=shape).numpy()


def widefield(folder: Path, quick: bool, flags: list[str]) -> None:
    kernel = widefield_psf((7, 15, 15) if quick else WIDEFIELD)
    qn.write_image(folder / "psf.tif", qn.Picture(kernel, "ZYX"))
    source = write_stack(folder / "widefield.tif", (8, 32, 32) if quick else (40, 2048, 2048), kernel)
    table(*COSTS)
    show(f"PSF of {times(kernel.shape)}", run(source, "-k", folder / "psf.tif", "--memory", "7G", *flags))


def startup(folder: Path, quick: bool, flags: list[str]) -> None:
    path = write_photo(folder / "small.ppm", 64, 64)
    runs = [
        (run(path, "-k", PHOTO_KERNEL, *flags), measure("-c", "import torch"))
        for _ in range(1 if quick else 6)
    ]
    ours, torch_alone = np.median([[one["wall"] for one in pair] for pair in runs], axis=0)
    print(
        f"A picture of 64 x 64 takes {ours:.2f} s, which is {ours - torch_alone:.2f} s beyond `import torch`."
    )


def first_run(folder: Path, quick: bool, flags: list[str]) -> None:
    """`qnfbs demo` with no compiled kernel, and again."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        command = "-m", "torch_qnfbs", "demo", "-o", folder, "--overwrite", *flags
        first, second = (measure(*command)["wall"] for _ in range(2))
    print(f"The first demo takes {first:.1f} s and the second {second:.1f} s: {first / second:.2f}x.")


def seams(folder: Path, quick: bool, flags: list[str]) -> None:
    """TV on `camera` in 64-pixel tiles against one piece, in 8-bit levels."""
    sharp, rng = (
        data.camera()[: 128 if quick else None, : 128 if quick else None] / 255,
        np.random.default_rng(0),
    )
    table("Kernel", "tol", "Tiles against one piece: rms, worst", "One piece against 800 iterations")
    for name in ("gaussian:1.5", "motion:9,30"):
        kernel = qn.read_kernel(name).pixels
        b = np.float32(blurred(sharp, kernel) + NOISE * rng.normal(size=sharp.shape))
        best = qn.deblur(b, kernel, 2e-3, tol=0, max_iter=20 if quick else 800).x
        for tol in (1e-4,) if quick else (1e-4, 0):
            whole = qn.deblur(b, kernel, 2e-3, tol=tol).x if tol else best
            tiled = qn.deblur_tiled(b, kernel, 2e-3, tile=64, tol=tol, max_iter=5000 if tol else 800).x
            levels = (255 * np.abs(difference) for difference in (tiled - whole, whole - best))
            row(
                f"`{name}`",
                f"{tol:.0e}" if tol else "0, for 800 iterations",
                *(f"{np.sqrt(np.mean(one**2)):.2f}, {one.max():.1f}" for one in levels),
            )


def models(folder: Path, quick: bool, flags: list[str]) -> None:
    """Each model with its automatic mu, in tiles and in one piece. A third of each scene is empty."""
    rng, side = np.random.default_rng(0), 96 if quick else 384
    picture, shake, seeing = (
        data.astronaut()[:side, :side] / 255,
        qn.motion_kernel(9, 30),
        qn.moffat_kernel(3),
    )
    lit = np.arange(side) > side // 3
    cases = [
        (name, picture[..., 1], shake, {"regularizer": name})
        for name in ("tv", "infconv", "hessian", "learned")
    ]
    cases += [
        ("photo", np.moveaxis(picture, -1, 0), shake, qn.preset("photo")),
        ("microscopy", 5 + 300 * lit * nuclei((side, side), rng), seeing, qn.preset("microscopy")),
        ("astronomy", 100 + 1e5 * lit * stars((side, side), rng), seeing, qn.preset("astronomy")),
    ]
    table("Regulariser or preset", "Tile", "One piece, dB", "Tiles, dB", "mu: tiles over one piece")
    for name, truth, kernel, options in cases[:1] if quick else cases:
        light = blurred(truth, kernel.numpy()[(None,) * (truth.ndim - 2)])
        b = rng.poisson(light) if options.get("noise") == "poisson" else rng.normal(light, NOISE)
        compare(name, np.float32(b), kernel, truth, side // 3, options)


def haze(folder: Path, quick: bool, flags: list[str]) -> None:
    """The same under a widefield PSF that is as wide as a tile."""
    rng, (taps, shape) = (
        np.random.default_rng(0),
        ((7, 21, 21), (4, 48, 48)) if quick else ((23, 91, 91), (12, 180, 180)),
    )
    kernel, scene = widefield_psf(taps, (0.3, 0.11, 0.11)), np.add(shape, np.subtract(taps, 1))
    period = (scene[0], *[min(scene[1], 90)] * 2)
    specimen = nuclei(period, rng) + 30 * filaments(period, rng)
    # It goes on past the frame, and is dimmer towards one corner.
    specimen = np.pad(specimen, [(0, n) for n in scene - period], "symmetric") * ndimage.zoom(
        [[0.2, 0.6], [0.6, 1]], scene[1] / 2, order=1
    )
    light = signal.fftconvolve(np.float32(specimen), kernel, "valid").clip(0)
    truth = specimen[tuple(slice(k // 2, k // 2 + n) for n, k in zip(shape, taps, strict=True))]
    table("Stack", "Tile", "One piece, dB", "Tiles, dB", "mu: tiles over one piece")
    gain, options = 1000 / light.max(), qn.preset("microscopy") | {"spacing": (3, 1, 1)}
    case = np.float32(rng.poisson(gain * light)), kernel, gain * truth, shape[1] // 2
    mu = compare(times(shape), *case, options)
    compare("with one piece's mu", *case, options | {"mu": mu})


def compare(name: str, b: Any, kernel: Any, truth: np.ndarray, tile: int, options: dict[str, Any]) -> float:
    whole, tiled = qn.deblur(b, kernel, **options), qn.deblur_tiled(b, kernel, tile=tile, **options)
    row(
        name,
        tile,
        *(f"{psnr(one.x, truth):.2f}" for one in (whole, tiled)),
        f"{float(tiled.mu / whole.mu):.2f}",
    )
    return float(whole.mu)


ONE_TILE = """import json, sys, torch, torch_qnfbs as qn
shape, taps, options = json.loads(sys.argv[1])
qn.deblur(torch.rand(shape) + 1, torch.rand(taps) / torch.Size(taps).numel(), tol=0, max_iter=6, **options)"""


def footprints(folder: Path, quick: bool, flags: list[str]) -> None:
    """The peak of one solve beyond that of a tiny one, against the estimate that sets the tiles."""
    photo, counts = qn.preset("photo") | {"gamma": "srgb"}, qn.preset("microscopy")
    cases = [
        ("tv", (1, 1200, 1200), (15, 15), {}),
        ("photo", (3, 700, 700), (15, 15), photo),
        ("microscopy", (1, 1200, 1200), (15, 15), counts),
        ("tv", (1, 32, 200, 200), (9, 9, 9), {"noise": "poisson"}),
        ("hessian", (1, 32, 160, 160), (9, 9, 9), {"regularizer": "hessian"}),
        ("microscopy", (1, 32, 200, 200), (9, 9, 9), counts),
        ("microscopy", (1, 40, 256, 256), WIDEFIELD, counts),
    ]
    table("Model", "Tile", "Kernel", "Estimate, MiB", "Peak, MiB")
    for name, shape, taps, options in [("tv", (1, 64, 64), (5, 5), {})] if quick else cases:
        options = {key: value for key, value in options.items() if key != "tol"}
        tiny = (shape[0], *[16] * len(taps)), [5] * len(taps)
        start, peak = (
            measure("-c", ONE_TILE, json.dumps([*one, options]))["peak"] for one in (tiny, (shape, taps))
        )
        b, kernel = torch.empty(1, *shape, device="meta"), torch.empty(1, 1, *taps)
        model, cpu = Model(**options), torch.device("cpu")
        problem = TiledProblem(b=b, kernel=kernel, boundary="unknown", model=model, measures=[], device=cpu)
        estimate = Planner(problem, Limits(), 0, 0).footprint(shape[1:]) / 2**20
        row(name, times(shape), times(taps), f"{estimate:.0f}", f"{peak - start:.0f}")


PARTS = {
    part.__name__: part
    for part in (seams, models, haze, footprints, startup, first_run, stack, photo, store, volume, widefield)
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Flags after -- go to each qnfbs command.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, help="not needed: the pictures are simulated")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and by default only seams")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the files in this empty folder")
    split = argv.index("--") if "--" in argv else len(argv)
    arguments = parser.parse_args(argv[:split])
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or (["seams"] if arguments.quick else PARTS):
            print(f"\n## {name}\n")
            PARTS[name](arguments.keep or Path(scratch), arguments.quick, argv[split + 1 :])
