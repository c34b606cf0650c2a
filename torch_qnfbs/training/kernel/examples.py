"""Examples for one round of the search: a photograph, and a kernel to start from."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from .camera import BLURS, Photograph, photograph, pick
from .config import KernelConfig
from .paths import log_uniform, shake_path, traced
from .scenes import Scenes


class Format(NamedTuple):
    side: int
    size: int
    """The side of the kernel's frame."""
    least_reach: float
    zooms: tuple[int, ...]
    batch: int


FORMATS = (
    Format(64, 17, 1.3, (1, 2, 3, 4), 8),
    Format(96, 33, 2.5, (1, 1, 2, 2, 3), 6),
    Format(144, 49, 5.0, (1, 1, 2), 3),
    Format(192, 69, 12.0, (1, 1, 2), 2),
    Format(256, 97, 20.0, (1, 1, 1, 2), 1),
)
"""Every step takes a batch of each. They stand for the coarse, middle and fine levels of a pyramid."""


Batch = list[Tensor]
"""Starting kernels, true kernels, blurred pictures, scenes and unblurred masks."""


class Examples(IterableDataset[list[Batch]]):
    """An endless supply of a batch for each format."""

    def __init__(self, config: KernelConfig, step: int) -> None:
        self.config, self.step = config, step

    def __iter__(self) -> Iterator[list[Batch]]:
        worker, config = get_worker_info(), self.config
        rng = np.random.default_rng([config.seed, self.step, worker.id if worker else 0])
        scenes = Scenes(config.images, config.drawings, rng)
        while True:
            yield [_batch(scenes, form, config.batches * form.batch) for form in FORMATS]


class Pool:
    """Examples that come back with the network's own answer as their start, as in a search.

    Nothing here waits for the device, so a CUDA graph can hold a draw and its return.
    """

    def __init__(self, batches: list[Batch], device: torch.device) -> None:
        self.parts = [torch.cat(part).to(device) for part in zip(*batches, strict=True)]
        self.size, self.oldest = len(batches[0][0]), 0

    def draw(self) -> Batch:
        self.drawn = torch.rand_like(self.parts[0][:, 0, 0, 0]).topk(self.size).indices
        batch = [part[self.drawn] for part in self.parts]
        # A turn or a mirror makes it a new picture to the network.
        for mirrored in (lambda x: x.mT, lambda x: x.flip(2), lambda x: x.flip(3)):
            coins = torch.rand_like(batch[0][..., :1, :1]) < 0.5
            batch = [mirrored(part).where(coins, part).contiguous() for part in batch]
        self.batch = [_centred(batch[0]), *batch[1:]]
        return self.batch

    def give_back(self, answers: Tensor) -> None:
        starts = answers.where(answers.isfinite(), self.batch[0])
        for part, new in zip(self.parts, [starts, *self.batch[1:]], strict=True):
            part.index_copy_(0, self.drawn, new)

    def replace_oldest(self, batch: Batch) -> None:
        for part, new in zip(self.parts, batch, strict=True):
            part[self.oldest : self.oldest + self.size].copy_(new, non_blocking=True)
        self.oldest = (self.oldest + self.size) % len(self.parts[0])


def _batch(scenes: Scenes, form: Format, count: int) -> Batch:
    parts = zip(*(_example(scenes, form) for _ in range(count)), strict=True)
    return [torch.from_numpy(np.stack(part))[:, None].float() for part in parts]


def _example(scenes: Scenes, form: Format) -> list[np.ndarray]:
    (side, size, least, zooms, _), rng = form, scenes.rng
    reach = (log_uniform(rng, least, size // 2 - 1) + rng.uniform(least, size // 2 - 1)) / 2
    reach = reach if rng.random() < 0.85 else rng.uniform(1, 3)
    shot = photograph(scenes, side, size, reach, int(rng.choice(zooms)), pick(rng, BLURS))
    return [_start(rng, shot, reach), shot.kernel, shot.blurred, shot.scene, shot.unblurred]


def _start(rng: Generator, shot: Photograph, reach: float) -> np.ndarray:
    """No blur, a wrong blur, a fragment of the true one, or what a coarser level might hand down."""
    size, chance = len(shot.kernel), rng.random()
    dot = np.pad(np.ones((1, 1), np.float32), size // 2)
    if chance < min(0.65, 2.6 / reach):
        return ndimage.gaussian_filter(dot, rng.uniform(0, 0.8))
    wrong = traced(shake_path(rng, 100) * min(reach * rng.uniform(0.4, 1.2), size // 2), size, 0.3)
    if shot.kind == "none" or chance > 0.93:
        return ndimage.gaussian_filter(wrong, rng.uniform(0, 1.2 if rng.random() < 0.75 else reach / 3))
    fault = log_uniform(rng, 0.2, 2)
    warp = np.eye(2) * (1 + rng.normal(0, 0.08 * fault)) + rng.normal(0, 0.07 * fault, (2, 2))
    kernel = shot.fragment if rng.random() < 0.3 * fault else shot.kernel
    if rng.random() < 0.12:  # Half a turn keeps the power spectrum, and so makes a trap for the search.
        kernel = kernel[::-1, ::-1]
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


def _centred(kernels: Tensor) -> Tensor:
    """Each moved by whole pixels to bring its centre of mass to the middle, and with a sum of 1."""
    taps = torch.arange(kernels.shape[-1], device=kernels.device) - kernels.shape[-1] // 2
    for _ in range(2):
        offset = ((kernels * taps).sum((2, 3), keepdim=True) / kernels.sum((2, 3), keepdim=True)).round()
        kernels = (kernels @ (taps[:, None] - taps == offset).float()).mT
    return (kernels / kernels.sum((2, 3), keepdim=True)).contiguous()
