"""Simulated photographs, for the camera's benchmark, the fit of the automatic weight, and their tests.

Pictures are `(C, H, W)` arrays in [0, 1], encoded as sRGB.
"""

import io
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import signal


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
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """An 8-bit picture of a scene that goes on past the frame, and the sharp one in the same frame.

    The blur acts on light, or else on the stored values. `quality` is a JPEG's.
    """
    light = exposure * decode(scene)
    sharp = encode(light)
    blurred = signal.fftconvolve(light if in_light else sharp, np.asarray(kernel)[None], "valid", axes=(1, 2))
    blurred = encode(blurred) if in_light else blurred
    pixels = to_pixels(blurred + noise * np.random.default_rng(seed).standard_normal(blurred.shape))
    if quality is not None:
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
        pixels = np.asarray(Image.open(file))
    (top, left), (height, width) = (n // 2 for n in kernel.shape), blurred.shape[1:]
    return from_pixels(pixels), sharp[:, top : top + height, left : left + width].clip(0, 1)


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((x.clip(0, 1) - truth) ** 2)))
