"""Photon counts: the presets against accelerated Richardson-Lucy, stopped at its best iteration."""

import argparse
import itertools
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import signal

import torch_qnfbs as qn

from .specimens import Recording, best_richardson_lucy, recordings, richardson_lucy, settings_for

FIRST_SEED = 200
"""The prior and its automatic weight were tuned on lower ones."""
BARS_GOAL, BARS_PEER_ITERATIONS = 28.6, 50
SKY = 10


def restore(recording: Recording, **options: Any) -> Any:
    return qn.deblur(recording.data, recording.kernel, **settings_for(recording) | options)


def scenes(arguments: argparse.Namespace) -> None:
    rows = defaultdict(list)
    every = itertools.chain.from_iterable(map(recordings, range(FIRST_SEED, FIRST_SEED + arguments.seeds)))
    for recording in itertools.islice(every, 2 if arguments.quick else None):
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

    if arguments.data is None or arguments.quick:
        print("Skipped: it needs --data, a folder with microscopy/bars_data.tif, and no --quick.")
        return
    data, kernel, truth = (
        tifffile.imread(arguments.data / "microscopy" / f"bars_{part}.tif")
        for part in ("data", "kernel", "actual")
    )
    kernel, truth = kernel / kernel.sum(), truth * data.sum() / truth.sum()
    recording = Recording("bars", "widefield", 0, data, kernel, truth)
    whole = int(restore(recording).iterations)

    def peer() -> np.ndarray:
        iterates = richardson_lucy(data, kernel, torch.get_num_threads())
        return next(itertools.islice(iterates, BARS_PEER_ITERATIONS - 1, None))

    def ours(count: int) -> np.ndarray:
        return restore(recording, tol=0, max_iter=count).x

    enough = next((n for n in range(20, whole, 2) if recording.psnr(ours(n)) >= BARS_GOAL), whole)
    methods: dict[str, tuple[int, Callable[[], np.ndarray]]] = {
        "Peer": (BARS_PEER_ITERATIONS, peer),
        "The preset, to its own stop": (whole, lambda: restore(recording).x),
        f"The preset, cut off at {BARS_GOAL} dB": (enough, lambda: ours(enough)),
    }
    seconds, psnr = defaultdict(list), {}
    for name, (_, method) in 3 * list(methods.items()):
        start = arguments.clock()
        x = method()
        seconds[name].append(arguments.clock() - start)
        psnr[name] = recording.psnr(x)
    print("| Method | Iterations | dB | Seconds | Times faster |\n|---|---|---|---|---|")
    for name, (count, _) in methods.items():
        least = min(seconds[name])
        print(f"| {name} | {count} | {psnr[name]:.2f} | {least:.2f} | {min(seconds['Peer']) / least:.1f} |")


def flux(arguments: argparse.Namespace) -> None:
    """Four sources that lie between pixels, each summed in a box of 15 pixels a side."""
    sources = {
        "Stars": ("stars", qn.moffat_kernel(3), (96, 96)),
        "Beads, confocal": ("spots", qn.microscope_psf(pinhole=1), (24, 64, 64)),
        "Beads, widefield": ("spots", qn.microscope_psf(shape=(17, 33, 33)), (24, 64, 64)),
    }
    print(f"| On {SKY} photons a pixel | Photons each | Mean flux kept | Worst | Darkest neighbour |")
    print("|---|---|---|---|---|")
    cases = itertools.product(sources.items(), (1e4, 1e5, 1e6))
    for (name, (kind, kernel, shape)), photons in itertools.islice(cases, 1 if arguments.quick else None):
        rng, scene = np.random.default_rng(FIRST_SEED), np.zeros(shape)
        places = list(itertools.product(*([n // 4, 3 * n // 4] if n > 30 else [n // 2] for n in shape)))
        for *plane, y, x in places:
            down, across = ([share, 1 - share] for share in rng.random(2))
            scene[tuple(plane)][y : y + 2, x : x + 2] = photons * np.outer(down, across)
        data = rng.poisson(signal.fftconvolve(scene, kernel, "same").clip(0) + SKY).astype(np.float32)
        result = restore(Recording(kind, "", 0, data, kernel.numpy(), scene)).x
        boxes = [result[tuple(slice(p - 7, p + 8) for p in place)] for place in places]
        kept = np.array([(box - SKY).sum() / photons for box in boxes])
        worst, darkest = kept[np.abs(kept - 1).argmax()], min(box.min() for box in boxes)
        print(f"| {name} | {photons:,.0f} | {kept.mean():.1%} | {worst:.1%} | {darkest:.1f} |")


PARTS = {part.__name__: part for part in (scenes, bars, flux)}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, help="a folder with microscopy/bars_*.tif")
    parser.add_argument("--seeds", type=int, default=2, help="each gives 36 recordings")
    parser.add_argument("--quick", action="store_true", help="a smoke test")
    parser.add_argument(
        "--cpu-time",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="time by the processor's clock, for one thread on a busy machine",
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}")
    for name in arguments.parts or PARTS:
        print(f"\n## {name}\n")
        PARTS[name](arguments)
