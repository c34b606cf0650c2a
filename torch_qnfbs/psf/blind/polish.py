"""The exact last level: the network's kernel, moved to where the picture is most likely."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .canvas import Canvas
from .scene import Scene
from .taps import pruned

ROUNDS, MOMENTUM = 10, 0.7
SPARSITY = 0.06
FAINTEST = 0.012
"""Of the peak. Fainter taps are dropped."""


def polished(canvas: Canvas, kernel: Tensor, grain: Tensor) -> Tensor:
    """Scoring steps on the marginal likelihood of `Scene`. Each may grow the kernel by a pixel."""
    scene = Scene(canvas, kernel, grain).advance(3)
    for _ in range(ROUNDS):
        near = max_pool2d(scene.kernel[None], 3, 1, 1)[0] > 0
        model = scene.advance(2).kernel_model().with_sparsity(SPARSITY)
        previous, kernel = kernel, pruned(model.minimum(near), FAINTEST)
        ahead = torch.lerp(previous, kernel, 1 + MOMENTUM).clamp_min(0)
        scene.set_kernel(ahead / ahead.sum())
    return kernel
