"""Synthetic pictures and camera shake for the blind benchmark and its tests. Pictures are grey, in [0, 1]."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal


def shake(seed: int, extent: float) -> np.ndarray:
    """A smooth random path that spans `extent` pixels, seen through a slightly soft lens."""
    rng = np.random.default_rng(seed)
    speed = ndimage.gaussian_filter1d(rng.standard_normal((2000, 2)), rng.uniform(60, 200), axis=0)[500:1500]
    path = (speed / speed.std() + 0.5 * rng.standard_normal(2)).cumsum(0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    side = 2 * int(np.abs(path).max()) + 5
    fine = np.histogram2d(path[:, 0], path[:, 1], bins=4 * side, range=[(-side / 2, side / 2)] * 2)[0]
    kernel = ndimage.gaussian_filter(fine, 4 * rng.uniform(0.3, 0.6)).reshape(side, 4, side, 4).sum((1, 3))
    return (kernel / kernel.sum()).astype(np.float32)


def blurred(
    x: np.ndarray, kernel: np.ndarray, noise: float = 0.01, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The part of `x` that can be blurred without padding, with noise, and the same part left sharp."""
    b = signal.fftconvolve(x, kernel, "valid")
    top, left = (n // 2 for n in kernel.shape)
    b += noise * np.random.default_rng(seed).standard_normal(b.shape)
    return b.astype(np.float32), x[top : top + b.shape[0], left : left + b.shape[1]]


def text(seed: int, side: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    height = int(rng.integers(11, 32))
    page = Image.new("L", (side, side), int(rng.choice([215, 255])))
    for top in range(4, side, int(1.4 * height)):
        line = "".join(rng.choice(list(string.ascii_lowercase + "AEHT12eat      "), side // 3))
        ImageDraw.Draw(page).text((6, top), line, fill=20, font=ImageFont.load_default(height))
    return _values(page)


def chart(seed: int, side: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    page = Image.new("L", (side, side), 250)
    draw, pitch = ImageDraw.Draw(page), int(rng.integers(14, 40))
    for place in range(pitch, side, pitch):
        draw.line((0, place, side, place), fill=190)
        draw.rectangle((place, int(rng.integers(side // 3, side)), place + pitch // 2, side), fill=90)
        draw.text((2, place), str(place), fill=0)
    draw.line([(x, int(rng.integers(side // 2))) for x in range(0, side, pitch)], fill=0, width=2)
    return _values(page)


def fence(seed: int, side: int) -> np.ndarray:
    """Slats, or for an odd seed a mesh, before a cloudy sky."""
    rng = np.random.default_rng(seed)
    rows, columns = np.mgrid[: 3 * side, : 3 * side] / 3
    angle, pitch, share = rng.choice([0, 0.03, 0.8]), rng.uniform(6, 24), rng.uniform(0.15, 0.6)
    bars = np.zeros_like(rows, bool)
    for turn in (angle, angle + np.pi / 2)[: 1 + seed % 2]:
        bars |= (columns * np.cos(turn) + rows * np.sin(turn)) / pitch % 1 < share
    cover = bars.reshape(side, 3, side, 3).mean((1, 3))
    return (0.15 * cover + (1 - cover) * sky(seed, side)).astype(np.float32)


def sky(seed: int, side: int) -> np.ndarray:
    """A gradient with soft clouds."""
    rng = np.random.default_rng(seed)
    frequency = np.hypot(np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side)) + 0.5 / side
    spectrum = np.fft.rfft2(rng.standard_normal((2 * side, 2 * side))) * frequency ** -rng.uniform(1.4, 2.4)
    clouds = np.fft.irfft2(spectrum)[:side, :side]
    clouds = (clouds - clouds.mean()) / clouds.std() * rng.uniform(0, 0.08)
    return (np.linspace(0.55, 0.75, side)[:, None] + clouds).clip(0, 1).astype(np.float32)


def noise(seed: int, side: int) -> np.ndarray:
    return np.random.default_rng(seed).random((side, side), np.float32)


def leaves(seed: int, side: int) -> np.ndarray:
    """Overlapping disks of all sizes, which have the statistics of a photograph."""
    rng = np.random.default_rng(seed)
    page = Image.new("L", (2 * side, 2 * side), 128)
    draw = ImageDraw.Draw(page)
    for _ in range(side**2 // 40):
        (x, y), radius = rng.uniform(0, 2 * side, 2), min(8 * rng.random() ** -0.6, side / 2)
        draw.ellipse((x - radius, y - radius, x + radius, y + radius), fill=int(rng.integers(20, 235)))
    return _values(page.reduce(2))


def _values(page: Image.Image) -> np.ndarray:
    return np.asarray(page, np.float32) / 255
