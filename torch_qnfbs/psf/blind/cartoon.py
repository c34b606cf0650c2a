"""A round of the search that needs no training. It does better than the network on clean pictures and pages.

Each round makes a cartoon `x` that minimises `||k * x - b||^2 + weight ||grad x||_0`, then the kernel that
best blurs the cartoon's edges into the picture's. On a page, each pixel that is not bare paper costs too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .canvas import Canvas, bridged, gradient, gradient_adjoint, power, squared_length
from .quadratic import Quadratic
from .taps import pruned

GROWTHS = (1, 4, 16, 64)
"""Of the coupling, in the steps of half-quadratic splitting."""
BLOCKS, PAPER_QUANTILE = 8, 0.95
LEAST_SKEW, MOST_UNEVENNESS = 0.3, 0.1
"""A page is skewed towards its ink, and its paper departs from a plane by little of the ink's strength."""


class Recipe(NamedTuple):
    rounds: int
    coupling: float
    edge_weight: float
    """The cost of an edge, over the picture's mean squared gradient."""
    ridge: float
    faintest: float
    ink_weight: float = 0.0
    """The cost of a pixel of ink, over the picture's mean squared ink."""
    sparsity: float = 0.0


SCENE = (Recipe(6, 0.04, 1.2, 0.1, 0.05), Recipe(6, 0.04, 1.6, 0.1, 0.05), Recipe(8, 0.04, 3.0, 0.2, 0.05))
PAGE = (Recipe(14, 0.003, 0.1, 0.005, 0.03, 0.05, 0.3), *[Recipe(6, 0.01, 0.1, 0.03, 0.03, 0.24, 0.25)] * 2)
"""For level 0, level 1 and all the coarser ones."""


def cartoon_rounds(tiles: Tensor, kernel: Tensor, level: int, ink: int) -> Tensor:
    """A better kernel in the same frame. `ink` is the sign of a page's marks, or 0 for a scene."""
    canvas, recipe = Canvas(tiles, max(kernel.shape)), (PAGE if ink else SCENE)[min(level, 2)]
    data, slopes, known = canvas.start, gradient(canvas.start), canvas.known
    seen = torch.stack([known.roll(-1, -2), known.roll(-1, -1)]) * known
    edge_weight = recipe.edge_weight * float(2 * (slopes.square() * seen).sum() / seen.sum().clamp_min(1))
    stiffness, spectrum = canvas.laplacian + abs(ink), torch.fft.rfft2(data)
    if ink:
        paper = bridged(_paper(data[:, : canvas.size[0], : canvas.size[1]], ink)[0], canvas.grid)
        ink_weight = recipe.ink_weight * float(
            ((data - paper).square() * known).sum() / known.sum().clamp_min(1)
        )

    def edges(x: Tensor, coupling: float) -> Tensor:
        return (z := gradient(x)).mul_(squared_length(z).gt_(edge_weight / coupling))

    def inked(x: Tensor, coupling: float) -> Tensor:
        return torch.where(ink * (x - paper) > math.sqrt(ink_weight / coupling), x, paper)

    for _ in range(recipe.rounds):
        blur, x = canvas.transfer(kernel), data
        gain = power(blur)
        for growth in GROWTHS:
            coupling = recipe.coupling * growth
            pull = gradient_adjoint(edges(x, coupling))
            pull = torch.fft.rfft2(pull + inked(x, coupling) if ink else pull)
            cartoon = torch.add(blur.conj() * spectrum, pull, alpha=coupling) / gain.add(
                stiffness, alpha=coupling
            )
            x = canvas.image(cartoon)
            if growth == GROWTHS[1]:
                spectrum = torch.fft.rfft2(data := canvas.completed(canvas.image(blur * cartoon)))
        sharp = torch.fft.rfft2(gradient(inked(x, coupling)) if ink else edges(x, coupling))
        misfit = torch.fft.rfft2((canvas.image(blur * sharp) - slopes) * seen)
        model = Quadratic.from_spectra(
            canvas, kernel, (sharp.conj() * misfit).sum((0, 1)), power(sharp).sum((0, 1))
        )
        kernel = pruned(
            model.with_ridge(recipe.ridge).with_sparsity(recipe.sparsity).minimum(kernel >= 0),
            recipe.faintest,
        )
    return kernel


def ink_sign(tiles: Tensor) -> int:
    """-1 for dark marks on even paper, 1 for light marks on a dark ground, and 0 for any other picture."""
    detail = (blocks := _blocks(tiles)) - blocks.mean(2, keepdim=True)
    skew = float(detail.pow(3).mean() / detail.square().mean().pow(1.5))
    sign = 1 if skew > 0 else -1
    return sign if abs(skew) > LEAST_SKEW and _paper(tiles, sign)[1] < MOST_UNEVENNESS else 0


def _blocks(tiles: Tensor) -> Tensor:
    height, width = (n // BLOCKS for n in tiles.shape[1:])
    blocks = tiles.unfold(1, height, height).unfold(2, width, width)[:, :BLOCKS, :BLOCKS]
    return blocks.flatten(3).flatten(1, 2)


def _paper(tiles: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """The plane that fits each tile's paper, and how far the paper departs from it."""

    def basis(*size: int) -> Tensor:
        down, across = ((torch.arange(n).to(tiles) + 0.5) / n - 0.5 for n in size)
        return torch.cat([tiles.new_ones(1, math.prod(size)), torch.cartesian_prod(down, across).T])

    blocks, coarse = _blocks(tiles), basis(BLOCKS, BLOCKS)
    levels = -sign * (-sign * blocks).quantile(PAPER_QUANTILE, 2)
    plane = levels @ coarse.T / coarse.square().sum(1)
    unevenness = (levels - plane @ coarse).abs().median() / (
        blocks - levels[..., None]
    ).square().mean().sqrt()
    return (plane @ basis(*tiles.shape[1:])).view_as(tiles), unevenness
