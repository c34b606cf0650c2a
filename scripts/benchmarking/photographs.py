"""Real and simulated photographs, for the benchmarks, the fit of the automatic weight, and their tests.

Pictures are arrays in [0, 1], encoded as sRGB: `(C, H, W)`, or `(H, W)` in a grey `Case`.
"""

import io
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage, signal


class Case(NamedTuple):
    blurred: np.ndarray
    kernel: np.ndarray
    score: Callable[[np.ndarray], float]


def read(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return from_pixels(np.asarray(image))


def from_pixels(pixels: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.atleast_3d(pixels)[..., :3].transpose(2, 0, 1), np.float32) / 255


def to_pixels(picture: np.ndarray) -> np.ndarray:
    return np.round(255 * picture.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0).squeeze()


def decode(value: np.ndarray) -> np.ndarray:
    return np.where(value > 0.04045, ((value.clip(0) + 0.055) / 1.055) ** 2.4, value / 12.92)


def encode(light: np.ndarray) -> np.ndarray:
    return np.where(light > 0.0031308, 1.055 * light.clip(0) ** (1 / 2.4) - 0.055, 12.92 * light)


def photograph(
    scene: np.ndarray,
    kernel: np.ndarray,
    noise: float = 0.005,
    *,
    in_light: bool = True,
    exposure: float = 1.0,
    quality: int | None = None,
    grain: float = 0.0,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """An 8-bit picture of a scene that goes on past the frame, and the sharp one in the same frame.

    The blur acts on light, or else on the stored values. `quality` is a JPEG's. `grain` is the distance in
    pixels over which the noise is correlated, as demosaicing and a camera's own denoising leave it.
    """
    light = exposure * decode(scene)
    sharp = encode(light)
    blurred = signal.fftconvolve(light if in_light else sharp, np.asarray(kernel)[None], "valid", axes=(1, 2))
    blurred = encode(blurred) if in_light else blurred
    draw = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal(blurred.shape), (0, grain, grain)
    )
    pixels = to_pixels(blurred + noise * draw / draw.std())
    if quality is not None:
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
        pixels = np.asarray(Image.open(file))
    (top, left), (height, width) = (n // 2 for n in kernel.shape), blurred.shape[1:]
    return from_pixels(pixels), sharp[:, top : top + height, left : left + width].clip(0, 1)


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((x.clip(0, 1) - truth) ** 2)))


def aligned_psnr(x: np.ndarray, sharp: np.ndarray) -> float:
    """Inside a 15-pixel border, at the original's best offset to a quarter of a pixel."""

    def score(moved: np.ndarray) -> float:
        return psnr(x[15:-15, 15:-15], moved[15:-15, 15:-15])

    rolled = max(
        (np.roll(sharp, shift, (0, 1)) for shift in itertools.product(range(-6, 7), repeat=2)), key=score
    )
    quarters = itertools.product(np.arange(-2, 3) / 4, repeat=2)
    return max(score(ndimage.shift(rolled, shift, order=1)) for shift in quarters)


def photographs(data: Path) -> Iterator[Case]:
    """Levin's 16, with their measured kernels."""
    folder = data / "levin09"
    for path in sorted((folder / "blurred").glob("*.png")):
        scene, kernel = path.stem.split("_")
        score = partial(aligned_psnr, sharp=read(folder / "sharp" / f"{scene}.png")[0])
        yield Case(read(path)[0], np.load(folder / "kernels" / f"{kernel}.npy"), score)


def scenes(data: Path) -> list[np.ndarray]:
    """The middles of Set12 and of Levin's originals, at most 256 pixels a side."""
    images = (
        read(path)[0] for path in sorted([*data.glob("set12/*.png"), *data.glob("levin09/sharp/*.png")])
    )
    return [x[max(len(x) // 2 - 128, 0) :, max(len(x) // 2 - 128, 0) :][:256, :256] for x in images]


def synthetic(scene: np.ndarray, kernel: np.ndarray, noise: float, random: np.random.Generator) -> Case:
    """The textbook's model, on a grey scene that goes on past the frame."""
    clean = signal.fftconvolve(scene, kernel, "valid").astype(np.float32)
    truth = scene[tuple(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, clean.shape, strict=True))]
    return Case(
        clean + noise * random.standard_normal(clean.shape, np.float32), kernel, partial(psnr, truth=truth)
    )
