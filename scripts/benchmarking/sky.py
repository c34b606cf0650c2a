"""Frames of the sky: what the astronomy preset invents and what it keeps, beside Richardson-Lucy."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage

import torch_qnfbs as qn

from .specimens import blur, parse_parts, peer

SEED, SIDE = 500, 160
"""The preset's constants were chosen on other seeds."""
PSFS = {
    "Gaussian, 1.2": qn.gaussian_kernel(1.2).numpy(),
    "Moffat, 3": qn.moffat_kernel(3).numpy(),
    "Moffat, 5": qn.moffat_kernel(5).numpy(),
}
STARS = {(24, 130): 1e4, (130, 26): 1e5, (132, 134): 1e7}
GALAXY = np.s_[20:100, 20:100]
"""The part of a frame that no star reaches."""


def ours(b: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return qn.deblur(b.astype(np.float32), kernel, **qn.preset("astronomy")).x


METHODS = {"Ours": ours, "Richardson-Lucy, 30": peer}


def stars() -> np.ndarray:
    scene = np.zeros((SIDE, SIDE))
    scene[tuple(zip(*STARS, strict=True))] = list(STARS.values())
    return scene


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def table(columns: str, rows: dict[str, str]) -> None:
    print(f"| | {columns} |\n" + "|---" * (2 + columns.count("|")) + "|")
    print(*(f"| {name} | {row} |" for name, row in rows.items()), sep="\n")


def noise(arguments: argparse.Namespace) -> None:
    """White and correlated noise, alone and with stars elsewhere."""
    rng, rows = np.random.default_rng(SEED), {}
    cases = []
    for kernel, grain, lit in itertools.product(PSFS.values(), (0, 1, 2), (0, 1)):
        draw = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), grain)
        cases.append((1000 + 30 * draw / draw.std() + rng.poisson(lit * blur(stars(), kernel)), kernel))
    for name, method in METHODS.items():
        pairs = [
            ((b[GALAXY] - 1000) / 30, (method(b, k)[GALAXY] - 1000) / 30) for b, k in cases[: arguments.most]
        ]
        peaks = sum(ndimage.label((x > 5) & (b < 4.5))[1] for b, x in pairs)
        rows[name] = f"{len(pairs)} | {max(x.std() / b.std() for b, x in pairs):.2f} | {peaks}"
    table("Frames | Noise, out over in, at worst | New 5-sigma peaks", rows)


def galaxies(arguments: argparse.Namespace) -> None:
    """Smooth galaxies, each recorded once, and then with stars added elsewhere."""
    rng, (y, x), rows = np.random.default_rng(SEED), np.mgrid[:SIDE, :SIDE] - 60, {}
    radius, cases = np.hypot(x + y, 0.6 * (x - y)), []
    shapes = [np.exp(-0.5 * (radius / 7) ** 2), np.exp(-np.hypot(radius, 2) / 6)]
    for kernel, shape, peak in itertools.product(PSFS.values(), shapes, (300, 10000)):
        b = rng.poisson(blur(truth := 100 + peak * shape, kernel))
        cases.append((truth, kernel, b, b + rng.poisson(blur(stars(), kernel))))
    for name, method in METHODS.items():
        errors = []
        for truth, kernel, *frames in cases[: arguments.most]:
            errors.append(
                [rms((v - truth)[GALAXY]) for v in (frames[0], *(method(b, kernel) for b in frames))]
            )
        given, alone, with_stars = 20 * np.log10(errors).T
        gain = given - alone
        rows[name] = (
            f"{len(gain)} | {gain.mean():+.1f} | {gain.min():+.1f} | {abs(alone - with_stars).max():.2f}"
        )
    table("Galaxies | Gain over the input, dB | Worst | Change with stars, dB, at most", rows)


def faults(arguments: argparse.Namespace) -> None:
    """One pixel of a star field is replaced."""
    kernel, rows = PSFS["Moffat, 3"], {}
    b = np.random.default_rng(SEED).poisson(blur(1000 + stars(), kernel)).astype(np.float32)
    far = np.ones(b.shape, bool)
    far[59:62, 59:62] = False
    for name, method in METHODS.items():
        clean, changes = method(b, kernel), []
        for value in (0, 3000, 65000, 1e12, -1e6)[: arguments.most]:
            faulty = b.copy()
            faulty[60, 60] = value
            changes.append((abs(method(faulty, kernel) - clean) / np.sqrt(clean.clip(1000)))[far].max())
        rows[name] = f"{max(changes):.2g}"
    table("Largest change beyond its neighbours, in sigmas", rows)


def flux(arguments: argparse.Namespace) -> None:
    """Stars on skies from 3 sigma below zero to 30,000, with the exact PSF and one a tenth too wide."""
    rng, rows, cases = np.random.default_rng(SEED), {}, []
    for (photons, taken), width in itertools.product(
        [(0, 0), (1, 0), (100, 100), (100, 130), (3e4, 0)], (3, 3.3)
    ):
        b = rng.poisson(blur(photons + stars(), PSFS["Moffat, 3"])) - taken
        cases.append((b, qn.moffat_kernel(width).numpy(), photons - taken, max(photons, 1) ** 0.5))
    boxes = [np.s_[y - 20 : y + 21, x - 20 : x + 21] for y, x in STARS]
    for name, method in METHODS.items():
        frame, each, pits = [], [], 0
        for b, kernel, sky, sigma in cases[: arguments.most]:
            x = method(b, kernel).astype(float)
            frame.append((x - sky).sum() / (b - sky).sum())
            # Against the frame's own sum, which has the same noise.
            each += [(x - b)[box].sum() / light for box, light in zip(boxes, STARS.values(), strict=True)]
            pits += int(((x < sky - 5 * sigma) & (b > sky - 4.5 * sigma)).sum())
        rows[name] = f"{abs(np.array(frame) - 1).max():.1%} | {np.abs(each).max():.1%} | {pits}"
    table("Change of the frame's flux, at worst | Of a star's | New pixels 5 sigma below the sky", rows)


def field(arguments: argparse.Namespace) -> None:
    """A real CCD frame, with the PSF of its own stars."""
    if arguments.data is None:
        print("Skipped: it needs --data, a folder with astronomy/ccd_field.fits.")
        return
    b = qn.read_image(arguments.data / "astronomy" / "ccd_field.fits").pixels.astype(np.float32)
    kernel, sky, rows = np.asarray(qn.measure_psf(b)), np.median(b), {}
    bright = np.argwhere((b == ndimage.maximum_filter(b, 9)) & (b > sky + 3000))
    empty = ndimage.maximum_filter(ndimage.gaussian_filter(b, 2.5), 15) < sky + 12
    pair = np.linspace([152, 366], [156, 375], 20).T
    methods = {"The frame": lambda b, _: b} | METHODS | {"Richardson-Lucy, 200": lambda b, k: peer(b, k, 200)}
    for name, method in methods.items():
        seconds = []
        for _ in range(2):
            start = arguments.clock()
            x = method(b, kernel)
            seconds.append(arguments.clock() - start)
        peaks = [(x[r - 2 : r + 3, c - 2 : c + 3].max() - sky) / (b[r, c] - sky) for r, c in bright]
        line = ndimage.map_coordinates(x - sky, pair, order=1)
        dip = line[5:15].min() / min(line[:5].max(), line[15:].max())
        rows[name] = (
            f"{x[empty].std() / b[empty].std():.2f} | {(x - sky).sum() / (b - sky).sum():.3f} "
            f"| {min(peaks):.1f}, {np.median(peaks):.1f} | {dip:.0%} | {min(seconds):.2f}"
        )
    table(
        f"Sky's grain | Flux | Peaks of {len(bright)} stars: least, median | Between the pair | Seconds", rows
    )


PARTS = {part.__name__: part for part in (noise, galaxies, faults, flux, field)}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with astronomy/ccd_field.fits")
    parser.add_argument("--quick", dest="most", action="store_const", const=1, help="a smoke test")
    arguments = parse_parts(parser, PARTS, argv)
    for name in arguments.parts or PARTS:
        print(f"\n## {name}\n\n{PARTS[name].__doc__}\n")
        PARTS[name](arguments)
