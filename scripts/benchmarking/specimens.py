"""Simulated specimens and star fields, recorded with photon noise, and Richardson-Lucy to compare with."""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import fft, ndimage, signal

import torch_qnfbs as qn

Shape = tuple[int, ...]
Random = np.random.Generator


@dataclass(frozen=True)
class Recording:
    kind: str
    optics: str
    peak: float
    """The photons expected in the brightest pixel."""
    data: np.ndarray
    kernel: np.ndarray
    truth: np.ndarray

    def psnr(self, x: np.ndarray) -> float:
        return float(10 * np.log10(self.truth.max() ** 2 / np.mean((np.asarray(x) - self.truth) ** 2)))


def _texture(shape: Shape, grain: float, rng: Random) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=shape), grain, mode="wrap")
    return field / field.std()


def _ellipsoids(shape: Shape, rng: Random) -> Iterator[np.ndarray]:
    """For each of a few bodies, roughly the distance from its surface: negative inside."""
    size = rng.uniform(6, 14)
    for _ in range(max(3, round(rng.uniform(0.2, 0.6) * math.prod(shape) / (2 * size) ** len(shape)))):
        radii = size * rng.uniform(0.6, 1.4, len(shape))
        axes = np.ix_(
            *((np.arange(n) - rng.uniform(0.1, 0.9) * n) / r for n, r in zip(shape, radii, strict=True))
        )
        yield (np.sqrt(sum(axis**2 for axis in axes)) - 1) * radii.mean()


def cells(shape: Shape, rng: Random) -> np.ndarray:
    """Even bodies with sharp edges."""
    return np.sum([rng.uniform(0.3, 1) * (body < 0) for body in _ellipsoids(shape, rng)], 0)


def nuclei(shape: Shape, rng: Random) -> np.ndarray:
    """Bodies filled with a grain like chromatin's."""
    return ndimage.gaussian_filter(cells(shape, rng), 0.7) * np.exp(
        0.4 * _texture(shape, rng.uniform(1, 2), rng)
    )


def membranes(shape: Shape, rng: Random) -> np.ndarray:
    width = rng.uniform(0.5, 1.1)
    return np.sum(
        [rng.uniform(0.4, 1) * np.exp(-0.5 * (body / width) ** 2) for body in _ellipsoids(shape, rng)], 0
    )


def filaments(shape: Shape, rng: Random) -> np.ndarray:
    scene = np.zeros(shape)
    for _ in range(round(rng.uniform(0.5, 2) * math.prod(shape) ** 0.5 / 12)):
        heading = rng.normal(size=len(shape)) + 0.04 * rng.normal(size=(400, len(shape))).cumsum(0)
        heading[:, :-2] *= 0.3
        path = rng.uniform(0, shape) + 0.25 * (
            heading / np.linalg.norm(heading, axis=1, keepdims=True)
        ).cumsum(0)
        np.add.at(scene, tuple((path.astype(int) % shape).T), rng.uniform(0.4, 1))
    return ndimage.gaussian_filter(scene, rng.uniform(0.4, 1))


def spots(shape: Shape, rng: Random) -> np.ndarray:
    share = 10 ** rng.uniform(-0.4, 0.4) * (3e-3 if len(shape) == 2 else 6e-4)
    points = (rng.random(shape) < share) * rng.uniform(0.3, 1, shape)
    return ndimage.gaussian_filter(points, rng.choice([0, 0.6, 1, 1.4]))


def stars(shape: Shape, rng: Random) -> np.ndarray:
    """Points whose brightness spans five magnitudes."""
    return (rng.random(shape) < 10 ** rng.uniform(-2.9, -2.2)) * 100 ** -(rng.random(shape) ** 0.6)


def galaxy(shape: Shape, rng: Random) -> np.ndarray:
    """A mottled disk behind stars."""
    radius = np.hypot(*np.ix_(*((np.arange(n) - n / 2) / rng.uniform(8, 20) for n in shape)))
    return 0.3 * np.exp(0.4 * _texture(shape, 2, rng) - radius) + stars(shape, rng)


KINDS: dict[str, Callable[[Shape, Random], np.ndarray]] = {
    scene.__name__: scene for scene in (cells, nuclei, membranes, filaments, spots, stars, galaxy)
}
SKY = ("stars", "galaxy")


def _kernel(optics: str, rng: Random) -> np.ndarray:
    pixel = rng.uniform(0.06, 0.11)
    if optics == "plane":
        kernel = qn.microscope_psf(spacing=(0.7 * pixel, 0.7 * pixel), shape=(21, 21))
    elif optics == "seeing":
        kernel = qn.moffat_kernel(rng.uniform(2.2, 4.5))
    elif optics == "compact":
        kernel = qn.gaussian_kernel((rng.uniform(1.3, 2.1), 0.12 / pixel, 0.12 / pixel))
    else:
        kernel = qn.microscope_psf(1.2, 0.52, (0.25, pixel, pixel), 1.33, (17, 25, 25))
    return kernel.numpy()


def record(kind: str, optics: str, peak: float, seed: int) -> Recording:
    """A scene that goes on past the frame, on a faint even glow. `optics` is "plane" or "seeing" for an
    image, and "compact" or "widefield" for a stack."""
    rng = np.random.default_rng([seed, *kind.encode(), *optics.encode(), int(peak)])
    kernel = _kernel(optics, rng)
    frame = (112, 112) if kernel.ndim == 2 else (16, 40, 40)
    scene = KINDS[kind](tuple(n + k - 1 for n, k in zip(frame, kernel.shape, strict=True)), rng)
    blurred = signal.fftconvolve(scene, kernel, "valid").clip(0)
    glow = 10 ** rng.uniform(-3, -1.3) if kind in SKY else rng.choice([0, 0.01, 0.03, 0.1])
    inside = tuple(slice(k // 2, k // 2 + n) for n, k in zip(frame, kernel.shape, strict=True))
    light, truth = (peak * (part / blurred.max() + glow) / (1 + glow) for part in (blurred, scene[inside]))
    return Recording(kind, optics, peak, rng.poisson(light).astype(np.float32), kernel, truth)


def recordings(seed: int) -> Iterator[Recording]:
    """Each kind through each of its optics, dim and bright."""
    for kind in KINDS:
        for optics in ("seeing",) if kind in SKY else ("plane", "compact", "widefield"):
            for peak in (300, 3000, 30000) if kind in SKY else (30, 1000):
                yield record(kind, optics, peak, seed)


def has_points(recording: Recording) -> bool:
    """Whether the truth has spots of a single voxel."""
    spots = recording.truth - recording.truth.min()
    peak = np.unravel_index(spots.argmax(), spots.shape)
    return bool(ndimage.median_filter(spots, 3, mode="mirror")[peak] < 1e-3 * spots.max())


def blur(scene: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The scene goes on past the frame as at its edge."""
    padded = np.pad(scene, [(k // 2, k // 2) for k in kernel.shape], "edge")
    return signal.fftconvolve(padded, kernel.astype(float), "valid").clip(0)


def widefield_nucleus(shape: Shape, optics: dict[str, Any], seed: int) -> Recording:
    """One nucleus in an empty field, through an uncropped PSF. Its `kernel` is the one that a user gets."""
    rng = np.random.default_rng(seed)
    axes = np.ix_(
        *((np.arange(n) - n / 2) / (share * n) for n, share in zip(shape, (0.23, 0.35, 0.3), strict=True))
    )
    scene = (sum(axis**2 for axis in axes) < 1) * np.exp(0.35 * _texture(shape, 1.5, rng))
    whole = qn.microscope_psf(shape=[2 * n - 1 for n in shape], **optics).numpy()
    light = signal.fftconvolve(scene, whole, "same").clip(0)
    peak, offset = 3000, 100
    data = rng.poisson(peak * light / light.max() + offset).astype(np.float32)
    kernel = qn.microscope_psf(image_shape=shape, **optics).numpy()
    return Recording("nucleus", "widefield", peak, data, kernel, peak * scene / light.max() + offset)


def richardson_lucy(data: np.ndarray, kernel: np.ndarray, workers: int = 1) -> Iterator[np.ndarray]:
    """Its iterates from a flat start, with Biggs and Andrews' extrapolation and unknown borders."""
    grid = [fft.next_fast_len(n + k - 1, True) for n, k in zip(data.shape, kernel.shape, strict=True)]
    frame = tuple(slice(n) for n in data.shape)
    placed = np.pad(kernel.astype(np.float32), [(0, n - k) for n, k in zip(grid, kernel.shape, strict=True)])
    transfer = fft.rfftn(np.roll(placed, [-(k // 2) for k in kernel.shape], range(kernel.ndim)))
    mirrored = transfer.conj()

    def convolve(x: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(x, grid, workers=workers) * gains, grid, workers=workers)

    seen = convolve(np.ones_like(data), mirrored)
    scale = np.where(seen > 1e-3, 1 / seen.clip(1e-3), 0)
    x = previous = np.full(grid, data.mean(), np.float32)
    change, momentum = None, 0.0
    while True:
        ahead = (x + momentum * (x - previous)).clip(1e-6 * data.mean())
        ratio = data / convolve(ahead, transfer)[frame].clip(1e-6 * data.mean())
        previous, x = x, ahead * convolve(ratio, mirrored) * scale
        earlier, change = change, x - ahead
        if earlier is not None:
            momentum = min(max(float(np.vdot(change, earlier) / (np.vdot(earlier, earlier) + 1e-30)), 0), 1)
        yield x[frame]


def peer(b: np.ndarray, kernel: np.ndarray, iterations: int = 30) -> np.ndarray:
    """Richardson-Lucy on as many threads as torch has, and on data that is lifted above zero."""
    lift = max(-float(b.min()), 0)
    iterates = richardson_lucy((b + lift).astype(np.float32), kernel, torch.get_num_threads())
    return next(itertools.islice(iterates, iterations - 1, None)) - lift


def best_richardson_lucy(recording: Recording, most: int = 1000) -> tuple[float, int]:
    """The PSNR of its best iterate, and which that is."""
    best = (-math.inf, 0)
    for count, x in enumerate(richardson_lucy(recording.data, recording.kernel), 1):
        best = max(best, (recording.psnr(x), count))
        if count >= min(most, 1.5 * best[1] + 10):
            break
    return best


def settings_for(recording: Recording) -> dict[str, Any]:
    """The model for which the weight of "roughness" and "starlight" is fitted."""
    prior, tol = ("starlight", 2e-4) if recording.kind in SKY else ("roughness", 1e-3)
    return {"noise": "poisson", "regularizer": prior, "tol": tol}


def parse_parts(
    parser: argparse.ArgumentParser, parts: Collection[str], argv: list[str]
) -> argparse.Namespace:
    """The parser's own arguments, with the `parts` to run and the `clock` to time them by."""
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument(
        "--cpu-time",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="time by the processor's clock, for one thread on a busy machine",
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {min(unknown)}")
    return arguments
