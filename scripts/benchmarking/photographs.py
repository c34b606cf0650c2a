"""Real and simulated photographs, for the benchmarks, the fit of the automatic weight, and their tests.

Pictures are arrays in [0, 1], encoded as sRGB: `(C, H, W)`, or `(H, W)` in a grey `Case`.
"""

import io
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


def aligned(result: np.ndarray, sharp: np.ndarray, border: int, reach: int, step: float) -> np.ndarray:
    """`result`, `(H, W)` or `(H, W, C)`, at the shift that best fits `sharp` inside a border.

    Whole pixels within `reach` are tried first, then multiples of `step`, by Fourier interpolation.
    """
    size, fft = sharp.shape[:2], np.fft.rfft2
    ours, theirs = (np.atleast_3d(x).mean(2) for x in (result, sharp))
    inside = np.pad(np.ones(np.subtract(size, 2 * border)), border)
    spectrum = fft(ours)
    errors = np.fft.irfft2(
        fft(ours**2).conj() * fft(inside) - 2 * spectrum.conj() * fft(theirs * inside), size
    )
    errors = np.roll(errors, (reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]

    def ramp(shift: np.ndarray) -> np.ndarray:
        down, across = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
        return np.exp(-2j * np.pi * down * shift[0]) * np.exp(-2j * np.pi * across * shift[1])

    def error(shift: np.ndarray) -> float:
        return float(np.average((np.fft.irfft2(spectrum * ramp(shift), size) - theirs) ** 2, weights=inside))

    shift = np.array(np.unravel_index(errors.argmin(), errors.shape), float) - reach
    moves = step * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    while (move := min(moves, key=lambda move: error(shift + move))).any():
        shift += move
    spectra = fft(np.atleast_3d(result), axes=(0, 1)) * ramp(shift)[..., None]
    return np.fft.irfft2(spectra, size, axes=(0, 1)).reshape(result.shape)


def aligned_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    """Levin's rule: at the best quarter pixel, inside a border of 15."""
    moved = aligned(result.clip(0, 1), sharp, 15, 12, 0.25)
    return float(-10 * np.log10(np.square(moved - sharp)[15:-15, 15:-15].mean()))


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
