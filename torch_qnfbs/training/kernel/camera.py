"""Simulated photographs: a blur, then what a camera does to the light."""

import io
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage, signal

from .paths import log_uniform, rotation, shake_path, traced
from .scenes import BICUBIC, Scenes

BLURS = {"none": 0.09, "shake": 0.59, "motion": 0.07, "disk": 0.18, "gaussian": 0.07}
SCENES = {"day": 0.51, "night": 0.31, "page": 0.18}
"""The share of each kind."""


class Photograph(NamedTuple):
    blurred: np.ndarray
    scene: np.ndarray
    """The same photograph without the blur and the noise."""
    kernel: np.ndarray
    unblurred: np.ndarray
    """1 where the kernel is not the blur: in a caption, a frame, a stuck pixel or a part of the scene."""
    kind: str
    fragment: np.ndarray
    """The kernel of a part of the exposure."""


def pick(rng: Generator, shares: dict[str, float]) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def photograph(scenes: Scenes, side: int, size: int, reach: float, zoom: int, kind: str) -> Photograph:
    """A picture of `side` pixels, and a kernel of `size` pixels whose taps lie within `reach` of its centre.

    The picture is taken at `zoom` times the resolution and then shrunk, like a level of a pyramid. That
    matters: a lamp's trail is clipped first, and only then becomes a dim line.
    """
    rng, margin = scenes.rng, size // 2 * zoom
    fine = side * zoom
    light = scenes.scene(fine + 2 * margin, zoom, pick(rng, SCENES)).astype(np.float32)
    if zoom == 1 and rng.random() < 0.5:  # No lens is perfect, but that is the scene's affair.
        light = ndimage.gaussian_filter(light, rng.uniform(0.3, 0.75))
    # Some files are blurred after their tone curve, or have none.
    gamma = float(rng.choice([1, 1.5, 2, 2.2], p=[0.25, 0.15, 0.3, 0.3]))
    if gamma != 2:
        light = light ** (gamma / 2) if rng.random() < 0.85 else light
    if gamma == 1 and rng.random() < 0.6:
        light = np.minimum(light, 1)
    kernel, fragment, *ends = _kernels(rng, kind, reach * zoom, 2 * margin + 1, zoom)
    sharp = light[margin : margin + fine, margin : margin + fine]
    spectrum = fft.rfft2(light)

    def convolved(kernel: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum * fft.rfft2(kernel, light.shape), light.shape)[2 * margin :, 2 * margin :]

    if ends:
        blurred = convolved(ends[0])
        blurred += (convolved(ends[1]) - blurred) * (0.5 + 0.6 * scenes.ramp(fine)).clip(0, 1)
    else:
        blurred = convolved(kernel)
    unblurred = np.zeros_like(sharp)
    is_deep = rng.random() < (0.35 if kind in ("disk", "gaussian") else 0.04)
    if is_deep or rng.random() < 0.12:
        unblurred, other = scenes.half(fine), sharp
        if is_deep:  # The part lies at another distance, or it moved.
            wider = reach * rng.uniform(1.35, 2)
            extent = wider if wider < size // 2 and rng.random() < 0.5 else reach * rng.uniform(0.2, 0.72)
            other = convolved(_kernels(rng, kind, extent * zoom, 2 * margin + 1, zoom)[0])
        if rng.random() < 0.5:
            unblurred = ndimage.uniform_filter(unblurred, 1 + int(reach * zoom))
        blurred += (other - blurred) * unblurred
    blurred, sharp, unblurred = (
        np.array(Image.fromarray(x).resize((side, side), BICUBIC))
        for x in (*_developed(rng, np.stack([blurred, sharp]), gamma), unblurred)
    )
    blurred = _noisy(rng, blurred, zoom)
    _overlay(scenes, blurred, sharp, unblurred)
    shrink = np.maximum(zoom - np.abs(np.arange(len(kernel)) - zoom * np.arange(size)[:, None]), 0) / zoom
    kernel, fragment = ((shrink @ k @ shrink.T).astype(np.float32) for k in (kernel, fragment))
    return Photograph(_stored(rng, blurred, zoom), sharp, kernel, unblurred.clip(0, 1), kind, fragment)


def plain_photograph(scenes: Scenes, side: int, size: int, reach: float, kind: str) -> Photograph:
    """As from a laboratory: a slightly soft scene in good light, one exact convolution and white noise."""
    rng, margin = scenes.rng, size // 2
    subject, whole = pick(rng, {"day": 0.63, "page": 0.27, "clouds": 0.1}), side + 2 * margin
    scene = (
        scenes.clouds(whole) if subject == "clouds" else np.sqrt(scenes.scene(whole, 1, subject).clip(0, 1))
    )
    kind = "none" if subject == "clouds" and rng.random() < 0.7 else kind
    scene = ndimage.gaussian_filter(scene.astype(np.float32), rng.uniform(0.3, 0.9))
    kernel, fragment, *_ = _kernels(rng, kind, reach, size, 1)
    blurred = signal.fftconvolve(scene, kernel, "valid") + rng.normal(
        0, rng.uniform(0.003, 0.012), (side, side)
    )
    sharp = scene[margin:-margin, margin:-margin]
    return Photograph(
        (np.rint(255 * blurred) / 255).astype(np.float32), sharp, kernel, 0 * sharp, kind, fragment
    )


def _kernels(rng: Generator, kind: str, reach: float, size: int, zoom: int) -> list[np.ndarray]:
    """The kernel, a fragment of it and, if the camera also turned, the kernels at two ends of the picture."""
    if kind == "none":
        return [traced(np.zeros((1, 2)), size, 0)] * 2
    if kind in ("shake", "motion"):
        count = 60 + int(12 * reach)
        line = np.linspace(-1, 1, count)[:, None] * rotation(rng.uniform(0, 7) * (rng.random() < 0.8))[0]
        path = reach * (shake_path(rng, count) if kind == "shake" else line)
        width = 0.0 if rng.random() < 0.68 else rng.uniform(0.5, max(1.5, reach / 10))
        part = path[:: rng.choice([-1, 1])][: int(count * rng.uniform(0.35, 0.85))]
        paths = [path, part - part.mean(0)]
        if rng.random() < 0.45:
            turn = rng.normal(0, rng.uniform(0.04, 0.15), (2, 2))
            drift = path @ turn + shake_path(rng, count) * rng.uniform(0, 0.1) * reach
            paths += [path + drift, path - drift]
        return [traced(one, size, width) for one in paths]
    taps = np.arange(size) - size // 2
    squash = np.diag([1, 1 if rng.random() < 0.7 else rng.uniform(1, 1.5)])
    radius = np.linalg.norm(
        np.stack(np.meshgrid(taps, taps), 2) @ rotation(rng.uniform(0, 7)) @ squash, axis=2
    )
    if kind == "disk":
        reach = max(0.8 * reach, 1.3)
        rim = 1 + rng.uniform(-0.5, 1) * (rng.random() < 0.4) * np.minimum(radius / reach, 1) ** 2
        kernel = (0.5 + (reach - radius) / log_uniform(rng, 1, 1 + reach / 5)).clip(0, 1) * rim
    else:
        kernel = np.exp(-0.5 * (radius / max(reach / 3.2, rng.uniform(0.9, 1.5))) ** 2)
    return [(kernel / kernel.sum()).astype(np.float32)] * 2


def _developed(rng: Generator, light: np.ndarray, gamma: float) -> np.ndarray:
    """Gamma, clipping and contrast. A coloured light clips in one channel before the others."""
    x = np.maximum(light, 0) ** (1 / gamma)
    tint = rng.uniform(0, 0.6) * (rng.random() < 0.5 and gamma > 1)
    x = (np.minimum(x * (1 + tint), 1) + np.minimum(x, 1) + np.minimum(x * (1 - tint), 1)) / 3
    contrast = rng.uniform(0, 0.9) * (rng.random() < 0.6 and gamma > 1)
    return x + contrast * x * (1 - x) * (2 * x - 0.8)


def _noisy(rng: Generator, x: np.ndarray, zoom: int) -> np.ndarray:
    """Noise that demosaicing may have smoothed, then noise reduction, local contrast and sharpening."""
    noise = ndimage.gaussian_filter(rng.standard_normal(x.shape, np.float32), rng.choice([0, 0, 0.5, 0.8]))
    profile = 1.3 - x * rng.uniform(0, 1.1) if rng.random() < 0.4 else 1
    x = x + noise * profile * (log_uniform(rng, 0.002, 0.03) / zoom / float(noise.std()))
    if zoom < 3 and rng.random() < 0.2:
        limit = rng.uniform(0.005, 0.03) / zoom
        x -= (x - ndimage.gaussian_filter(x, rng.uniform(1, 2.5) / zoom)).clip(-limit, limit)
    if rng.random() < 0.1:
        x += rng.uniform(0, 0.4) * (x - ndimage.gaussian_filter(x, rng.uniform(4, 15)))
    if zoom < 3 and rng.random() < 0.3:
        x += rng.uniform(0, 1) / zoom * (x - ndimage.gaussian_filter(x, rng.uniform(0.7, 1.5)))
    return x


def _overlay(scenes: Scenes, blurred: np.ndarray, sharp: np.ndarray, unblurred: np.ndarray) -> None:
    """Add stuck pixels, a caption or a frame, in place."""
    rng, side = scenes.rng, len(blurred)
    kind, mask = rng.random(), np.zeros_like(blurred)
    tone = float(rng.choice([0, 1, rng.random()]))
    if kind < 0.05:
        mask[tuple(rng.integers(side, size=(2, int(log_uniform(rng, 1, 12)))))] = rng.uniform(0.3, 1)
        tone = float(rng.random() < 0.85)
    elif kind < 0.10:
        top, left = rng.integers(side * 3 // 4, size=2)
        box = np.s_[top : top + rng.integers(side // 10, side // 3), left : left + side * 2 // 3]
        mask[box] = scenes.crop(scenes.pages, side, 1, 2)[box]
        unblurred[box] = 1
    elif kind < 0.15:
        for turns in rng.permutation(4)[: rng.integers(1, 5)]:
            np.rot90(mask, turns)[: rng.integers(1, side // 6)] = 1
    for x in (blurred, sharp):
        x += (tone - x) * mask
    np.maximum(unblurred, mask, out=unblurred)


def _stored(rng: Generator, x: np.ndarray, zoom: int) -> np.ndarray:
    """Rounded to 8 bits, and perhaps compressed. Shrinking would average both away."""
    if zoom > 1:
        return x.clip(0, 1).astype(np.float32)
    image = Image.fromarray(np.rint(255 * x.clip(0, 1)).astype(np.uint8))
    if rng.random() < 0.45:
        image.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(70, 98)))
        image = Image.open(file)
    return np.asarray(image, np.float32) / 255
