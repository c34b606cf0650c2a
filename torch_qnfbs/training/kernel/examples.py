"""Examples for one round of the search: a photograph, and a kernel to start from."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from .camera import BLURS, Photograph, photograph, pick, shake_path, traced
from .scenes import Scenes, log_uniform

MOST_ROUNDS, RETIRING = 6, 0.27
"""An example is seen this often at most, and is replaced with this chance each time."""


class Format(NamedTuple):
    side: int
    size: int
    """The side of the kernel's frame."""
    least_reach: float
    zooms: tuple[int, ...]
    batch: int


FORMATS = (
    Format(64, 17, 1.3, (1, 2, 3, 4), 7),
    Format(96, 33, 2.5, (1, 1, 2, 2, 3), 4),
    Format(152, 49, 6.0, (1, 1, 2), 1),
)
"""Every step takes a batch of each. They stand for the coarse, middle and fine levels of a pyramid."""


class Pool:
    """Examples that come back with the network's own answer as their start, as in a search."""

    def __init__(self, scenes: Scenes, form: Format, batches: int) -> None:
        self.scenes, self.form, self.rng = scenes, form, scenes.rng
        self.examples = [self._example() for _ in range(batches * form.batch)]
        self.ages = np.zeros(len(self.examples), int)

    def draw(self) -> list[Tensor]:
        """A batch of starting kernels, true kernels, blurred pictures, scenes and unblurred masks."""
        self.drawn = self.rng.choice(len(self.examples), self.form.batch, replace=False)
        parts = zip(*(self.examples[i] for i in self.drawn), strict=True)
        return [torch.from_numpy(np.stack(part))[:, None] for part in parts]

    def give_back(self, answers: Tensor) -> None:
        for i, answer in zip(self.drawn, answers[:, 0].numpy(), strict=True):
            self.ages[i] += 1
            if self.ages[i] == MOST_ROUNDS or self.rng.random() < RETIRING or not np.isfinite(answer).all():
                self.examples[i], self.ages[i] = self._example(), 0
            else:  # A turn or a mirror makes it a new picture to the network.
                turns, step = int(self.rng.integers(4)), self.rng.choice([-1, 1])
                parts = _centred(answer), *self.examples[i][1:]
                self.examples[i] = [np.rot90(part, turns)[::step] for part in parts]

    def _example(self) -> list[np.ndarray]:
        side, size, least, zooms, _ = self.form
        rng = self.rng
        reach = (log_uniform(rng, least, size // 2 - 1) + rng.uniform(least, size // 2 - 1)) / 2
        reach = reach if rng.random() < 0.85 else rng.uniform(1, 3)
        shot = photograph(self.scenes, side, size, reach, int(rng.choice(zooms)), pick(rng, BLURS))
        return [_centred(_start(rng, shot, reach)), shot.kernel, shot.blurred, shot.scene, shot.unblurred]


def _start(rng: Generator, shot: Photograph, reach: float) -> np.ndarray:
    """No blur, a wrong blur, a fragment of the true one, or what a coarser level might hand down."""
    size, chance = len(shot.kernel), rng.random()
    dot = np.pad(np.ones((1, 1), np.float32), size // 2)
    if chance < min(0.65, 2.6 / reach):
        return ndimage.gaussian_filter(dot, rng.uniform(0, 0.8))
    wrong = traced(shake_path(rng, 100) * min(reach * rng.uniform(0.4, 1.2), size // 2), size, 0.3)
    if shot.kind == "none" or chance > 0.93:
        return ndimage.gaussian_filter(wrong, rng.uniform(0, 1.2))
    fault = rng.uniform(0.2, 2)
    warp = np.eye(2) * (1 + rng.normal(0, 0.08 * fault)) + rng.normal(0, 0.07 * fault, (2, 2))
    kernel = shot.fragment if rng.random() < 0.35 else shot.kernel
    kernel = ndimage.affine_transform(kernel, warp, size // 2 * (1 - warp.sum(1)), order=2).clip(0)
    kernel *= np.exp(fault * ndimage.gaussian_filter(rng.standard_normal(kernel.shape), 1.3))
    if rng.random() < 0.3:
        kernel += wrong * (rng.uniform(0, 0.6) * fault * kernel.sum())
    if rng.random() < 0.3:
        kernel *= kernel >= rng.uniform(0, 0.25) * fault * kernel.max()
    if rng.random() < 0.25:
        haze = ndimage.gaussian_filter(kernel, size / 8) * rng.random(kernel.shape) ** 8
        kernel += haze * (rng.uniform(0, 0.15) * fault * kernel.sum() / haze.sum())
    return ndimage.gaussian_filter(kernel, rng.uniform(0.1, 0.7 + reach / 15))


def _centred(kernel: np.ndarray) -> np.ndarray:
    offset = np.rint(len(kernel) // 2 - np.array(ndimage.center_of_mass(kernel)))
    kernel = ndimage.shift(kernel, offset, order=0)
    return kernel / kernel.sum()
