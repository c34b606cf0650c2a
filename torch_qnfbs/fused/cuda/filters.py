"""The learned prior on a GPU. One kernel takes a run of patches through all of `PatchEnergy` and back."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Size, Tensor
from torch.nn import functional
from triton.language import tensor as Value
from triton.language import tuple as Buffer
from triton.language import tuple as Indices

from ...regularizers import patch_energy
from ...regularizers.filter_bank import FilterBank, Planes
from .. import formulas
from .kernels import _NAMES, _address, _divide, _in_tiles, _tile
from .launch import kernel

PATCHES, CHUNK, SIDE = tl.constexpr(64), tl.constexpr(16), tl.constexpr(patch_energy.SIDE)
TAPS = tl.constexpr(2 * len(patch_energy.TAPS) + 1)
FILTERS, POOLS = tl.constexpr(64), tl.constexpr(32)
"""The most filters, and the most pools or units. Zeros fill a network up to these."""

hidden_unit = triton.jit(formulas.with_names(formulas.hidden_unit, **_NAMES))


class FusedFilterBank:
    """Stands in for `bank.evaluate` where no gradient is needed. Its first call fixes the weights."""

    def __init__(self, bank: FilterBank, circular: bool = False, coupled: bool = True) -> None:
        self.bank, self.circular, self.coupled = bank, circular, coupled
        self.network: list[Tensor] = []

    @torch.no_grad()
    def __call__(self, x: Tensor, sigma: Tensor | float) -> tuple[Tensor, Tensor]:
        planes = Planes(self.bank, x, self.coupled)
        mixing, pooling = planes.energy.mixing, planes.energy.pooling_root
        if max(mixing.shape) > POOLS.value or pooling.shape[1] > FILTERS.value:
            return planes.evaluate(planes.energy, x, sigma, self.circular)
        self.network = self.network or _pack(planes.energy, x)
        return planes.evaluate(self._energy, x, sigma, self.circular)

    def _energy(self, padded: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """As `PatchEnergy.forward`. A second kernel gathers the forces, as atomics are not repeatable."""
        energies, gradient = padded.new_empty(variance.shape), padded.new_empty(padded.shape)
        forces = padded.new_empty((len(padded), padded.shape[1] * TAPS.value, variance.shape[2]))
        patch_forces(forces, energies, padded, variance.contiguous(), *self.network)()
        gather_forces(gradient.unsqueeze(2), forces, self.network[0])()
        return energies, gradient


def _pack(energy: patch_energy.PatchEnergy, like: Tensor) -> list[Tensor]:
    """The taps' places in a patch, the three matrices with a row for each input, and the three vectors."""

    def filled(weight: Tensor, *shape: int) -> Tensor:
        widths = [end for n, m in zip(weight.shape[::-1], shape[::-1], strict=True) for end in (0, m - n)]
        return functional.pad(weight, widths).contiguous()

    w, pools = energy.weights(like), POOLS.value
    places = energy.unfolding.to(like)[0].abs().amax(0).neg().sign().argsort(stable=True)[: TAPS.value]
    filters = torch.block_diag(*(bank.index_select(1, places) for bank in energy.whole_filters(like))).T
    return [
        places.to(like.dtype),
        filled(filters, len(filters), FILTERS.value),
        filled(w.pooling.T, FILTERS.value, pools),
        filled(w.mixing.T, pools, pools),
        torch.stack([filled(vector, pools) for vector in (w.direct, w.bias, w.output)]),
    ]


def _in_runs(forces: Tensor, padded: Tensor, **_: Any) -> tuple[Size, int]:
    count, taps, patches = forces.shape
    shape = Size([taps, patches, padded.shape[3] - patch_energy.SIDE + 1])
    return shape, count * -(-patches // PATCHES.value)


@triton.jit
def _times(a: Value, b: Value) -> Any:
    """Three products in TF32 keep about as many bits as one in float32."""
    if a.dtype == tl.float32:
        return tl.dot(a, b, input_precision="tf32x3")
    else:
        return tl.dot(a, b, input_precision="ieee", out_dtype=tl.float64)


@triton.jit
def _matrix(weights: Buffer, rows: Value, columns: Value) -> Any:
    return weights[0] + rows * weights[1].to(tl.int32) + columns


@kernel(_in_runs, warps=4)
def patch_forces(
    shape: Indices,
    forces: Buffer,
    energies: Buffer,
    padded: Buffer,
    variances: Buffer,
    places: Buffer,
    filters: Buffer,
    pooling: Buffer,
    mixing: Buffer,
    vectors: Buffer,
) -> None:
    """Each patch's energy, and its derivative in each tap. Values have a row for each patch."""
    taps, patches, width = shape
    b, run = _divide(tl.program_id(0), tl.cdiv(patches, PATCHES))
    i = run * PATCHES + tl.arange(0, PATCHES)[:, None]
    inside = i < patches
    row, column = _divide(i, width)
    corners = padded[0] + b * padded[1] + row * padded[3] + column
    f, p = tl.arange(0, FILTERS), tl.arange(0, POOLS)

    responses = tl.zeros((PATCHES, FILTERS), padded[0].dtype.element_ty)
    for first in range(0, taps, CHUNK):
        k = first + tl.arange(0, CHUNK)
        plane, seen = corners + (k // TAPS * padded[2])[None, :], inside & (k < taps)[None, :]
        place = tl.load(places[0] + k % TAPS).to(tl.int32)
        pixels = tl.load(plane + (place // SIDE * padded[3] + place % SIDE)[None, :], seen, 0.0)
        # The filters sum to zero, and differences round less.
        pixels -= tl.load(plane + SIDE // 2 * (padded[3] + 1), seen, 0.0)
        responses += _times(pixels, tl.load(_matrix(filters, k[:, None], f[None, :]), k[:, None] < taps, 0.0))

    variance = tl.load(variances[0] + b * variances[1] + i, inside, 1.0)
    direct = tl.load(_matrix(vectors, 0, p[None, :]))
    bias, output = tl.load(_matrix(vectors, 1, p[None, :])), tl.load(_matrix(vectors, 2, p[None, :]))
    pooled = 1.0 + _times(responses * responses, tl.load(_matrix(pooling, f[:, None], p[None, :]))) / variance
    logs = tl.log(pooled)
    step, slope = hidden_unit(_times(logs, tl.load(_matrix(mixing, p[:, None], p[None, :]))) + bias)
    energy = tl.sum(direct * logs + output * (step - hidden_unit(bias)[0]), 1, keep_dims=True)
    tl.store(energies[0] + b * energies[1] + i, variance * energy, inside)

    slopes = direct + _times(output * slope, tl.load(_matrix(mixing, p[None, :], p[:, None])))
    responses *= 2.0 * _times(slopes / pooled, tl.load(_matrix(pooling, f[None, :], p[:, None])))
    for first in range(0, taps, CHUNK):
        tap = first + tl.arange(0, CHUNK)[None, :]
        force = _times(responses, tl.load(_matrix(filters, tap, f[:, None]), tap < taps, 0.0))
        tl.store(forces[0] + b * forces[1] + tap * forces[2] + i, force, inside & (tap < taps))


@kernel(_in_tiles, warps=4)
def gather_forces(shape: Indices, y: Buffer, forces: Buffer, places: Buffer) -> None:
    """Each pixel of `y` gets the forces of the patches that hold it."""
    _, planes, depth, height, width = shape
    b, c, z, rows, columns, inside = _tile(planes, depth, height, width)
    total = tl.zeros(inside.shape, y[0].dtype.element_ty)
    for tap in range(TAPS):
        place = tl.load(places[0] + tap).to(tl.int32)
        row, column = rows - place // SIDE, columns - place % SIDE
        held = (row >= 0) & (row <= height - SIDE) & (column >= 0) & (column <= width - SIDE)
        first = forces[0] + (b * forces[1] + (c * TAPS + tap) * forces[2])
        total += tl.load(first + (row * (width - SIDE + 1) + column), held, 0.0)
    tl.store(_address(y, (b, c, z, rows, columns)), total, inside)
