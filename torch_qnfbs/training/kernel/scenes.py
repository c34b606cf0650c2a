"""Sharp scenes in linear light: photographs, drawings, pages and night shots. Lights may pass white, 1."""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import matplotlib
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from .paths import log_uniform, shake_path

SIDE = 512
"""The side of a drawing, in pixels."""
LETTERS = list("eeettaaooiinnsshrdlucmfwypvbgk      ABCDEHMRST0123456789.,")
BICUBIC = Image.Resampling.BICUBIC


class Scenes:
    """Makes square scenes from the photographs in a folder, and from `drawings` drawings of each kind."""

    def __init__(self, folder: str | Path, drawings: int, rng: Generator) -> None:
        suffixes = Image.registered_extensions()
        paths = sorted(path for path in Path(folder).iterdir() if path.suffix.lower() in suffixes)
        if not paths:
            raise ValueError(f"{folder} holds no pictures")
        colour = [Image.open(path).convert("RGB") for path in paths]
        self.rng = rng
        self.photos = [grey for one in colour for grey in (one.convert("L"), *one.split()[::2])]
        self.pages, self.shapes, self.patterns = (
            [self._drawn(draw) for _ in range(drawings)] for draw in (self._page, self._shapes, self._pattern)
        )

    def scene(self, side: int, zoom: int, kind: str) -> np.ndarray:
        """A scene that is sharp once it has been shrunk by `zoom`."""
        rng = self.rng

        def part(bank: list[Image.Image], most: float = 6.0) -> np.ndarray:
            return self.crop(bank, side, zoom, most)

        photo = part(self.photos)
        for _ in range(3):  # A bare sky teaches little.
            if np.abs(np.diff(photo[:: 4 * zoom, :: 4 * zoom])).mean() < 0.03:
                photo = part(self.photos)
        if kind == "page":
            ink = part(self.pages if rng.random() < 0.8 else self.patterns, 4)
            paper = rng.uniform(0.4, 1.05) * (1 + rng.uniform(0, 0.3) * self.ramp(side))
            tones = paper, paper * rng.uniform(0, 0.7)
            ground, mark = tones if rng.random() < 0.85 else tones[::-1]
            return np.square(ground + (mark - ground) * ink + 0.1 * rng.random() ** 4 * photo)
        if rng.random() < 0.04:
            photo = self.clouds(side)
        if rng.random() < 0.2:
            photo += (part(self.shapes) - photo) * rng.uniform(0.6, 1)
        if rng.random() < 0.2:
            marks = part(self.patterns if rng.random() < 0.6 else self.pages, 2)
            photo += (rng.random() - photo) * marks * (self.half(side) if rng.random() < 0.7 else 1)
        light = np.square(photo)
        if kind == "day":
            light *= log_uniform(rng, 0.3, 2.2) * (1 + rng.uniform(0, 0.9) * self.ramp(side))
            return light + self._lamps(side, zoom, 4) if rng.random() < 0.15 else light
        # At night the brightest things are lit or are lights, and the rest is dim.
        lit = np.maximum(photo - np.quantile(photo[::8, ::8], rng.uniform(0.85, 0.995)), 0)
        light *= light if rng.random() < 0.4 else 1
        light = light * log_uniform(rng, 0.03, 1) + lit * log_uniform(rng, 0.5, 40) * (rng.random() < 0.5)
        if rng.random() < 0.4:
            signs = part(self.pages if rng.random() < 0.6 else self.patterns, 3)
            light += np.square(signs) * self._box(side) * log_uniform(rng, 0.1, 8)
        return light + self._lamps(side, zoom, 60)

    def crop(self, bank: list[Image.Image], side: int, zoom: int, most: float) -> np.ndarray:
        """A random square of a random picture, in [0, 1], that is shrunk by up to `most` in the end."""
        rng = self.rng
        image = bank[rng.integers(len(bank))]
        largest = min(*image.size, most * side / zoom)
        extent = log_uniform(rng, min(side / zoom * (0.9 if zoom == 1 else 1.3), largest), largest)
        left, top = (rng.uniform(0, max(n - extent, 0)) for n in image.size)
        box = left, top, min(left + extent, image.width), min(top + extent, image.height)
        image = image.resize((side, side), BICUBIC, box)
        if (turn := int(rng.integers(8))) < 7:
            image = image.transpose(Image.Transpose(turn))
        return np.asarray(image, np.float32) / 255

    def ramp(self, side: int) -> np.ndarray:
        """A slope in a random direction, within [-1, 1]."""
        angle, steps = self.rng.uniform(0, 2 * math.pi), np.linspace(-0.7, 0.7, side, dtype=np.float32)
        return math.cos(angle) * steps[:, None] + math.sin(angle) * steps

    def half(self, side: int) -> np.ndarray:
        """A mask of roughly half the scene: beyond a line, inside a circle or outside one."""
        rng = self.rng
        if rng.random() < 0.6:
            return (self.ramp(side) > rng.uniform(-0.15, 0.45)).astype(np.float32)
        rows, columns = (np.linspace(-1, 1, side) - rng.uniform(-0.4, 0.4) for _ in range(2))
        inside = rows[:, None] ** 2 + columns**2 < rng.uniform(0.35, 0.8)
        return (inside ^ (rng.random() < 0.5)).astype(np.float32)

    def clouds(self, side: int) -> np.ndarray:
        """Noise with a power law: smooth, but not blurred."""
        rng = self.rng
        frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 1 / side
        spectrum = np.fft.rfft2(rng.standard_normal((side, side))) * frequency ** -rng.uniform(0, 2.5)
        clouds = np.fft.irfft2(spectrum, (side, side))
        clouds = (clouds - clouds.mean()) * (rng.uniform(0.01, 0.15) / clouds.std()) + rng.uniform(0.3, 0.7)
        return clouds.clip(0, 1).astype(np.float32)

    def _box(self, side: int) -> np.ndarray:
        mask = np.zeros((side, side), np.float32)
        (top, left), (height, width) = (self.rng.integers(side // 8, side * 2 // 3, 2) for _ in range(2))
        mask[top : top + height, left : left + width] = 1
        return mask

    def _lamps(self, side: int, zoom: int, most: int) -> np.ndarray:
        """Round lamps, windows and tubes, alone, in clusters and in rows, with their glow."""
        rng = self.rng
        image = Image.new("F", (side, side))
        draw = ImageDraw.Draw(image)
        largest, brightest = log_uniform(rng, 0.7, 4) * zoom**0.5, log_uniform(rng, 2, 60) * zoom
        place, stride = rng.uniform(0, side, 2), rng.normal(0, 6 * zoom, 2)
        for _ in range(int(log_uniform(rng, 1, most + 1))):
            moves = rng.uniform(0, side, 2), place + stride, place + rng.normal(0, 6 * zoom, 2)
            place = moves[int(rng.integers(5)) % 3 if rng.random() < 0.7 else 0]
            radii = np.full(2, log_uniform(rng, 0.5, largest))
            if rng.random() < 0.25:
                radii[rng.integers(2)] *= log_uniform(rng, 1, 8)
            shape = draw.ellipse if radii[0] > 1 and rng.random() < 0.75 else draw.rectangle
            level = log_uniform(rng, 0.5, brightest) / max(1, radii.min() / 2)
            shape([*(place - radii + 0.5), *(place + radii - 0.49)], level)
        glow = image.reduce(int(rng.integers(3, 8)) * zoom).resize(image.size, BICUBIC)
        return np.asarray(image) + np.maximum(np.asarray(glow), 0) * log_uniform(rng, 0.005, 0.15)

    def _drawn(self, paint: Callable[[ImageDraw.ImageDraw], None]) -> Image.Image:
        """What `paint` draws at three times the size, perhaps tilted, and cut to its middle."""
        image = Image.new("L", (3 * SIDE, 3 * SIDE))
        paint(ImageDraw.Draw(image))
        tilt = self.rng.normal(0, 8) * (self.rng.random() < 0.6)
        image = image.reduce(2).rotate(tilt, BICUBIC).filter(ImageFilter.GaussianBlur(0.3))
        return image.resize((SIDE, SIDE), BICUBIC, (SIDE / 8, SIDE / 8, SIDE * 11 / 8, SIDE * 11 / 8))

    @cached_property
    def _fonts(self) -> list[Path]:
        folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
        names = ("DejaVu*.ttf", "STIXGeneral*.ttf", "cmr10.ttf", "cmss10.ttf")
        return sorted(path for name in names for path in folder.glob(name) if "Display" not in path.name)

    def _page(self, draw: ImageDraw.ImageDraw) -> None:
        """Close print, scattered words, or the strokes of a pen."""
        rng, top, kind = self.rng, 0.0, self.rng.random()
        if kind < 0.15:
            for _ in range(int(log_uniform(rng, 12, 80))):
                stroke = rng.uniform(0, 3 * SIDE, 2) + log_uniform(rng, 40, 400) * shake_path(rng, 200)
                draw.line(stroke.ravel().tolist(), 255, int(log_uniform(rng, 4, 20)), "curve")
            return
        height, spacing = log_uniform(rng, 28, 200), rng.uniform(1.05, 1.9 if kind < 0.75 else 3)
        font = ImageFont.truetype(self._fonts[rng.integers(len(self._fonts))], height)
        while top < 3 * SIDE:
            length = 6 * SIDE / height * (1 if rng.random() < 0.75 else rng.random())
            line = "".join(rng.choice(LETTERS, int(length))).replace(" ", " " * (1 if kind < 0.75 else 7))
            draw.text((rng.uniform(0, 2 * height), top), line, 255, font)
            top += height * spacing

    def _shapes(self, draw: ImageDraw.ImageDraw) -> None:
        """Dead leaves: opaque shapes of all sizes, the large ones first."""
        rng = self.rng
        sizes = 12 / rng.uniform(0.0003, 1, int(log_uniform(rng, 200, 3000))) ** 0.55
        for size in [3 * SIDE, *np.sort(sizes)[::-1]]:
            centre, tone, kind = rng.uniform(0, 3 * SIDE, 2), int(rng.integers(256)), rng.random()
            radii = size * rng.uniform(0.3, 1, 2)
            if kind < 0.6:
                (draw.ellipse if kind < 0.3 else draw.rectangle)([*(centre - radii), *(centre + radii)], tone)
            elif kind < 0.85:
                draw.polygon((centre + rng.normal(0, size, (3, 2))).ravel().tolist(), tone)
            else:
                draw.line((centre + rng.normal(0, 3 * size, (2, 2))).ravel().tolist(), tone, int(size**0.5))

    def _pattern(self, draw: ImageDraw.ImageDraw) -> None:
        """A fence, a grid, rows of windows, a chequerboard, spokes or a plot. Repeats can pass for a blur."""
        rng, end = self.rng, 3 * SIDE
        kind, period, fill = rng.integers(6), log_uniform(rng, 16, 130), rng.uniform(0.1, 0.6)
        starts, width = np.arange(0, end, period), max(int(period * fill), 3)
        if kind < 2:
            for start in starts:
                draw.line([start, 0, start, end], 255, width)
                if kind == 1 or rng.random() < 0.1:
                    draw.line([0, start, end, start], 255, width)
        elif kind < 4:
            size = period * (0.3 + fill if kind == 2 else 1)
            for row, column in np.ndindex(len(starts), len(starts)):
                if rng.random() < 0.8 if kind == 2 else (row + column) % 2:
                    left, top = float(starts[column]), float(starts[row])
                    draw.rectangle([left, top, left + size, top + size], 255)
        elif kind == 4:
            for angle in np.arange(0, 360, period / 6):
                draw.pieslice([-end, -end, 2 * end, 2 * end], angle, angle + period / 6 * fill, 255)
        else:
            for start in starts[::4]:
                curve = start + rng.normal(0, period / 3, len(starts)).cumsum()
                draw.line(np.stack([starts, curve], 1).ravel().tolist(), 255, int(rng.integers(3, 10)))
                draw.line([start, 0, start, end], 120, 3)
