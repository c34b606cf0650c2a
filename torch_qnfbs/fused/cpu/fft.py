"""A real FFT for the CPU step, several times faster than torch's because it keeps its own layout.

Every butterfly works on whole vectors, one transform in each complex lane. A strip of `WIDTH` rows is transposed,
so that neighbouring rows pair up as real and imaginary parts. It is transformed along the width, untangled, and
transposed into panels that each hold `PAIRS` frequencies of every row. The height and the depth are then
transformed in place. Their frequencies stay unsorted, which a multiplier does not mind.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.fourier import Fourier
from ...operators.padding import embed
from ..backend import chain
from .butterflies import LARGEST_RADIX, plan, radices, transform
from .lanes import WIDTH, load, store, times_i, transpose
from .launch import helper, kernel, share

PAIRS = WIDTH // 2
_SPARE = LARGEST_RADIX + 1


class PanelFourier(Fourier):
    @staticmethod
    def suits(grid: Sequence[int]) -> bool:
        return len(grid) in (2, 3) and all(radix <= LARGEST_RADIX for n in grid for radix in radices(n))

    def __init__(self, grid: Sequence[int], like: Tensor) -> None:
        super().__init__(grid, like)
        self.volume = (1, *self.grid)[-3:]
        self.plans = [plan(n, str(self.dtype).removeprefix("torch.")) for n in self.volume]
        self.groups = -(-(self.grid[-1] // 2 + 1) // PAIRS)
        self.pitch = -(-self.grid[-2] // WIDTH) * WIDTH
        self.shape = (*self.grid[:-2], self.groups, self.pitch * PAIRS)
        self.scratch = like.new_empty((torch.get_num_threads(), (_SPARE + self.grid[-1] + WIDTH) * WIDTH))

    def forward(self, x: Tensor) -> Tensor:
        spectrum = x.new_empty((*x.shape[:2], *self.shape), dtype=self.dtype.to_complex())
        self.bind_forward(x.contiguous(), spectrum)()
        return spectrum

    def inverse(self, spectrum: Tensor, size: Sequence[int]) -> Tensor:
        x = spectrum.new_empty((*spectrum.shape[:2], *size), dtype=self.dtype)
        self.bind_inverse(spectrum.clone(memory_format=torch.contiguous_format), x)()
        return x

    def bind_forward(self, x: Tensor, spectrum: Tensor) -> Callable[[], object]:
        return self._bind(x, spectrum, inverse=False)

    def bind_inverse(self, spectrum: Tensor, x: Tensor) -> Callable[[], object]:
        return self._bind(x, spectrum, inverse=True)

    def transfer(self, kernel: Tensor, centre: Sequence[int]) -> Tensor:
        taps = zip(kernel.shape[2:], centre, self.grid, strict=True)
        places = np.ravel_multi_index(np.ix_(*((np.arange(k) - c) % n for k, c, n in taps)), self.grid)
        image = kernel.new_zeros((*kernel.shape[:2], math.prod(self.grid)))
        image.index_add_(2, torch.from_numpy(places.ravel()), kernel.flatten(2))
        return self.forward(image.unflatten(2, self.grid))

    def frequencies(self) -> list[Tensor]:
        depth, height, _ = (
            torch.from_numpy(table[: len(roots) // 2].argsort()) for table, roots in self.plans
        )
        width = torch.arange(self.groups * PAIRS, device=self.device).reshape(-1, 1, PAIRS)
        axes = [depth.reshape(-1, 1, 1, 1), embed(height, [self.pitch]).reshape(-1, 1), width]
        return axes[-len(self.grid) :]

    def laplacian(self, spacing: Sequence[float]) -> Tensor:
        return super().laplacian(spacing).reshape(self.shape)

    def _bind(self, x: Tensor, spectrum: Tensor, inverse: bool) -> Callable[[], object]:
        planes = x.shape[0] * x.shape[1]
        image = x.view(planes, -1, *x.shape[-2:])
        panels = torch.view_as_real(spectrum).view(planes, self.volume[0], self.groups, -1)
        plans = [array for pair in self.plans for array in pair]
        scratch = self.scratch
        passes = [
            _pass(panels, image, scratch, *plans, axis, inverse, most_threads=len(scratch))
            for axis in range(len(self.grid))
        ]
        return chain(passes[::-1] if inverse else passes)


@kernel
def _pass(part: int, parts: int, arguments: Any) -> None:
    """Axis 0 is the width, 1 the height and 2 the depth. Each has a table `t` and roots `r`."""
    panels, image, scratches, td, rd, th, rh, tw, rw, axis, inverse = arguments
    scratch = scratches[part]
    planes, depth, groups, length = panels.shape
    filled = image.shape[1] if inverse else depth
    if axis == 0:
        strips, scale = length // WIDTH**2, 8 / (len(rd) * len(rh) * len(rw))
        for task in share(planes * filled * strips, part, parts):
            plane, z, strip = task // (filled * strips), task // strips % filled, task % strips
            top = strip * WIDTH
            rows = image[plane, min(z, image.shape[1] - 1), top : top + WIDTH if z < image.shape[1] else top]
            if inverse:
                _strip_inverse(rows, top, panels[plane, z], scratch, tw, rw, scale)
            else:
                _strip_forward(rows, top, panels[plane, z], scratch, tw, rw)
    elif axis == 1:
        for task in share(planes * image.shape[1] * groups, part, parts):
            plane, z = divmod(task // groups, image.shape[1])
            transform(panels[plane, z, task % groups], 0, WIDTH, th, rh, inverse, scratch)
    else:
        columns = groups * length // WIDTH
        for task in share(planes * columns, part, parts):
            plane, column = divmod(task, columns)
            transform(panels[plane, 0, 0], column * WIDTH, columns * WIDTH, td, rd, inverse, scratch)


@helper
def _strip_forward(rows: Any, top: int, panels: Any, scratch: Any, table: Any, roots: Any) -> None:
    width, start = len(roots) // 2, _SPARE * WIDTH
    for column in range(0, width, WIDTH):
        count = max(rows.shape[1] - column, 0)
        for i in range(len(rows)):
            store(scratch, i * WIDTH, WIDTH, load(rows[i], column, count))
        for i in range(len(rows), WIDTH):
            store(scratch, i * WIDTH, WIDTH, 0.0)
        transpose(scratch, 0, scratch, start + column * WIDTH)
    if len(rows):
        transform(scratch, start, WIDTH, table, roots, False, scratch)
    for group in range(len(panels)):
        for lane in range(PAIRS):
            k = min(group * PAIRS + lane, width // 2)
            a = load(scratch, start + table[k] * WIDTH, WIDTH)
            b = load(scratch, start + table[width - k if k else 0] * WIDTH, WIDTH)
            half = 0.5 if k == group * PAIRS + lane else 0.0
            store(scratch, 2 * lane * WIDTH, WIDTH, half * (a + b))
            store(scratch, (2 * lane + 1) * WIDTH, WIDTH, half * times_i(b - a))
        transpose(scratch, 0, panels[group], top * WIDTH)


@helper
def _strip_inverse(
    rows: Any, top: int, panels: Any, scratch: Any, table: Any, roots: Any, scale: float
) -> None:
    if not len(rows):
        return
    width, start = len(roots) // 2, _SPARE * WIDTH
    for group in range(len(panels)):
        transpose(panels[group], top * WIDTH, scratch, 0)
        for lane in range(min(PAIRS, width // 2 + 1 - group * PAIRS)):
            k = group * PAIRS + lane
            mirror = width - k if k else 0
            a, b = (
                load(scratch, 2 * lane * WIDTH, WIDTH),
                times_i(load(scratch, (2 * lane + 1) * WIDTH, WIDTH)),
            )
            store(scratch, start + table[k] * WIDTH, WIDTH, a + b)
            store(scratch, start + table[mirror] * WIDTH, WIDTH, a if mirror == k else a - b)
    transform(scratch, start, WIDTH, table, roots, True, scratch)
    for column in range(0, rows.shape[1], WIDTH):
        transpose(scratch, start + column * WIDTH, scratch, 0)
        for i in range(len(rows)):
            store(rows[i], column, rows.shape[1] - column, scale * load(scratch, i * WIDTH, WIDTH))
