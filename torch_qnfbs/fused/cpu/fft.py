"""A real FFT for the CPU step, several times faster than torch's because it keeps its own layout.

Every butterfly works on whole vectors, one transform in each complex lane. A strip of `WIDTH` rows is
transposed, so that neighbouring rows pair up as real and imaginary parts. It is transformed along the width,
untangled, and transposed into panels that each hold `PAIRS` frequencies of every row. The height and the
depth are then transformed in place. Their frequencies stay unsorted, which a multiplier does not mind.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.fourier import Fourier, weighted_mean
from ...operators.padding import embed
from ..backend import chain
from .butterflies import LARGEST_RADIX, plan, radices, transform
from .lanes import WIDTH, load, store, times_i, transpose
from .launch import helper, kernel, share

PAIRS = WIDTH // 2
_START = (LARGEST_RADIX + 1) * WIDTH
"""Where a strip starts in a thread's scratch, after the room for one butterfly or one transposition."""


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
        self.scratch = like.new_empty((torch.get_num_threads(), _START + (self.grid[-1] + WIDTH) * WIDTH))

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

    def plain(self) -> Fourier:
        return Fourier(self.grid, self.scratch)

    def arrange(self, multiplier: Tensor) -> Tensor:
        *others, width = self.frequencies()
        # The last panel has spare lanes.
        places = torch.broadcast_tensors(*others, width.clamp_max(self.grid[-1] // 2))
        whole = multiplier.expand(*multiplier.shape[:2], *self.grid[:-1], self.grid[-1] // 2 + 1)
        return whole[(..., *places)].flatten(-2)

    def laplacian(self, spacing: Sequence[float]) -> Tensor:
        return super().laplacian(spacing).reshape(self.shape)

    def weights(self) -> Tensor:
        return super().weights().expand(-1, self.pitch, -1).flatten(1)

    def mean(self, multiplier: Tensor) -> Tensor:
        rows = torch.arange(self.pitch).reshape(-1, 1) < self.grid[-2]
        in_use = rows & (self.frequencies()[-1] <= self.grid[-1] // 2)
        return weighted_mean(multiplier, self.weights() * in_use.flatten(1))

    def _bind(self, x: Tensor, spectrum: Tensor, inverse: bool) -> Callable[[], object]:
        planes = x.shape[0] * x.shape[1]
        image = x.view(planes, -1, *x.shape[-2:])
        panels = torch.view_as_real(spectrum).view(planes, self.volume[0], self.groups, -1)
        scratch, scale = self.scratch, 1 / math.prod(self.grid)
        passes = [
            _pass(
                panels, image, scratch, *self.plans[2 - axis], axis, inverse, scale, most_threads=len(scratch)
            )
            for axis in range(len(self.grid))
        ]
        return chain(passes[::-1] if inverse else passes)


@kernel
def _pass(part: int, parts: int, arguments: Any) -> None:
    """All transforms along one axis: 0 is the width, 1 the height and 2 the depth."""
    panels, image, scratches, table, roots, axis, inverse, scale = arguments
    planes, depth, groups, length = panels.shape
    scratch, filled = scratches[part], image.shape[1]
    # Slices past the image are zero until the depth is transformed, and unwanted after its inverse.
    slices = 1 if axis == 2 else depth if axis == 0 and not inverse else filled
    count = length // WIDTH**2 if axis == 0 else groups if axis == 1 else groups * length // WIDTH
    for task in share(planes * slices * count, part, parts):
        plane, z, index = task // (slices * count), task // count % slices, task % count
        top = index * WIDTH
        rows = image[plane, min(z, filled - 1), top : top + WIDTH if z < filled else top]
        if axis == 0:
            panel, start, stride = scratch, _START, WIDTH
            if not inverse:
                _read_rows(rows, scratch, len(roots) // 2)
            elif len(rows):
                _tangle(panels[plane, z], top, scratch, table, len(roots) // 2)
        elif axis == 1:
            panel, start, stride = panels[plane, z, index], 0, WIDTH
        else:
            panel, start, stride = panels[plane, 0, 0], top, count * WIDTH
        if axis or len(rows):
            transform(panel, start, stride, table, roots, inverse, scratch)
        if axis == 0 and inverse:
            _write_rows(rows, scratch, scale)
        elif axis == 0:
            _untangle(panels[plane, z], top, scratch, table, len(roots) // 2)


@helper
def _read_rows(rows: Any, scratch: Any, width: int) -> None:
    for column in range(0, width, WIDTH):
        count = max(rows.shape[1] - column, 0)
        for i in range(len(rows)):
            store(scratch, i * WIDTH, WIDTH, load(rows[i], column, count))
        for i in range(len(rows), WIDTH):
            store(scratch, i * WIDTH, WIDTH, 0.0)
        transpose(scratch, 0, scratch, _START + column * WIDTH)


@helper
def _write_rows(rows: Any, scratch: Any, scale: float) -> None:
    for column in range(0, rows.shape[1], WIDTH):
        transpose(scratch, _START + column * WIDTH, scratch, 0)
        for i in range(len(rows)):
            store(rows[i], column, rows.shape[1] - column, scale * load(scratch, i * WIDTH, WIDTH))


@helper
def _untangle(panels: Any, top: int, scratch: Any, table: Any, width: int) -> None:
    """From the spectra of paired rows to the half spectrum of each."""
    for group in range(len(panels)):
        for lane in range(PAIRS):
            k = min(group * PAIRS + lane, width // 2)
            a = load(scratch, _START + table[k] * WIDTH, WIDTH)
            b = load(scratch, _START + table[width - k if k else 0] * WIDTH, WIDTH)
            half = 0.5 if k == group * PAIRS + lane else 0.0
            store(scratch, 2 * lane * WIDTH, WIDTH, half * (a + b))
            store(scratch, (2 * lane + 1) * WIDTH, WIDTH, half * times_i(b - a))
        transpose(scratch, 0, panels[group], top * WIDTH)


@helper
def _tangle(panels: Any, top: int, scratch: Any, table: Any, width: int) -> None:
    for group in range(len(panels)):
        transpose(panels[group], top * WIDTH, scratch, 0)
        for lane in range(min(PAIRS, width // 2 + 1 - group * PAIRS)):
            k = group * PAIRS + lane
            mirror = width - k if k else 0
            a = load(scratch, 2 * lane * WIDTH, WIDTH)
            b = times_i(load(scratch, (2 * lane + 1) * WIDTH, WIDTH))
            store(scratch, _START + table[k] * WIDTH, WIDTH, a + b)
            store(scratch, _START + table[mirror] * WIDTH, WIDTH, a if mirror == k else a - b)
