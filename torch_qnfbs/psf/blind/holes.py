"""Missing pixels: a smooth guess at them, and a window that avoids them."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

SWEEPS = 8


def filled(tiles: Tensor) -> Tensor:
    """`(count, h, w)` with a membrane over each hole of NaN. A step at its rim would pass for an edge."""
    known = tiles.isfinite()
    if known.all() or max(tiles.shape[1:]) == 1:
        return tiles.nan_to_num()
    total, count = (avg_pool2d(x, 2, ceil_mode=True) for x in (tiles.nan_to_num(), known.float()))
    x = interpolate(filled(total / count)[None], tiles.shape[1:], mode="bilinear")[0]
    for _ in range(SWEEPS):
        wide = pad(torch.where(known, tiles, x), (1, 1, 1, 1), "replicate")
        x = (wide[:, 2:, 1:-1] + wide[:, :-2, 1:-1] + wide[:, 1:-1, 2:] + wide[:, 1:-1, :-2]) / 4
    return torch.where(known, tiles, x)


def away_from_holes(known: Tensor) -> Tensor:
    """0 in and next to a hole, rising smoothly to 1. Scattered missing pixels make no hole."""
    if known.all():
        return known
    holes = (box_mean(known, 5) < 0.2).float()
    return box_mean((box_mean(holes, 15) == 0).float(), 13)


def box_mean(x: Tensor, side: int) -> Tensor:
    x = avg_pool2d(x, (side, 1), 1, (side // 2, 0), count_include_pad=False)
    return avg_pool2d(x, (1, side), 1, (0, side // 2), count_include_pad=False)
