"""Random paths of a trembling hand, and their kernels."""

import math

import numpy as np
from numpy.random import Generator
from scipy import ndimage


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def shake_path(rng: Generator, count: int) -> np.ndarray:
    """`(count, 2)` places of a trembling hand at equal times, about their mean and within 1 of it."""
    time = np.linspace(0, 1, count)[:, None]
    cycles = np.arange(1, 13) * log_uniform(rng, 0.15, 0.7)
    sizes = rng.normal(size=(12, 2)) / np.arange(1, 13)[:, None] ** rng.uniform(1.2, 2.4)
    if rng.random() < 0.4:  # The camera lingers, then jerks: a bright knot with a faint tail.
        pace = np.exp(rng.uniform(0.5, 1.6) * np.sin(rng.uniform(2, 9) * time + rng.uniform(0, 7))).cumsum(0)
        time = pace / pace[-1]
    phases = 2 * math.pi * (time[..., None] * cycles[:, None] + rng.random((12, 2)))
    path = (np.sin(phases) * sizes).sum(1) * [1, rng.uniform(0.3, 1)]
    path = (path + time * rng.normal(0, 1.5, 2) * (rng.random() < 0.4)) @ rotation(rng.uniform(0, 7))
    path -= path.mean(0)
    return path / np.abs(path).max()


def rotation(angle: float) -> np.ndarray:
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


def traced(path: np.ndarray, size: int, width: float) -> np.ndarray:
    """The kernel of a path, by linear interpolation and then a Gaussian of `width`."""
    taps = np.arange(size, dtype=np.float32) - size // 2
    rows, columns = np.maximum(1 - np.abs(path.astype(np.float32).T[..., None] - taps), 0)
    kernel = ndimage.gaussian_filter(rows.T @ columns, width)
    return kernel / kernel.sum()
