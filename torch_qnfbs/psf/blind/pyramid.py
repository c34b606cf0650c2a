"""A picture at several scales, and the parts of each that tell the most about the blur."""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

STEP = math.sqrt(2)
"""The ratio of the sizes of neighbouring levels."""
LEAST_TILE, KERNELS_PER_TILE = 128, 4
SURVEY_PIXELS, SURVEY_CELL = 2**17, 4
"""Tiles are chosen on a level of about this size, where blurred edges are as strong as sharp ones."""


class Pyramid:
    """`picture` is grey, with NaN where it is missing. Level 0 is the finest."""

    def __init__(self, picture: Tensor) -> None:
        self.levels = {0: picture}

    def level(self, number: int) -> Tensor:
        if number not in self.levels:
            size = [max(round(n / STEP**number), 1) for n in self.levels[0].shape]
            self.levels[number] = shrunk(self.level(max(number - 1, 0) // 2 * 2), size)
        return self.levels[number]

    def tiles(self, number: int, kernel_side: int, pixels: int) -> Tensor:
        """`(count, h, w)`: about so many pixels of a level, where it has strong edges in every direction."""
        picture = self.level(number)
        side = max(LEAST_TILE, 64 * math.ceil(KERNELS_PER_TILE * kernel_side / 64))
        shape = [min(side, n) for n in picture.shape]
        count = max(round(pixels / math.prod(shape)), 1)
        if picture.numel() <= 1.6 * count * math.prod(shape):
            return picture[None]
        cell = np.divide(picture.shape, self._structure.shape[1:])
        corners = _best_corners(self._structure, np.ceil(shape / cell).astype(int), count) * cell
        corners = np.minimum(corners.astype(int), np.subtract(picture.shape, shape))
        return torch.stack([picture[top : top + shape[0], left : left + shape[1]] for top, left in corners])

    @cached_property
    def _structure(self) -> np.ndarray:
        """Each cell's structure tensor, over the root of its trace so that lamps do not outweigh all."""
        x = self.level(max(math.ceil(math.log2(self.levels[0].numel() / SURVEY_PIXELS)), 2))
        down, across = (x[2:, 1:-1] - x[:-2, 1:-1]), (x[1:-1, 2:] - x[1:-1, :-2])
        products = torch.stack([down * down, across * across, down * across]).nan_to_num_()
        cells = avg_pool2d(products, SURVEY_CELL, ceil_mode=True).cpu().numpy()
        return cells / np.sqrt(cells[0] + cells[1] + 1e-4)


def shrunk(picture: Tensor, size: list[int]) -> Tensor:
    def resized(x: Tensor, mode: str) -> Tensor:
        return interpolate(x[None, None], size, mode=mode, antialias=True)[0, 0]

    if picture.sum().isfinite():
        return resized(picture, "bicubic").clamp_(0, 1)
    share = resized(picture.isfinite().float(), "bilinear")
    return torch.where(share > 0.3, resized(picture.nan_to_num(), "bilinear") / share, math.nan)


def _best_corners(structure: np.ndarray, shape: np.ndarray, count: int) -> np.ndarray:
    """The first cells of tiles of `shape` cells that overlap by a quarter at most."""
    shape = np.minimum(shape, structure.shape[1:])
    means = ndimage.uniform_filter(structure, (1, *shape), origin=(0, *-(shape // 2)))
    rows, columns = structure.shape[1:] - shape + 1
    score = (means[0] * means[1] - means[2] ** 2)[:rows, :columns]
    corners: list[np.ndarray] = []
    while len(corners) < count and score.max() > -math.inf:
        corners.append(np.array(np.unravel_index(score.argmax(), score.shape)))
        (top, left), (bottom, right) = (
            np.maximum(corners[-1] - shape * 3 // 4, 0),
            corners[-1] + shape * 3 // 4,
        )
        score[top : bottom + 1, left : right + 1] = -math.inf
    return np.array(corners)
