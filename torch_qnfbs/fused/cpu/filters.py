"""The learned prior's value and gradient on the CPU.

A thread takes a band of rows, and sends two vectors of pixels at a time through all of `PatchEnergy` and
back, so that nothing between the picture and its gradient leaves the first cache.
"""

from collections.abc import Callable
from typing import Any

import torch
from numba import config
from numba.core.codegen import get_host_cpu_features
from torch import Tensor
from torch.nn import functional

from ...operators.padding import source_index
from ...regularizers.filter_bank import FilterBank, Planes
from ...regularizers.patch_energy import REACH, TAPS, PatchEnergy, smooth_step
from .. import formulas
from ..backend import Launch
from .kernels import _NAMES
from .lanes import WIDTH, blend, load, log, splat, store, total
from .launch import helper, inlined, kernel, share
from .threads import thread_count

BAND = 16
BLOCK = 6  # Sums in flight: as many as AVX2's registers hold. Those of AVX-512 hold a second row's too.
BOTH_ROWS_AT_ONCE = "+avx512f" in (
    get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
)
PAIRS = len(TAPS)
EVEN, ODD, RESPONSES = 0, PAIRS, 2 * PAIRS  # The first slots of the scratch.

hidden_unit = inlined(formulas.with_names(formulas.hidden_unit, **_NAMES))


class FusedFilterBank:
    """Stands in for `bank.evaluate` where no gradient is needed. Its first call fixes weights and shape."""

    def __init__(self, bank: FilterBank, circular: bool = False, coupled: bool = True) -> None:
        self.bank, self.circular, self.coupled = bank, circular, coupled
        self.energy: FusedEnergy | None = None

    @torch.no_grad()
    def __call__(self, x: Tensor, sigma: Tensor | float) -> tuple[Tensor, Tensor]:
        planes = Planes(self.bank, x, self.coupled)
        pictures = planes.split(x if x.stride(-1) == 1 else x.contiguous())
        self.energy = self.energy or FusedEnergy(planes.energy, pictures, planes.colours, self.circular)
        values, gradient = self.energy(pictures, planes.variance(sigma)[:, 0])
        return values.view(len(x), -1).sum(1), planes.join(gradient)


class FusedEnergy:
    """The sum of a `PatchEnergy` over images like `like`, with the weights that it has now."""

    def __init__(self, energy: PatchEnergy, like: Tensor, colours: Tensor, circular: bool) -> None:
        batch, planes, height, width = self.shape = like.shape
        self.network, self.sizes, slots = _pack(energy, like)
        bands, pitch = -(-height // BAND), WIDTH * (-(-width // WIDTH) + 1)
        boundary = "circular" if circular else "replicate"
        self.rows, self.columns = (
            source_index(torch.arange(-REACH, n + REACH), n, boundary) for n in (height, width)
        )
        self.offsets = torch.tensor([row * pitch + column for row, column in TAPS])
        self.colours, self.threads = colours, min(thread_count(), batch * bands)
        self.sums = like.new_empty(batch, bands, planes, (BAND + 2 * REACH) * pitch)
        self.windows = like.new_zeros(self.threads, *self.sums.shape[2:])
        self.scratch = like.new_zeros(self.threads, 2 * slots * WIDTH)
        self.values = like.new_empty(batch, bands, dtype=torch.float64)

    def __call__(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """`variance` is `(B, H, W)`. Its rows and those of `x` are contiguous."""
        return self._run(_evaluate, x, variance)

    def _run(
        self, bands: Callable[..., Launch], x: Tensor, variance: Tensor, *more: Tensor
    ) -> tuple[Tensor, Tensor]:
        if x.shape != self.shape:  # The kernels check no index.
            raise ValueError(f"the kernel was bound to images of {tuple(self.shape)}, not {tuple(x.shape)}")
        gradient = x.new_empty(x.shape)
        bands(
            *(self.sums, self.values, x, variance, self.windows, self.scratch, self.colours),
            *(self.rows, self.columns, self.offsets, self.network, self.sizes, *more),
            most_threads=self.threads,
        )()
        _gather(gradient, self.sums, self.colours, self.rows)()
        return self.values.sum(1).to(x.dtype), gradient


class LearningEnergy(FusedEnergy):
    """For training: it also differentiates by the weights. The variance is 1, and the images wrap around."""

    def __init__(self, energy: PatchEnergy, like: Tensor) -> None:
        if like.shape[2] % 2 or like.shape[3] % WIDTH:
            raise ValueError(f"the images need an even height, and a multiple of {WIDTH} as their width")
        super().__init__(energy, like, torch.eye(like.shape[1], dtype=like.dtype), circular=True)
        self.variance = torch.ones_like(like[:, 0])
        self.tallies = like.new_zeros(self.threads, len(self.network) * WIDTH)

    def tally(self, x: Tensor, factors: Tensor) -> Tensor:
        """The gradient in `x`. That in the weights is added up, times a factor for each sample."""
        return self._run(_evaluate_and_tally, x, self.variance, self.tallies, factors)[1]

    def backward(self) -> None:
        """Add the tally to the weights' `grad`. It is right if the factors sum to zero."""
        self.network.backward(self.tallies.view(self.threads, -1, WIDTH).sum((0, 2)))


def _pack(energy: PatchEnergy, like: Tensor) -> tuple[Tensor, Tensor, int]:
    """The weights in the order of their use, the layers' sizes, and the slots of scratch that they need.

    Zeros fill each layer up to whole blocks.
    """

    def filled(weight: Tensor, *axes: int) -> Tensor:
        widths = [-n % BLOCK * (axis in axes) for axis, n in enumerate(weight.shape)]
        return functional.pad(weight, [end for width in widths[::-1] for end in (0, width)])

    def blocks(matrix: Tensor) -> Tensor:
        return matrix.unflatten(0, (-1, BLOCK)).mT

    w = energy.weights(like)
    halves = [half for bank in w.filters for half in bank]
    pooling = torch.cat([filled(part, 0, 1) for part in w.pooling.split([len(h) for h in halves], 1)], 1)
    halves, mixing = [filled(half, 0) for half in halves], filled(w.mixing, 0, 1)
    direct, bias, output = (filled(weight, 0) for weight in (w.direct, w.bias, w.output))
    at_rest = output @ smooth_step(bias.clamp(-1, 1))
    network = [
        *map(blocks, [*halves, pooling, mixing]),
        *(at_rest, direct, bias, output),
        *map(blocks, [mixing.T, pooling.T, *(2 * half.T for half in halves)]),
    ]
    (pools, filters), units = pooling.shape, len(mixing)
    sizes = torch.tensor([filters, pools, units, *(len(half) for half in halves[::2])])
    return torch.cat([part.flatten() for part in network]), sizes, 2 * (PAIRS + filters + pools) + units


@inlined
def _get(scratch: Any, slot: int, row: int) -> Any:
    """A slot of the scratch holds a vector for each of two rows."""
    return load(scratch, (2 * slot + row) * WIDTH, WIDTH)


@inlined
def _put(scratch: Any, slot: int, row: int, value: Any) -> None:
    store(scratch, (2 * slot + row) * WIDTH, WIDTH, value)


@inlined
def _add(pixels: Any, index: int, value: Any) -> None:
    store(pixels, index, WIDTH, load(pixels, index, WIDTH) + value)


@inlined
def _accumulate(sums: Any, v: Any, net: Any, at: int) -> Any:
    return (
        *(sums[0] + v * splat(net, at), sums[1] + v * splat(net, at + 1), sums[2] + v * splat(net, at + 2)),
        *(
            sums[3] + v * splat(net, at + 3),
            sums[4] + v * splat(net, at + 4),
            sums[5] + v * splat(net, at + 5),
        ),
    )


@inlined
def _put_block(scratch: Any, slot: int, row: int, sums: Any) -> None:
    for i in range(BLOCK):
        _put(scratch, slot + i, row, sums[i])


@inlined
def _multiply(net: Any, at: int, s: Any, source: int, inputs: int, target: int, outputs: int) -> int:
    """Apply the matrix at `at` to the slots from `source` on. Returns where the next weights begin."""
    zero = load(s, 0, 0)
    zeros, slot = (zero, zero, zero, zero, zero, zero), target
    while slot < target + outputs:
        for row in range(1 if BOTH_ROWS_AT_ONCE else 2):
            sums = others = zeros
            for i in range(inputs):
                sums = _accumulate(sums, _get(s, source + i, row), net, at + i * BLOCK)
                if BOTH_ROWS_AT_ONCE:
                    others = _accumulate(others, _get(s, source + i, 1), net, at + i * BLOCK)
            _put_block(s, slot, row, sums)
            if BOTH_ROWS_AT_ONCE:
                _put_block(s, slot, 1, others)
        at, slot = at + inputs * BLOCK, slot + BLOCK
    return at


@inlined
def _tally_matrix(tally: Any, at: int, s: Any, source: int, inputs: int, target: int, outputs: int) -> None:
    """Add the gradient of the matrix at `at`: its inputs times the derivatives in its outputs' slots."""
    sums, factor = tally
    for slot in range(target, target + outputs, 2):
        a, b = factor * _get(s, slot, 0), factor * _get(s, slot, 1)
        c, d = factor * _get(s, slot + 1, 0), factor * _get(s, slot + 1, 1)
        place = at + (slot - target) // BLOCK * BLOCK * inputs + (slot - target) % BLOCK
        for i in range(inputs):
            upper, lower = _get(s, source + i, 0), _get(s, source + i, 1)
            _add(sums, (place + i * BLOCK) * WIDTH, a * upper + b * lower)
            _add(sums, (place + i * BLOCK + 1) * WIDTH, c * upper + d * lower)


@inlined
def _pair_up(pixels: Any, centre: int, pitch: int, offsets: Any, s: Any) -> None:
    """The even and odd parts of the patches from `centre` on, and of those a row below."""
    for row in range(2):
        place = centre + row * pitch
        here = load(pixels, place, WIDTH)
        for k in range(PAIRS):
            ahead = load(pixels, place + offsets[k], WIDTH) - here
            behind = load(pixels, place - offsets[k], WIDTH) - here
            _put(s, EVEN + k, row, ahead + behind)
            _put(s, ODD + k, row, ahead - behind)


@inlined
def _respond(window: Any, centre: int, pitch: int, offsets: Any, net: Any, sizes: Any, s: Any) -> int:
    at, first = 0, RESPONSES
    for plane in range(len(window)):
        n = sizes[3 + plane]
        _pair_up(window[plane], centre, pitch, offsets, s)
        at = _multiply(net, at, s, EVEN, PAIRS, first, n)
        at = _multiply(net, at, s, ODD, PAIRS, first + n, n)
        first += 2 * n
    return at


@inlined
def _judge(variances: Any, counts: Any, net: Any, pooling: int, sizes: Any, s: Any, tally: Any) -> Any:
    """Replace the responses by half the energy's slopes in them. Returns the next weights and the energy.

    Lanes past a row's count give zeros. The way back reuses each layer's slots for its derivatives.
    """
    filters, pools, units = sizes[0], sizes[1], sizes[2]
    squares = RESPONSES + filters
    pooled = squares + filters
    logs = pooled + pools
    hidden = logs + pools
    for i in range(filters):
        for row in range(2):
            _put(s, squares + i, row, _get(s, RESPONSES + i, row) * _get(s, RESPONSES + i, row))
    mixing = _multiply(net, pooling, s, squares, filters, pooled, pools)
    for row in range(2):
        precision, inside = 1.0 / variances[row], blend(counts[row], load(s, 0, 0) + 1.0, 0.0)
        for j in range(pools):
            level = 1.0 + _get(s, pooled + j, row) * precision
            _put(s, logs + j, row, log(level))
            _put(s, pooled + j, row, inside / level)
    at_rest = _multiply(net, mixing, s, logs, pools, hidden, units)

    direct, value = at_rest + 1, load(s, 0, 0)
    bias = direct + pools
    output = bias + units
    for row in range(2):
        energy = 0.0 - splat(net, at_rest)
        for k in range(units):
            step, slope = hidden_unit(_get(s, hidden + k, row) + splat(net, bias + k))
            slope = splat(net, output + k) * slope
            energy = energy + splat(net, output + k) * step
            _put(s, hidden + k, row, slope)
            if tally is not None:
                _add(tally[0], (output + k) * WIDTH, tally[1] * step)
                _add(tally[0], (bias + k) * WIDTH, tally[1] * slope)
        for j in range(pools):
            energy = energy + splat(net, direct + j) * _get(s, logs + j, row)
            if tally is not None:
                _add(tally[0], (direct + j) * WIDTH, tally[1] * _get(s, logs + j, row))
        value = value + blend(counts[row], energy * variances[row], 0.0)

    if tally is not None:
        _tally_matrix(tally, mixing, s, logs, pools, hidden, units)
    at = _multiply(net, output + units, s, hidden, units, logs, pools)
    for j in range(pools):
        for row in range(2):
            slope = _get(s, logs + j, row) + splat(net, direct + j)
            _put(s, pooled + j, row, _get(s, pooled + j, row) * slope)
    if tally is not None:
        _tally_matrix(tally, pooling, s, squares, filters, pooled, pools)
    at = _multiply(net, at, s, pooled, pools, squares, filters)
    for i in range(filters):
        for row in range(2):
            _put(s, RESPONSES + i, row, _get(s, RESPONSES + i, row) * _get(s, squares + i, row))
    return at, total(value)


@inlined
def _tally_filters(
    tally: Any, window: Any, centre: int, pitch: int, offsets: Any, sizes: Any, s: Any
) -> None:
    if tally is not None:
        first, doubled = 0, (tally[0], 2.0 * tally[1])
        for plane in range(len(window)):
            _pair_up(window[plane], centre, pitch, offsets, s)
            for taps in (EVEN, ODD):
                _tally_matrix(doubled, first * PAIRS, s, taps, PAIRS, RESPONSES + first, sizes[3 + plane])
                first += sizes[3 + plane]


@inlined
def _scatter(sums: Any, centre: int, pitch: int, offsets: Any, net: Any, at: int, sizes: Any, s: Any) -> None:
    """The adjoint of `_respond`, added to `sums`."""
    first = RESPONSES
    for plane in range(len(sums)):
        pixels, n = sums[plane], sizes[3 + plane]
        at = _multiply(net, at, s, first, n, EVEN, PAIRS)
        at = _multiply(net, at, s, first + n, n, ODD, PAIRS)
        first += 2 * n
        for row in range(2):
            place, here = centre + row * pitch, load(s, 0, 0)
            for k in range(PAIRS):
                even, odd = _get(s, EVEN + k, row), _get(s, ODD + k, row)
                _add(pixels, place + offsets[k], even + odd)
                _add(pixels, place - offsets[k], even - odd)
                here = here + even
            _add(pixels, place, -2.0 * here)


@helper
def _read_row(window: Any, start: int, x: Any, row: int, colours: Any, columns: Any) -> None:
    """Copy a row to `start`, in opponent colours and with its margins."""
    width = x.shape[2]
    for plane in range(len(window)):
        pixels = window[plane]
        for i in range(0, width, WIDTH):
            value = splat(colours[plane], 0) * load(x[0, row], i, width - i)
            for channel in range(1, len(x)):
                value = value + splat(colours[plane], channel) * load(x[channel, row], i, width - i)
            store(pixels, start + REACH + i, WIDTH, value)
        for i in range(REACH):
            for margin in (i, REACH + width + i):
                pixels[start + margin] = pixels[start + REACH + columns[margin]]


@kernel
def _evaluate(part: int, parts: int, arguments: Any) -> None:
    batch, bands = arguments[1].shape
    for task in share(batch * bands, part, parts):
        _band(part, task // bands, task % bands, arguments, None)


@kernel
def _evaluate_and_tally(part: int, parts: int, arguments: Any) -> None:
    (batch, bands), (tallies, factors) = arguments[1].shape, arguments[-2:]
    for task in share(batch * bands, part, parts):
        _band(
            part, task // bands, task % bands, arguments[:-2], (tallies[part], splat(factors, task // bands))
        )


@helper
def _band(part: int, b: int, band: int, arguments: Any, tally: Any) -> None:
    """The energy of a band's patches, and its gradient, which reaches past the band's rows."""
    all_sums, values, x, variances, windows, scratches, colours, rows, columns, offsets, net, sizes = (
        arguments
    )
    _, planes, height, width = x.shape
    window, scratch, pitch = windows[part], scratches[part], windows.shape[2] // (BAND + 2 * REACH)
    sums, top, value = all_sums[b, band], band * BAND, 0.0
    filled = min(BAND, height - top)
    for row in range(filled + 2 * REACH):
        _read_row(window, row * pitch, x[b], rows[top + row], colours, columns)
    for plane in range(planes):
        for i in range(0, sums.shape[1], WIDTH):
            store(sums[plane], i, WIDTH, 0.0)
    for row in range(0, filled, 2):
        upper, lower = variances[b, top + row], variances[b, min(top + row + 1, height - 1)]
        for i in range(0, width, WIDTH):
            n, centre = width - i, (row + REACH) * pitch + REACH + i
            levels = blend(n, load(upper, i, n), 1.0), blend(n, load(lower, i, n), 1.0)
            at = _respond(window, centre, pitch, offsets, net, sizes, scratch)
            at, energy = _judge(levels, (n, n if row + 1 < filled else 0), net, at, sizes, scratch, tally)
            _tally_filters(tally, window, centre, pitch, offsets, sizes, scratch)
            _scatter(sums, centre, pitch, offsets, net, at, sizes, scratch)
            value += energy
    values[b, band] = value
    for plane in range(planes):
        for start in range(0, sums.shape[1], pitch):
            for i in range(REACH):
                for margin in (i, REACH + width + i):
                    sums[plane, start + REACH + columns[margin]] += sums[plane, start + margin]


@kernel
def _gather(part: int, parts: int, arguments: Any) -> None:
    """Add up the bands' gradients, in the picture's own colours. A thread takes a run of rows."""
    gradient, sums, colours, rows = arguments
    batch, planes, height, width = gradient.shape
    pitch, mine = sums.shape[3] // (BAND + 2 * REACH), share(batch * planes * height, part, parts)
    for image in range(mine.start // height, -(-mine.stop // height)):
        b, channel = divmod(image, planes)
        first, last = max(mine.start - image * height, 0), min(mine.stop - image * height, height)
        for row in range(first, last):
            for i in range(0, width, WIDTH):
                store(gradient[b, channel, row], i, width - i, 0.0)
        for band in range(sums.shape[1]):
            for row in range(min(BAND, height - band * BAND) + 2 * REACH):
                target = rows[band * BAND + row]
                if first <= target < last:
                    line = gradient[b, channel, target]
                    for i in range(0, width, WIDTH):
                        value = load(line, i, width - i)
                        for plane in range(planes):
                            term = load(sums[b, band, plane], row * pitch + REACH + i, WIDTH)
                            value = value + splat(colours[plane], channel) * term
                        store(line, i, width - i, value)
