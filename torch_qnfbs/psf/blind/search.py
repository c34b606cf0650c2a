"""A rough kernel of any form, from the picture's strongest edges, coarse to fine.

Each round makes a cartoon `x` that minimises `||k * x - b||^2 + weight ||grad x||_0`, then the kernel that
best blurs the cartoon's edges into the picture's. A cartoon has only sharp edges, so it pulls the kernel
away from "no blur", where gentler priors stay.
"""

import math

import torch
from torch import Tensor

from .canvas import Canvas, gradient, gradient_adjoint, power, squared_length
from .pyramid import STEP, Pyramid
from .quadratic import Quadratic
from .taps import identity, pruned, rescaled, with_room

FIRST_SIDE = 5
"""A search starts at the level where its largest kernel is at least this wide."""
ROUNDS = 8
COUPLINGS = (0.04, 0.16, 0.64, 2.56)
"""How firmly half-quadratic splitting ties the cartoon to its edges, step by step."""
WEIGHTS = (1.2, 1.6, 3.0)
"""The cost of an edge over the mean squared gradient, at level 0, at level 1 and from level 2 on."""
RIDGES = (0.1, 0.1, 0.2)
FAINTEST = 0.05


def first_level(size: int) -> int:
    return max(int(math.log(size / FIRST_SIDE, STEP)), 0)


def search(pyramid: Pyramid, size: int, levels: range, kernel: Tensor | None = None) -> Tensor:
    """Go down `levels`, from a `kernel` of the level above them. `size` bounds its side at level 0."""
    for level in levels:
        side = int(size / STEP**level) // 2 * 2 + 1
        kernel = identity() if kernel is None else rescaled(kernel, STEP)
        kernel = with_room(kernel, max(4, max(kernel.shape) // 5), side)
        canvas = pyramid.canvas(level, max(kernel.shape))
        kernel = _alternate(canvas, kernel, WEIGHTS[min(level, 2)], RIDGES[min(level, 2)])
    return identity() if kernel is None else kernel


def _alternate(canvas: Canvas, kernel: Tensor, weight: float, ridge: float) -> Tensor:
    data = canvas.start
    seen = torch.stack([canvas.known.roll(-1, -2), canvas.known.roll(-1, -1)]) * canvas.known
    slopes = gradient(data)
    weight *= float(2 * (slopes.square() * seen).sum() / seen.sum().clamp_min(1))
    spectrum = torch.fft.rfft2(data)
    for _ in range(ROUNDS):
        blur = canvas.transfer(kernel)
        gain, x = power(blur), data
        for coupling in COUPLINGS:
            pull = torch.fft.rfft2(gradient_adjoint(_edges(x, weight / coupling)))
            cartoon = torch.add(blur.conj() * spectrum, pull, alpha=coupling)
            cartoon *= torch.add(gain, canvas.laplacian, alpha=coupling).reciprocal_()
            x = canvas.image(cartoon)
            if coupling == COUPLINGS[1]:
                data = canvas.completed(canvas.image(blur * cartoon))
                spectrum = torch.fft.rfft2(data)
        edges = torch.fft.rfft2(_edges(x, weight / COUPLINGS[-1]))
        misfit = torch.fft.rfft2((canvas.image(blur * edges) - slopes) * seen)
        model = Quadratic.from_spectra(
            canvas, kernel, (edges.conj() * misfit).sum((0, 1)), power(edges).sum((0, 1))
        )
        kernel = pruned(model.with_ridge(ridge).minimum(), FAINTEST)
    return kernel


def _edges(x: Tensor, least: float) -> Tensor:
    """The gradient, where its squared length is above `least`."""
    z = gradient(x)
    return z.mul_(squared_length(z).sub_(least).sign_().clamp_min_(0))
