"""Measure the picture quality that `mu="auto"` gives, against the best mu, other rules and Richardson-Lucy.

    python scripts/benchmark_quality.py --data DATA [photographs] [synthetic] [poisson] [time]

DATA holds `set12/*.png` and `levin09/{blurred,kernels,sharp}`. None of them was used to fit the rule.
"""

import argparse
import itertools
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft, interpolate, ndimage, signal
from skimage import io, restoration

import torch_qnfbs as qn

Image = np.ndarray
OCTAVES = np.arange(-4, 5)
"""The grid on which other rules choose, around the automatic mu."""
NOISE_LEVELS = (0.003, 0.01, 0.025, 0.05)
BLURS = {
    "Gaussian": [qn.gaussian_kernel(sigma) for sigma in (1.0, 1.6, 2.5)],
    "disk": [qn.disk_kernel(radius) for radius in (4, 6, 2.5)],
    "motion": [qn.motion_kernel(*path) for path in ((21, 30), (9, 0), (15, 110))],
}


@dataclass(frozen=True)
class Case:
    blurred: Image
    kernel: Image
    score: Callable[[Image], float]


def read(path: Path) -> Image:
    return io.imread(path).astype(np.float32) / 255


def psnr(x: Image, truth: Image) -> float:
    return float(-10 * np.log10(np.mean((x - truth) ** 2)))


def aligned_psnr(x: Image, sharp: Image) -> float:
    """The PSNR inside a 15-pixel border, at the best offset of the original to a quarter of a pixel."""
    inside = x.clip(0, 1)[15:-15, 15:-15]
    offsets = itertools.product(range(-6, 7), repeat=2)
    whole = max(offsets, key=lambda shift: psnr(inside, np.roll(sharp, shift, (0, 1))[15:-15, 15:-15]))
    quarters = np.array(list(itertools.product(range(-2, 3), repeat=2))) / 4
    return max(
        psnr(inside, ndimage.shift(sharp, shift, order=1)[15:-15, 15:-15]) for shift in quarters + whole
    )


def photographs(data: Path) -> Iterator[Case]:
    folder = data / "levin09"
    for path in sorted((folder / "blurred").glob("*.png")):
        scene, kernel = path.stem.split("_")
        score = partial(aligned_psnr, sharp=read(folder / "sharp" / f"{scene}.png"))
        yield Case(read(path), np.load(folder / "kernels" / f"{kernel}.npy"), score)


def scenes(data: Path) -> list[Image]:
    """Set12 and Levin's originals, at most 256 pixels a side."""
    images = map(read, sorted([*data.glob("set12/*.png"), *data.glob("levin09/sharp/*.png")]))
    return [x[max(len(x) // 2 - 128, 0) :, max(len(x) // 2 - 128, 0) :][:256, :256] for x in images]


def observe(scene: Image, kernel: Image) -> tuple[Image, Image]:
    """What a camera sees of a scene that goes on past its frame, and the truth in that frame."""
    frame = tuple(slice(k // 2, n - k // 2) for k, n in zip(kernel.shape, scene.shape, strict=True))
    return signal.fftconvolve(scene, kernel, "valid").clip(0).astype(np.float32), scene[frame]


def synthetic(scene: Image, kernel: Image, noise: float, random: np.random.Generator) -> Case:
    clean, truth = observe(scene, kernel)
    return Case(
        clean + noise * random.standard_normal(clean.shape, np.float32), kernel, partial(psnr, truth=truth)
    )


def finest_noise(b: Image) -> float:
    """The usual estimate: the median size of the finest diagonal detail."""
    return float(np.median(np.abs(np.diff(np.diff(b, 2, 0), 2, 1))) / 6 / 0.6745)


def compare_rules(case: Case) -> dict[str, float]:
    """The score of each rule's choice. Between the points of the grid, all curves are splines."""
    b, kernel = case.blurred, case.kernel
    automatic = qn.deblur(b, kernel)
    probe = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), b.shape)
    sigma = finest_noise(b)

    def solve(data: Image, mu: float, **limits: Any) -> tuple[qn.Restoration, Image]:
        solution = qn.deblur(data, kernel, mu, **limits)
        assert solution.uncropped is not None
        return solution, signal.fftconvolve(solution.uncropped[0, 0].numpy(), kernel, "valid")

    def measure(mu: float) -> tuple[float, ...]:
        solution, prediction = solve(b, mu, tol=1e-3)
        _, moved = solve(b + 0.3 * sigma * probe, mu, tol=0, max_iter=int(solution.iterations))
        freedom = np.mean(probe * (moved - prediction)) / (0.3 * sigma)
        power = np.abs(fft.fft2(b - prediction)) ** 2 / b.size
        return (
            case.score(solution.x),
            np.log(power.mean()),
            freedom,
            np.log(np.mean(power**2) / power.mean() ** 2),
        )

    mu, octaves = float(automatic.mu), np.linspace(OCTAVES[0], OCTAVES[-1], 161)
    curves = interpolate.CubicSpline(OCTAVES, [measure(mu * 2.0**octave) for octave in OCTAVES])(octaves)
    scores, log_misfit, freedom, colour = curves.T
    criteria = {
        "discrepancy": np.abs(log_misfit - 2 * np.log(sigma)),
        "whiteness": colour,
        "GCV": log_misfit - 2 * np.log(np.maximum(1 - freedom, 1e-3)),
        "SURE": np.exp(log_misfit) + 2 * sigma**2 * freedom,
        "power law": np.abs(octaves - np.log2(0.3 * sigma**1.5 / b.std() ** 0.5 / mu)),
    }
    choices = {name: octaves[criterion.argmin()] for name, criterion in criteria.items()}
    choices["discrepancy and whiteness"] = (choices["discrepancy"] + choices["whiteness"]) / 2
    choices["auto and whiteness"] = choices["whiteness"] / 2
    results = {name: float(np.interp(choice, octaves, scores)) for name, choice in choices.items()}
    results["auto"] = case.score(automatic.x)
    return {"input": case.score(b), "best mu": max(scores.max(), results["auto"]), **results}


def report_photographs(data: Path) -> None:
    results = [compare_rules(case) for case in photographs(data)]
    for name in results[0]:
        print(f"{name:28} {statistics.mean(result[name] for result in results):.2f} dB")
    print(f"least gain of auto over its input: {min(one['auto'] - one['input'] for one in results):.1f} dB")


def report_synthetic(data: Path) -> None:
    random, groups = np.random.default_rng(0), defaultdict(list)
    for (number, scene), blur, noise in itertools.product(enumerate(scenes(data)), BLURS, NOISE_LEVELS):
        result = compare_rules(synthetic(scene, BLURS[blur][number % 3].numpy(), noise, random))
        for group in ("all", blur, noise):
            groups[group].append(result)
    columns = ["all", *BLURS, *NOISE_LEVELS]
    print(f"{'dB lost':28}", *(f"{column:>8}" for column in columns), "   worst")
    for name in list(groups["all"][0])[2:]:
        losses = [[result["best mu"] - result[name] for result in groups[column]] for column in columns]
        print(f"{name:28}", *(f"{statistics.mean(loss):8.2f}" for loss in losses), f"{max(losses[0]):8.2f}")


def volumes(random: np.random.Generator) -> dict[str, Image]:
    """Stand-ins for fluorescent specimens."""
    shape = (44, 76, 76)
    fields = ndimage.gaussian_filter(random.standard_normal((3, *shape)), (0, 4, 4, 4))
    first, second, third = fields / fields.std()
    beads = ndimage.binary_dilation(random.random(shape) < 2e-4, np.ones((3, 3, 3)))
    specimens = {
        "cells": (first > 0.7) * np.exp(0.25 * second),
        "membranes": np.exp(-((first / 0.2) ** 2)),
        "filaments": np.exp(-(second**2 + third**2) / 0.25**2),
        "beads": beads,
    }
    return {name: (0.02 + x / x.max()).astype(np.float32) / 1.02 for name, x in specimens.items()}


def best_richardson_lucy(b: Image, kernel: Image, truth: Image) -> float:
    """With mirrored padding, and the number of iterations that scores best."""
    padded = np.pad(b, [(k, k) for k in kernel.shape], "symmetric")
    frame = tuple(slice(k, -k) for k in kernel.shape)
    best, count = -np.inf, 1
    while (
        score := psnr(restoration.richardson_lucy(padded, kernel, count, clip=False)[frame], truth)
    ) > best:
        best, count = score, max(count + 1, round(1.3 * count))
    return best


def report_poisson(data: Path) -> None:
    random = np.random.default_rng(0)
    groups = {f"2-D, {name}": [(x, kernels[1]) for x in scenes(data)] for name, kernels in BLURS.items()}
    groups |= {
        f"3-D, {name}": [(x, qn.gaussian_kernel((1.5, 1.2, 1.2)))] for name, x in volumes(random).items()
    }
    print(f"{'':16} peak    auto  Richardson-Lucy  least lead")
    for (name, cases), peak in itertools.product(groups.items(), (30, 300)):
        scores = []
        for scene, kernel in cases:
            clean, truth = observe(scene / scene.max(), kernel.numpy())
            counts = random.poisson(peak * clean).astype(np.float32)
            ours = psnr(qn.deblur(counts, kernel, noise="poisson").x / peak, truth)
            scores.append((ours, best_richardson_lucy(counts / peak, kernel.numpy(), truth)))
        ours, theirs = np.transpose(scores)
        print(f"{name:16} {peak:4} {ours.mean():7.2f} {theirs.mean():16.2f} {min(ours - theirs):11.2f}")


def report_time(data: Path) -> None:
    def seconds(case: Case, mu: float | str, boundary: str) -> float:
        start = time.perf_counter()
        qn.deblur(case.blurred, case.kernel, mu, boundary)
        return time.perf_counter() - start

    random, scene = np.random.default_rng(0), read(data / "set12" / "08.png")
    print("side  boundary   time with auto over time with its mu given: mean, worst")
    for side, boundary in itertools.product((128, 256, 512), ("unknown", "circular")):
        ratios = []
        for kernels, noise in itertools.product(BLURS.values(), NOISE_LEVELS):
            kernel = kernels[1].numpy()
            padding = [(k // 2, k // 2) for k in kernel.shape]
            wide = np.pad(scene[:side, :side], padding, "wrap" if boundary == "circular" else "symmetric")
            case = synthetic(wide, kernel, noise, random)
            mu = float(qn.deblur(case.blurred, kernel, "auto", boundary).mu)
            automatic, given = np.min(
                [[seconds(case, m, boundary) for m in ("auto", mu)] for _ in range(3)], 0
            )
            ratios.append(automatic / given)
        print(f"{side:4}  {boundary:10} {statistics.mean(ratios):.2f} {max(ratios):.2f}")


REPORTS = {
    "photographs": report_photographs,
    "synthetic": report_synthetic,
    "poisson": report_poisson,
    "time": report_time,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder with set12 and levin09")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(REPORTS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(REPORTS):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    if not all((arguments.data / name).is_dir() for name in ("set12", "levin09")):
        parser.error(f"{arguments.data} must hold the folders set12 and levin09")
    for part in arguments.parts or REPORTS:
        print(f"\n{part}")
        REPORTS[part](arguments.data)


if __name__ == "__main__":
    main()
