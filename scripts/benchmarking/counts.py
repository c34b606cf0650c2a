"""The microscopy preset: what it must not invent, and how it compares with accelerated Richardson-Lucy."""

import argparse
import itertools
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

import torch_qnfbs as qn
from torch_qnfbs.imaging.check import ring_correlation

from . import specimens
from .large import measure, row, table
from .specimens import Recording, best_richardson_lucy, blur, parse_parts, peer

FIRST_SEED = 200
"""The priors and their automatic weights were tuned on lower ones."""
DAPI: dict[str, Any] = {"na": 1.45, "wavelength": 0.461, "spacing": (0.3, 0.13, 0.13), "immersion": 1.512}
DAPI_FLAGS = "--na 1.45 --wavelength 461 --immersion 1.512 --spacing 0.3 0.13 0.13"
PEER = """
import sys, numpy
sys.path.insert(0, sys.argv[1])
from benchmarking.specimens import peer
peer(*(numpy.load(path) for path in sys.argv[2:4]), int(sys.argv[4]))
"""


def restore(data: np.ndarray, kernel: np.ndarray, **options: Any) -> Any:
    return qn.deblur(data.astype(np.float32), kernel, **qn.preset("microscopy") | options)


def microscopes(arguments: argparse.Namespace) -> list[tuple[str, np.ndarray, tuple[int, ...]]]:
    """Each one's name, PSF and frame."""
    every = [
        ("Plane", qn.gaussian_kernel(1.2), (128, 128)),
        ("Confocal", qn.microscope_psf(pinhole=1), (16, 64, 64)),
        ("Widefield", qn.microscope_psf(1.2, 0.52, (0.3, 0.1, 0.1), 1.33, (15, 25, 25)), (16, 64, 64)),
    ]
    return [(name, kernel.numpy(), shape) for name, kernel, shape in every[: 1 if arguments.quick else None]]


def noise(arguments: argparse.Namespace) -> None:
    """An even sky, alone or with a bead in one corner. The noise is taken in the opposite corner."""
    table("PSF", "Sky", "Noise", "Bead", "Noise, out over in", "Peak, sigmas", "Pit, sigmas", "Flux")
    cases = [(700, 0, 0), (700, 1, 0), (700, 0, 1e7), (700, 1, 1e7), (20, 0, 1e5)]
    for (name, kernel, shape), (sky, grain, bead) in itertools.product(microscopes(arguments), cases):
        rng, scene = np.random.default_rng(FIRST_SEED), np.full(shape, float(sky))
        scene[(8, 14, 14)[-len(shape) :]] += bead
        light = blur(scene, kernel)
        smooth = ndimage.gaussian_filter(rng.normal(size=shape), grain)
        data = light + np.sqrt(light) * smooth / smooth.std() if grain else rng.poisson(light)
        x = restore(data, kernel).x
        far, near = np.s_[..., 36:, 36:], np.s_[..., :30, :30]
        flux = (x - sky)[near].sum() / (data - sky)[near].sum() if bead else x.sum() / data.sum()
        extremes = (f"{(value - sky) / sky**0.5:+.1f}" for value in (x[far].max(), x.min()))
        case = name, sky, "Correlated" if grain else "White", f"{bead:,.0f}"
        row(*case, f"{x[far].std() / data[far].std():.2f}", *extremes, f"{flux:.1%}")


def smooth(arguments: argparse.Namespace) -> None:
    """The rms error of a smooth cell, which has the same noise with and without points elsewhere."""
    table("PSF", "Peak", "Input", "Result", "With points")
    for (name, kernel, shape), peak in itertools.product(microscopes(arguments), (50, 2000)):
        rng, dims = np.random.default_rng(FIRST_SEED), len(shape)
        centre, widths = ((8, 42, 42), (5, 8, 8)) if dims == 3 else ((80, 80), (14, 14))
        axes = np.ix_(*((np.arange(n) - c) / w for n, c, w in zip(shape, centre, widths, strict=True)))
        cell, points = 10 + peak * np.exp(-sum(axis**2 for axis in axes) / 2), np.zeros(shape)
        for place in ((8, 6, 8), (8, 8, 30), (8, 7, 52), (8, 30, 7), (8, 50, 9)):
            points[place[-dims:]] = 300 * peak
        data = rng.poisson(blur(cell, kernel))
        pictures = data, *(restore(b, kernel).x for b in (data, data + rng.poisson(blur(points, kernel))))
        row(name, peak, *(f"{np.sqrt(np.mean((x - cell)[..., 24:, 24:] ** 2)):.2f}" for x in pictures))


def faults(arguments: argparse.Namespace) -> None:
    """The brightest pixel of textured nuclei is replaced."""
    table("PSF", "Peak", "Found, of 3", "Largest change more than 2 pixels away, sigmas")
    for (name, kernel, shape), peak in itertools.product(microscopes(arguments), (100, 3000)):
        rng = np.random.default_rng(FIRST_SEED)
        light = blur(specimens.nuclei((*shape[:-2], 48, 48), rng), kernel)
        data = rng.poisson(peak * (light / light.max() + 0.1)).astype(np.float32)
        place, sound, found, changes = (
            np.unravel_index(light.argmax(), data.shape),
            restore(data, kernel),
            0,
            [],
        )
        for data[place] in (0, 65535, -1e9):
            faulty = restore(data, kernel)
            change = abs(faulty.x - sound.x) / np.sqrt(sound.x.clip(0.1 * peak))
            change[tuple(slice(max(i - 2, 0), i + 3) for i in place)] = 0
            found += int(faulty.bad_pixels - sound.bad_pixels)
            changes.append(change.max())
        row(name, peak, found, f"{max(changes):.2f}")


def flux(arguments: argparse.Namespace) -> None:
    """A spot on skies from 3 sigma below zero to 30,000, against the light that was recorded of it."""
    table("PSF", "Error of the spot's flux, at worst", "Of the frame's", "Lowest pixel, sigmas")
    deep = (
        "Widefield, twice as deep",
        qn.microscope_psf(image_shape=(16, 48, 48), **DAPI).numpy(),
        (16, 48, 48),
    )
    for name, kernel, shape in microscopes(arguments) + [deep] * (not arguments.quick):
        rng, scene, found = np.random.default_rng(FIRST_SEED), np.zeros((*shape[:-2], 48, 48)), []
        scene[(8, 24, 24)[-len(shape) :]] = 1e6
        light, box = blur(ndimage.gaussian_filter(scene, 1), kernel), np.s_[3:14, 19:30, 19:30][-len(shape) :]
        total = light.sum()
        for photons, taken in (0.2, 0), (100, 100), (100, 130), (3e4, 0):
            data, sky = rng.poisson(light + photons) - taken, photons - taken
            x = restore(data, kernel).x.astype(float)
            errors = (x - sky)[box].sum() / total - 1, (x - data).sum() / (total + abs(sky) * x.size)
            found.append((*np.abs(errors), (sky - x.min()) / photons**0.5))
        spot, frame, pit = np.max(found, 0)
        row(name, f"{spot:.1%}", f"{frame:.1%}", f"{-pit:+.1f}")


def halves(arguments: argparse.Namespace) -> None:
    """The counts of a real stack, split at random. Its voxel size is the file's."""
    picture = qn.read_image(arguments.data / "microscopy" / "chromosomes.tif")
    counts, offset = picture.pixels.astype(int), 95
    spacing = picture.voxel_size or (0.2, 0.08, 0.08)
    kernel = qn.microscope_psf(1.4, 0.52, spacing, pinhole=1, image_shape=counts.shape).numpy()
    photons = (counts - offset).clip(0)
    first = np.random.default_rng(FIRST_SEED).binomial(photons, 0.5)
    pair = [(half + offset).astype(np.float32) for half in (first, photons - first)]
    pairs = {"The halves": pair, "Their results": [restore(b, kernel, spacing=spacing).x for b in pair]}
    table("", "Fourier correlation at periods of 10 to 20 pixels")
    for name, (a, b) in pairs.items():
        band = torch.tensor([1 / 20, 1 / 10])
        row(name, f"{float(ring_correlation(torch.from_numpy(a), torch.from_numpy(b), band)):.3f}")


def scenes(arguments: argparse.Namespace) -> None:
    """Against the peer at its best iteration. It counts light that missed the frame, as the minimum does."""
    rows, seeds = defaultdict(list), range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    every = itertools.chain.from_iterable(map(specimens.recordings, seeds))
    chosen = (one for one in every if one.kind not in specimens.SKY and not specimens.has_points(one))
    for recording in itertools.islice(chosen, 2 if arguments.quick else None):
        best, its_iterations = best_richardson_lucy(recording)
        ours = restore(recording.data, recording.kernel)
        whole = ours.uncropped[0, 0].numpy()
        frame = tuple(
            slice((n - m) // 2, (n + m) // 2) for n, m in zip(whole.shape, ours.x.shape, strict=True)
        )
        found = [recording.psnr(x) - best for x in (ours.x, whole[frame])] + [
            int(ours.iterations),
            its_iterations,
        ]
        for name in (recording.kind, "all"):
            rows[recording.data.ndim, name == "all", name].append(found)
    table(
        "Scene", "Count", "Gain, dB: mean, worst, count below -1", "Of the minimum", "Iterations: ours, peer"
    )
    for (dims, _, name), results in sorted(rows.items()):
        *gains, ours, theirs = np.array(results).T
        figures = (f"{one.mean():+.2f}, {one.min():+.1f}, {(one < -1).sum()}" for one in gains)
        row(f"{name}, {dims}-D", len(ours), *figures, f"{np.median(ours):.0f}, {np.median(theirs):.0f}")


def nucleus(arguments: argparse.Namespace) -> None:
    recording = specimens.widefield_nucleus(
        (8, 24, 24) if arguments.quick else (32, 80, 80), DAPI, FIRST_SEED
    )
    data, kernel = recording.data, recording.kernel
    ours = restore(data, kernel, spacing=DAPI["spacing"]).x
    sky = recording.truth.min()
    table("", "Correlation with the truth", "Light above the sky, over the input's")
    for name, x in (("Input", data), ("Peer, 40 iterations", peer(data, kernel, 40)), ("The preset", ours)):
        light = (x - sky).sum() / (data - sky).sum()
        row(name, f"{np.corrcoef(x.ravel(), recording.truth.ravel())[0, 1]:.3f}", f"{light:.3f}")


def bars(arguments: argparse.Namespace) -> None:
    data, kernel, truth = (
        qn.read_image(arguments.data / "microscopy" / f"bars_{part}.tif").pixels
        for part in ("data", "kernel", "actual")
    )
    kernel, truth = kernel / kernel.sum(), truth * data.sum() / truth.sum()
    recording, mu = Recording("bars", "widefield", 0, data, kernel, truth), float(restore(data, kernel).mu)
    methods: dict[str, Callable[[], np.ndarray]] = {
        "Peer, 50 iterations": lambda: peer(data, kernel, 50),
        "The preset": lambda: restore(data, kernel).x,
        "The preset, with its mu given": lambda: restore(data, kernel, mu=mu).x,
    }
    seconds, psnr = defaultdict(list), {}
    for name, method in 2 * list(methods.items()):
        start = arguments.clock()
        psnr[name] = recording.psnr(method())
        seconds[name].append(arguments.clock() - start)
    table("Method", "dB", "Seconds", "Times faster")
    for name, times in seconds.items():
        row(
            name,
            f"{psnr[name]:.2f}",
            f"{min(times):.2f}",
            f"{min(seconds['Peer, 50 iterations']) / min(times):.1f}",
        )


def dapi(arguments: argparse.Namespace) -> None:
    """The command against the peer with the same PSF, each less its start-up."""
    data = qn.read_image(arguments.data / "microscopy" / "dapi_001.tif").pixels
    if arguments.mirrored:
        data = np.pad(data[4:36], [(0, 0), *((0, 512 - n) for n in data.shape[1:])], "symmetric")
    clock = "cpu" if arguments.clock is time.process_time else "wall"

    def costs(folder: Path, stack: np.ndarray, iterations: int) -> list[dict[str, float]]:
        qn.write_image(folder / "b.tif", qn.Picture(stack, "ZYX"), overwrite=True)
        np.save(folder / "b.npy", stack.astype(np.float32))
        np.save(folder / "k.npy", qn.microscope_psf(image_shape=stack.shape, **DAPI).numpy())
        command = "deblur", folder / "b.tif", "-o", folder / "x.tif", "--overwrite", *DAPI_FLAGS.split()
        arrays = folder / "b.npy", folder / "k.npy"
        return [
            measure("-c", PEER, Path(__file__).parents[1], *arrays, iterations),
            measure("-m", "torch_qnfbs", *command),
        ]

    with tempfile.TemporaryDirectory() as folder:
        start_up, whole = (
            costs(Path(folder), data[:8, :24, :24], 1),
            costs(Path(folder), data, arguments.iterations),
        )
    table(" x ".join(map(str, data.shape)), "Seconds", "Peak MiB")
    for name, before, after in zip(
        (f"Peer, {arguments.iterations} iterations", "The command"), start_up, whole, strict=True
    ):
        row(name, f"{after[clock] - before[clock]:.1f}", f"{after['peak'] - before['peak']:.0f}")


PARTS = {part.__name__: part for part in (noise, smooth, faults, flux, halves, scenes, nucleus, bars, dapi)}
NEED_DATA = ("halves", "bars", "dapi")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"a folder with microscopy/, for {', '.join(NEED_DATA)}")
    parser.add_argument("--seeds", type=int, default=1, help="each gives up to 30 scenes")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--mirrored", action="store_true", help="dapi at 32 x 512 x 512; it takes minutes")
    parser.add_argument("--iterations", type=int, default=30, help="the peer's, for dapi")
    parser.add_argument("--quick", action="store_true", help="a smoke test")
    arguments = parse_parts(parser, PARTS, argv)
    for name in arguments.parts or PARTS:
        print(f"\n## {name}\n")
        if name in NEED_DATA and (arguments.data is None or arguments.quick):
            print("Skipped: it needs --data, and no --quick.")
        else:
            PARTS[name](arguments)
        sys.stdout.flush()
