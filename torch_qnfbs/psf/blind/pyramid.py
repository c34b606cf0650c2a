"""A picture at several scales, and the parts of each that tell the most about the blur."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .canvas import Canvas

STEP = math.sqrt(2)
"""The ratio of the sizes of neighbouring levels."""
MOST_PIXELS = 2**18
"""What one level works on, unless a large kernel needs more."""
TILE_SIDE = 256
KERNELS_PER_TILE = 6
CELL = 16


class Pyramid:
    """`picture` is grey, with NaN where it is missing. Level 0 is the finest."""

    def __init__(self, picture: Tensor) -> None:
        self.levels = {0: picture}
        self.tiles: dict[tuple[int, int], Tensor] = {}
        self.noise = _noise_level(self.telling_tiles(0, 1))

    def level(self, number: int) -> Tensor:
        if number not in self.levels:
            size = [max(round(n / STEP**number), 1) for n in self.levels[0].shape]
            self.levels[number] = _shrunk(self.level(max(number - 2, 0)), size)
        return self.levels[number]

    def from_level(self, number: int) -> "Pyramid":
        return Pyramid(self.level(number)) if number else self

    def telling_tiles(self, number: int, kernel_side: int) -> Tensor:
        """`(count, h, w)`: the whole level if it is small, or else its parts with the best edges."""
        picture = self.level(number)
        side = max(TILE_SIDE, 128 * math.ceil(KERNELS_PER_TILE * kernel_side / 128))
        shape = [min(side, n) for n in picture.shape]
        count = max(round(MOST_PIXELS / math.prod(shape)), 1 + (side > TILE_SIDE))
        if picture.numel() <= 1.5 * count * math.prod(shape):
            return picture[None]
        if (number, side) not in self.tiles:
            corners = _best_corners(_edge_strength(self.level(number + 2)), shape, count)
            self.tiles[number, side] = torch.stack([_cut(picture, corner, shape) for corner in corners])
        return self.tiles[number, side]

    def canvas(self, number: int, kernel_side: int) -> Canvas:
        """A level's telling tiles, scaled to a spread of 1."""
        tiles = self.telling_tiles(number, kernel_side)
        mean = tiles.nanmean((1, 2), keepdim=True).nan_to_num()
        scale = max(float((tiles - mean).square().nanmean().nan_to_num().sqrt()), 1e-6)
        centre = float(mean.mean())
        noise = self.noise / STEP**number / scale
        return Canvas((tiles - centre) / scale, noise, kernel_side)


def _shrunk(picture: Tensor, size: list[int]) -> Tensor:
    def resized(x: Tensor, mode: str) -> Tensor:
        return interpolate(x[None, None], size, mode=mode, antialias=True)[0, 0]

    missing = picture.isnan()
    if not missing.any():
        return resized(picture, "bicubic")
    share = resized((~missing).float(), "bilinear")
    return torch.where(share > 0.3, resized(picture.nan_to_num(), "bilinear") / share, math.nan)


def _noise_level(tiles: Tensor) -> float:
    """From the finest diagonal detail, of which a blurred picture has none, in the quieter cells."""
    detail = tiles.diff(n=2, dim=1).diff(n=2, dim=2)[:, None] / 6
    seen = avg_pool2d(detail.isfinite().float(), CELL, ceil_mode=True)
    energy = avg_pool2d(detail.nan_to_num().square(), CELL, ceil_mode=True)
    return 1.05 * float((energy / seen).nanquantile(0.3).nan_to_num().sqrt())


def _edge_strength(half: Tensor) -> Tensor:
    """For each cell of a level, given at half its size: the structure tensor's three entries."""
    down, across = (half[2:, 1:-1] - half[:-2, 1:-1]), (half[1:-1, 2:] - half[1:-1, :-2])
    products = ((down, down), (across, across), (down, across))
    return torch.cat(
        [avg_pool2d((a * b).nan_to_num_()[None], CELL // 2, ceil_mode=True) for a, b in products]
    )


def _best_corners(structure: Tensor, shape: list[int], count: int) -> list[tuple[int, int]]:
    """Tiles that do not overlap, with strong edges in every direction."""
    rows, columns = (min(max(n // CELL, 1), m) for n, m in zip(shape, structure.shape[1:], strict=True))
    down, across, mixed = avg_pool2d(avg_pool2d(structure, (rows, 1), 1), (1, columns), 1)
    score = (down * across - mixed.square()).cpu()
    corners: list[tuple[int, int]] = []
    while len(corners) < count and score.max() > -math.inf:
        top, left = divmod(int(score.argmax()), score.shape[1])
        score[max(top - rows + 1, 0) : top + rows, max(left - columns + 1, 0) : left + columns] = -math.inf
        corners.append((top * CELL, left * CELL))
    return corners


def _cut(picture: Tensor, corner: tuple[int, int], shape: list[int]) -> Tensor:
    for axis, (start, length) in enumerate(zip(corner, shape, strict=True)):
        picture = picture.narrow(axis, min(start, picture.shape[axis] - length), length)
    return picture
