"""Photon counts: the presets against accelerated Richardson-Lucy, stopped at its best iteration."""

import argparse
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import signal

import torch_qnfbs as qn

from .specimens import (
    Recording,
    best_richardson_lucy,
    filaments,
    nuclei,
    recordings,
    richardson_lucy,
    settings_for,
)

FIRST_SEED = 100
"""The automatic weight was fitted on lower ones."""


def restore(recording: Recording) -> Any:
    return qn.deblur(recording.data, recording.kernel, **settings_for(recording))


def scenes(arguments: argparse.Namespace) -> None:
    rows = defaultdict(list)
    for seed in range(FIRST_SEED, FIRST_SEED + arguments.seeds):
        for recording in recordings(seed):
            peer, its_iterations = best_richardson_lucy(recording)
            ours = restore(recording)
            row = recording.psnr(ours.x) - peer, int(ours.iterations), its_iterations
            rows[f"{recording.kind}, {recording.data.ndim}-D"].append(row)
    rows["all"] = [row for kind in rows.values() for row in kind]
    print("| Scene | Count | Mean gain, dB | Worst | Over 0.5 dB behind | Median iterations: ours, peer |")
    print("|---|---|---|---|---|---|")
    for name, found in rows.items():
        gains, ours, theirs = np.array(found).T
        print(
            f"| {name} | {len(gains)} | {gains.mean():+.1f} | {gains.min():+.1f} | {(gains < -0.5).sum()} "
            f"| {np.median(ours):.0f}, {np.median(theirs):.0f} |"
        )


def bars(arguments: argparse.Namespace) -> None:
    import tifffile

    if arguments.data is None:
        print("Skipped: pass --data, a folder with microscopy/bars_data.tif.")
        return
    data, kernel, truth = (
        tifffile.imread(arguments.data / "microscopy" / f"bars_{part}.tif")
        for part in ("data", "kernel", "actual")
    )
    recording = Recording(
        "bars", "widefield", 0, data, kernel / kernel.sum(), truth * data.sum() / truth.sum()
    )
    qn.deblur(data, recording.kernel, **settings_for(recording) | {"tol": 0, "max_iter": 1})  # compiles

    def peer() -> np.ndarray:
        return next(
            itertools.islice(richardson_lucy(data, recording.kernel, torch.get_num_threads()), 49, None)
        )

    methods: dict[str, Callable[[], np.ndarray]] = {
        "Peer, 50 iterations": peer,
        "Ours": lambda: restore(recording).x,
    }
    print("| Method | dB | Seconds | CPU seconds |\n|---|---|---|---|")
    for name, method in methods.items():
        wall, cpu = time.perf_counter(), time.process_time()
        x = method()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"| {name} | {recording.psnr(x):.2f} | {wall:.2f} | {cpu:.2f} |")


def flux(_: argparse.Namespace) -> None:
    sources = {
        "Stars": ("stars", qn.moffat_kernel(3), (96, 96)),
        "Beads, confocal": ("spots", qn.microscope_psf(pinhole=1), (24, 64, 64)),
        "Beads, widefield": ("spots", qn.microscope_psf(shape=(17, 33, 33)), (24, 64, 64)),
    }
    print(
        "| Four sources, on 10 photons a pixel | Photons each | Mean flux kept | Worst | Darkest neighbour |"
    )
    print("|---|---|---|---|---|")
    for (name, (kind, kernel, shape)), photons in itertools.product(sources.items(), (1e5, 1e6)):
        places = list(itertools.product(*([n // 4, 3 * n // 4] if n > 30 else [n // 2] for n in shape)))
        scene = np.zeros(shape)
        scene[tuple(zip(*places, strict=True))] = photons
        data = np.random.default_rng(0).poisson(signal.fftconvolve(scene, kernel, "same").clip(0) + 10)
        x = restore(Recording(kind, "", 0, data.astype(np.float32), kernel.numpy(), scene)).x - 10
        boxes = [x[tuple(slice(p - 7, p + 8) for p in place)] for place in places]
        kept = np.array([box.sum() / photons for box in boxes])
        worst, darkest = kept[np.abs(kept - 1).argmax()], 10 + min(box.min() for box in boxes)
        print(f"| {name} | {photons:,.0f} | {kept.mean():.1%} | {worst:.1%} | {darkest:.1f} |")


def widefield(taps: Sequence[int]) -> np.ndarray:
    return qn.microscope_psf(1.45, 0.461, (0.3, 0.13, 0.13), 1.512, taps).numpy()


def tiles(_: argparse.Namespace) -> None:
    rng, kernel, frame = np.random.default_rng(FIRST_SEED), widefield((31, 91, 91)), (16, 192, 192)
    whole = tuple(n + k - 1 for n, k in zip(frame, kernel.shape, strict=True))
    scene = nuclei(whole, rng) + 3 * filaments(whole, rng)
    light = signal.fftconvolve(scene, kernel, "valid").clip(0)
    truth = scene[tuple(slice(k // 2, k // 2 + n) for n, k in zip(frame, kernel.shape, strict=True))]
    data = rng.poisson(500 * light / light.max()).astype(np.float32)
    recording = Recording("nuclei", "widefield", 500, data, kernel, 500 * truth / light.max())
    print("| 16 x 192 x 192 under a PSF of 31 x 91 x 91 | dB |\n|---|---|")
    for name, tile in (("One piece", 192), ("Four tiles", 96)):
        x = qn.deblur_tiled(data, kernel, tile=tile, **settings_for(recording)).x
        print(f"| {name} | {recording.psnr(x):.2f} |")


def large(arguments: argparse.Namespace) -> None:
    """Run it alone, as the peak memory is the process's. A few iterations reach that peak."""
    import resource

    data = np.random.default_rng(0).poisson(50, (40, 256, 256)).astype(np.float32)
    data, totals = np.tile(data, (1, 8, 8)), []
    options = settings_for(Recording("nuclei", "", 0, data, data, data)) | {"tol": 0, "max_iter": 6}
    solve = partial(qn.deblur_tiled, data, widefield((79, 181, 181)), **options)
    start = time.perf_counter()
    solve(progress=lambda _, total: totals.append(total))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / math.pow(2, 20)
    print(
        "| 40 x 2048 x 2048 under a PSF of 79 x 181 x 181 | Tiles | Peak GiB | Seconds |\n|---|---|---|---|"
    )
    print(f"| 6 iterations | {totals[0]} | {peak:.1f} | {time.perf_counter() - start:.0f} |")


PARTS = {part.__name__: part for part in (scenes, bars, flux, tiles, large)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all but large by default")
    parser.add_argument("--data", type=Path, help="a folder with microscopy/bars_*.tif")
    parser.add_argument("--seeds", type=int, default=2, help="each gives 36 recordings")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}")
    for name in arguments.parts or list(PARTS)[:-1]:
        print(f"\n## {name}\n")
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
