"""Random problems for fitting the automatic weight, made from a folder of sharp photographs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import torch_qnfbs as qn

from .blind_scenes import shake
from .photographs import photograph


class Problem(NamedTuple):
    kind: str
    blurred: np.ndarray
    kernel: np.ndarray
    """The one that the solver is given."""
    truth: np.ndarray
    gamma: str = "linear"


def textbook(pictures: Sequence[np.ndarray], rng: np.random.Generator) -> Problem:
    """The exact kernel, or none, and white noise."""
    kernel = np.ones((1, 1), np.float32) if rng.random() < 0.12 else _kernels(rng, 0)[0]
    scene = _scene(pictures, rng, kernel, colour=rng.random() < 0.25)
    return _observed("textbook", scene, kernel, _between(rng, 0.0025, 0.07), rng)


def denoising(pictures: Sequence[np.ndarray], rng: np.random.Generator) -> Problem:
    kernel = np.ones((1, 1), np.float32)
    scene = _scene(pictures, rng, kernel, colour=rng.random() < 0.5)
    return _observed("denoising", scene, kernel, _between(rng, 0.008, 0.1), rng)


def volume(pictures: Sequence[np.ndarray], rng: np.random.Generator) -> Problem:
    """The product of three photographs, one across each axis."""
    kernel = qn.gaussian_kernel(tuple(rng.uniform(0.7, 1.6) * np.array([1.3, 1, 1]))).numpy()
    a, b, c = (_scene(pictures, rng, kernel, colour=False)[0, :112:2, :112:2] for _ in range(3))
    scene = (a[None] * b[:, None] * c[:, :, None])[None, :44]
    return _observed("volume", scene / scene.max(), kernel, _between(rng, 0.003, 0.05), rng)


def camera(pictures: Sequence[np.ndarray], rng: np.random.Generator) -> Problem:
    """8 bits and often a wrong kernel, with any of a soft lens, gamma, clipping, grain and JPEG."""
    error = rng.choice([0, 0.04, 0.12])
    true, given = _kernels(rng, error)
    if error and rng.random() < 0.5:  # a kernel that was estimated is often too wide
        given = ndimage.gaussian_filter(np.pad(given, 2), 0.4 + 5 * error, mode="constant", radius=2)
    scene = _scene(pictures, rng, true, colour=rng.random() < 0.4)
    if rng.random() < 0.4:
        scene = ndimage.gaussian_filter(scene, (0, *2 * [rng.uniform(0.5, 0.9)]))
    in_light = rng.random() < 0.6
    blurred, truth = photograph(
        scene,
        true,
        _between(rng, 0.0015, 0.02),
        in_light=in_light,
        exposure=2.5 if in_light and rng.random() < 0.3 else 1,
        quality=int(rng.integers(85, 97)) if rng.random() < 0.5 else None,
        grain=rng.uniform(0.5, 0.9) if rng.random() < 0.4 else 0,
        seed=int(rng.integers(2**31)),
    )
    return Problem(f"camera, error {error}", blurred, given, truth, "srgb" if in_light else "linear")


def _scene(
    pictures: Sequence[np.ndarray], rng: np.random.Generator, kernel: np.ndarray, colour: bool
) -> np.ndarray:
    picture, side = pictures[int(rng.integers(len(pictures)))], 127 + max(kernel.shape)
    if rng.random() < 0.5:  # halved, it is sharper and busier
        channels, height, width = picture.shape
        picture = picture[:, : height // 2 * 2, : width // 2 * 2]
        picture = picture.reshape(channels, height // 2, 2, width // 2, 2).mean((2, 4))
    top, left = (rng.integers(n - side + 1) for n in picture.shape[1:])
    picture = picture[:, top : top + side, left : left + side]
    return picture if colour else picture.mean(0, keepdims=True)


def _kernels(rng: np.random.Generator, error: float) -> tuple[np.ndarray, np.ndarray]:
    """A kernel, and one whose size and angle are off by about this share."""
    kind = rng.choice(["gaussian", "disk", "motion", "shake"], p=[0.2, 0.2, 0.2, 0.4])
    stretch, turn = 1 + error * rng.standard_normal(), error * rng.standard_normal()
    if kind == "shake":
        true = np.pad(shake(int(rng.integers(2**31)), rng.uniform(6, 24)), 2)
        matrix = stretch * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        centre = np.array(true.shape) // 2
        given = ndimage.affine_transform(true, matrix, centre - matrix @ centre, order=1)
        given = given * np.exp(12 * error * ndimage.gaussian_filter(rng.standard_normal(true.shape), 1))
        return true, (given / given.sum()).astype(np.float32)
    size, angle = rng.random(), rng.uniform(0, 180)

    def make(stretch: float, turn: float) -> np.ndarray:
        if kind == "motion":
            return qn.motion_kernel(stretch * (5 + 18 * size), angle + np.degrees(turn)).numpy()
        shape = qn.disk_kernel if kind == "disk" else qn.gaussian_kernel
        return shape(stretch * (1.5 + 6 * size if kind == "disk" else 0.6 + 2.2 * size)).numpy()

    return make(1, 0), make(stretch, turn)


def _observed(
    kind: str, scene: np.ndarray, kernel: np.ndarray, noise: float, rng: np.random.Generator
) -> Problem:
    blurred = signal.fftconvolve(scene, kernel[None], "valid")
    frame = (slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, blurred.shape[1:], strict=True))
    blurred = blurred + noise * rng.standard_normal(blurred.shape)
    return Problem(kind, blurred.astype(np.float32), kernel, scene[(slice(None), *frame)])


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
