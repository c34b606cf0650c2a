"""A rough kernel of any form, from the picture's strongest edges, coarse to fine.

Each round makes a cartoon `x` that minimises `||k * x - b||^2 + weight ||grad x||_0`, then the kernel that
best blurs the cartoon's edges into the picture's. A cartoon has only sharp edges, so it pulls the kernel
away from "no blur", where gentler priors stay. On a page, each pixel that is not bare paper costs too.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .canvas import Canvas, gradient, gradient_adjoint, power, squared_length
from .paper import paper
from .pyramid import STEP, Pyramid
from .quadratic import Quadratic
from .taps import identity, pruned, rescaled, with_room

FIRST_SIDE = 5
"""A search starts at the level where its largest kernel is at least this wide."""
GROWTHS = (1, 4, 16, 64)
"""Of the coupling, in the steps of half-quadratic splitting."""


@dataclass(frozen=True)
class Recipe:
    """The settings of one level."""

    rounds: int
    coupling: float
    """How firmly the cartoon is tied to its edges at first."""
    edge_weight: float
    """The cost of an edge, over the picture's mean squared gradient."""
    ridge: float
    faintest: float
    ink_weight: float = 0.0
    """The cost of a pixel of ink, over the picture's mean squared ink."""
    toll: float = 0.0


SCENE = (Recipe(6, 0.04, 1.2, 0.1, 0.05), Recipe(6, 0.04, 1.6, 0.1, 0.05), Recipe(8, 0.04, 3.0, 0.2, 0.05))
"""For level 0, level 1 and all the coarser ones."""
PAGE = (Recipe(14, 0.003, 0.1, 0.005, 0.03, 0.05, 0.3), *[Recipe(6, 0.01, 0.1, 0.03, 0.03, 0.24, 0.25)] * 2)


def first_level(size: int) -> int:
    return max(int(math.log(size / FIRST_SIDE, STEP)), 0)


def search(pyramid: Pyramid, size: int, levels: range, ink: int, kernel: Tensor | None = None) -> Tensor:
    """Go down `levels`, from a `kernel` of the level above them.

    `size` bounds the kernel's side at level 0. `ink` is the sign of a page's marks, or 0 for a scene.
    """
    for level in levels:
        side = int(size / STEP**level) // 2 * 2 + 1
        kernel = identity() if kernel is None else rescaled(kernel, STEP)
        kernel = with_room(kernel, max(4, max(kernel.shape) // 5), side)
        canvas = pyramid.canvas(level, max(kernel.shape))
        recipe = (PAGE if ink else SCENE)[min(level, 2)]
        cartoon = _Page(canvas, recipe, ink) if ink else _Cartoon(canvas, recipe)
        for _ in range(recipe.rounds):
            model = cartoon.kernel_model(kernel).with_ridge(recipe.ridge).with_toll(recipe.toll)
            kernel = pruned(model.minimum(), recipe.faintest)
    return identity() if kernel is None else kernel


def page_cost(canvas: Canvas, kernel: Tensor, ink: int) -> float:
    """What the search for a page minimises. It sees a kernel's faint tail, which the spectrum misses."""
    return _Page(canvas, PAGE[-1], ink).cost(kernel)


class _Cartoon:
    def __init__(self, canvas: Canvas, recipe: Recipe) -> None:
        self.canvas, self.couplings = canvas, [recipe.coupling * growth for growth in GROWTHS]
        self.data, self.spectrum = canvas.start, torch.fft.rfft2(canvas.start)
        self.seen = torch.stack([canvas.known.roll(-1, -2), canvas.known.roll(-1, -1)]) * canvas.known
        self.slopes = gradient(canvas.start)
        typical = 2 * (self.slopes.square() * self.seen).sum() / self.seen.sum().clamp_min(1)
        self.edge_weight = recipe.edge_weight * float(typical)
        self.stiffness = canvas.laplacian

    def kernel_model(self, kernel: Tensor) -> Quadratic:
        """The squared error of the blurred edges of this kernel's cartoon."""
        blur = self.canvas.transfer(kernel)
        edges = torch.fft.rfft2(self.final_edges(self._draw(blur)))
        misfit = torch.fft.rfft2((self.canvas.image(blur * edges) - self.slopes) * self.seen)
        slope, curvature = (edges.conj() * misfit).sum((0, 1)), power(edges).sum((0, 1))
        return Quadratic.from_spectra(self.canvas, kernel, slope, curvature)

    def pull(self, x: Tensor, coupling: float) -> Tensor:
        return gradient_adjoint(self._edges(x, coupling))

    def final_edges(self, x: Tensor) -> Tensor:
        return self._edges(x, self.couplings[-1])

    def _edges(self, x: Tensor, coupling: float) -> Tensor:
        z = gradient(x)
        return z.mul_(squared_length(z).gt_(self.edge_weight / coupling))

    def _draw(self, blur: Tensor) -> Tensor:
        gain, x = power(blur), self.data
        for step, coupling in enumerate(self.couplings):
            cartoon = torch.add(
                blur.conj() * self.spectrum, torch.fft.rfft2(self.pull(x, coupling)), alpha=coupling
            )
            cartoon *= torch.add(gain, self.stiffness, alpha=coupling).reciprocal_()
            x = self.canvas.image(cartoon)
            if step == 1:
                self.data = self.canvas.completed(self.canvas.image(blur * cartoon))
                self.spectrum = torch.fft.rfft2(self.data)
        return x


class _Page(_Cartoon):
    def __init__(self, canvas: Canvas, recipe: Recipe, sign: int) -> None:
        super().__init__(canvas, recipe)
        self.paper, self.sign, self.stiffness = paper(canvas, sign), sign, canvas.laplacian + 1
        typical = ((canvas.start - self.paper).square() * canvas.known).sum() / canvas.known.sum().clamp_min(
            1
        )
        self.ink_weight = recipe.ink_weight * float(typical)

    def pull(self, x: Tensor, coupling: float) -> Tensor:
        return super().pull(x, coupling) + self._inked(x, coupling)

    def final_edges(self, x: Tensor) -> Tensor:
        return gradient(self._inked(x, self.couplings[-1]))

    def cost(self, kernel: Tensor) -> float:
        canvas, blur, coupling = self.canvas, self.canvas.transfer(kernel), self.couplings[-1]
        self._draw(blur)  # which fills the margins in
        x = self._draw(blur)
        inked, edges = self._inked(x, coupling), squared_length(self._edges(x, coupling))
        misfit = canvas.image(blur * torch.fft.rfft2(inked)) - canvas.start
        costs = misfit.square() + self.ink_weight * (inked != self.paper) + self.edge_weight * (edges > 0)
        return float((costs * canvas.known).sum() / canvas.known.sum().clamp_min(1))

    def _inked(self, x: Tensor, coupling: float) -> Tensor:
        """`x` where it is clearly ink, and bare paper elsewhere."""
        ink = x - self.paper
        return torch.addcmul(self.paper, ink, (self.sign * ink).gt_(math.sqrt(self.ink_weight / coupling)))
