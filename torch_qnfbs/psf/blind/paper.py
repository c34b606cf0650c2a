"""Recognise a page: marks of one sign on an even ground, as in text, charts and drawings."""

import torch
from torch import Tensor

from .canvas import Canvas

BLOCKS = 8
PAPER_QUANTILE = 0.95
MOST_UNEVENNESS = 0.1
"""How far the paper may depart from a plane, as a share of the marks' strength."""
LEAST_SKEW = 0.3


def ink_sign(canvas: Canvas) -> int:
    """-1 for dark marks on paper, 1 for light marks on a dark ground, and 0 for any other picture."""
    blocks = _blocks(canvas)
    detail = blocks - blocks.mean(2, keepdim=True)
    skew = float(detail.pow(3).mean() / detail.square().mean().pow(1.5))
    sign = 1 if skew > 0 else -1
    levels, plane = _levels_and_plane(blocks, sign)
    unevenness = (levels - plane @ _plane_basis((BLOCKS, BLOCKS), levels)).abs().median()
    strength = (blocks - levels[..., None]).square().mean().sqrt()
    return sign if abs(skew) > LEAST_SKEW and unevenness < MOST_UNEVENNESS * strength else 0


def paper(canvas: Canvas, sign: int) -> Tensor:
    """The ground's brightness on the canvas: a plane for each tile."""
    _, plane = _levels_and_plane(_blocks(canvas), sign)
    return canvas.extended((plane @ _plane_basis(canvas.size, plane)).view(-1, *canvas.size))


def _blocks(canvas: Canvas) -> Tensor:
    """`(tiles, blocks, pixels)`."""
    height, width = (n // BLOCKS for n in canvas.size)
    tiles = canvas.start[:, : BLOCKS * height, : BLOCKS * width]
    return tiles.unfold(1, height, height).unfold(2, width, width).flatten(3).flatten(1, 2)


def _levels_and_plane(blocks: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    levels = -sign * (-sign * blocks).quantile(PAPER_QUANTILE, 2)
    basis = _plane_basis((BLOCKS, BLOCKS), levels)
    return levels, levels @ basis.T / basis.square().sum(1)


def _plane_basis(size: tuple[int, int], like: Tensor) -> Tensor:
    down, across = ((torch.arange(n).to(like) + 0.5) / n - 0.5 for n in size)
    return torch.cat([like.new_ones(1, size[0] * size[1]), torch.cartesian_prod(down, across).T])
