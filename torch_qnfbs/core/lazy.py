"""Arrays that are read or computed a region at a time, so that they may be larger than memory."""

import itertools
import math
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Region = tuple[slice, ...]
"""For each axis, a slice with a start and a stop within the array, and a positive step or none."""

BLOCK_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class LazyArray:
    """Slices, transposes and reshapes are lazy too. `np.asarray` reads the values."""

    read: Callable[[Region], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Any) -> "LazyArray":
        """A lazy view of anything that has a shape and a dtype, and takes slices."""
        return cls(lambda region: np.asarray(array[region]), tuple(array.shape), array.dtype)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    itemsize = property(lambda self: self.dtype.itemsize)
    nbytes = property(lambda self: self.size * self.itemsize)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = tuple(slice(0, n) for n in self.shape)
        values = self.read(whole) if self.size else np.empty(self.shape, self.dtype)
        return values.astype(dtype or self.dtype, copy=bool(copy))

    def __getitem__(self, index: Any) -> "LazyArray":
        """A lazy part, indexed by whole numbers, forward slices and one ellipsis."""
        index = list(index) if isinstance(index, tuple) else [index]
        gap = index.index(...) if ... in index else len(index)
        index[gap : gap + 1] = [slice(None)] * (self.ndim - len(index) + (... in index))
        picks = [range(n)[one] for n, one in zip(self.shape, index, strict=True)]

        def read(region: Region) -> np.ndarray:
            parts = iter(region)
            rows = [one[next(parts)] if isinstance(one, range) else range(one, one + 1) for one in picks]
            return self.read(tuple(slice(r[0], r[-1] + 1, r.step) for r in rows)).reshape(lengths(region))

        return LazyArray(read, tuple(len(one) for one in picks if isinstance(one, range)), self.dtype)

    def transpose(self, order: Sequence[int]) -> "LazyArray":
        def read(region: Region) -> np.ndarray:
            return self.read(tuple(region[i] for i in np.argsort(order))).transpose(order)

        return LazyArray(read, tuple(self.shape[i] for i in order), self.dtype)

    def reshape(self, *shape: Any) -> "LazyArray":
        """Axes that merge or split are read one index at a time, so they should be the leading ones."""
        shape = np.broadcast_to(False, self.shape).reshape(*shape).shape
        old, new = ([i for i, n in enumerate(one) if n != 1] for one in (self.shape, shape))
        kept = {}  # for each trailing axis that stays, its new place
        while old and new and self.shape[old[-1]] == shape[new[-1]]:
            kept[old[-1]] = new.pop()
            old.pop()

        def read(region: Region) -> np.ndarray:
            inner = [region[kept[i]] if i in kept else slice(0, 1) for i in range(self.ndim)]
            if not new:
                return self.read(tuple(inner)).reshape(lengths(region))
            parts = []
            for at in itertools.product(*(range(shape[i])[region[i]] for i in new)):
                flat = np.ravel_multi_index(at, [shape[i] for i in new])
                for i, start in zip(old, np.unravel_index(flat, [self.shape[i] for i in old]), strict=True):
                    inner[i] = slice(int(start), int(start) + 1)
                parts.append(self.read(tuple(inner)))
            return _stacked(parts).reshape(lengths(region))

        return LazyArray(read, shape, self.dtype)

    def load(self) -> np.ndarray:
        """The values, read block by block, which takes little more memory than the result."""
        values = np.empty(self.shape, self.dtype)
        for block in blocks(self.shape):
            values[block] = self.read(block)
        return values


def stack(arrays: Sequence[Any]) -> LazyArray:
    def read(region: Region) -> np.ndarray:
        return _stacked([np.asarray(one[region[1:]]) for one in arrays[region[0]]])

    return LazyArray(read, (len(arrays), *arrays[0].shape), arrays[0].dtype)


def extended(array: Any, widths: Sequence[tuple[int, int]]) -> Any:
    """The array padded with its edge values, lazily."""
    shape = tuple(n + sum(ends) for n, ends in zip(array.shape, widths, strict=True))

    def read(region: Region) -> np.ndarray:
        axes = zip(region, shape, widths, array.shape, strict=True)
        rows = [(np.arange(full)[part] - before).clip(0, n - 1) for part, full, (before, _), n in axes]
        inside = np.asarray(array[tuple(slice(int(r[0]), int(r[-1]) + 1) for r in rows)])
        return inside[np.ix_(*(r - r[0] for r in rows))]

    return array if shape == array.shape else LazyArray(read, shape, array.dtype)


def blocks(shape: Sequence[int], grain: Sequence[int] | None = None) -> Iterator[Region]:
    """Regions of a handy size that cover an array in whole grains. Without grains, in the order of memory."""
    sides = list(grain or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        sides[axis] = min(sides[axis] * max(BLOCK_VALUES // math.prod(sides), 1), shape[axis])
    axes = zip(shape, sides, strict=True)
    return itertools.product(*([slice(i, min(i + side, n)) for i in range(0, n, side)] for n, side in axes))


def lengths(region: Region) -> tuple[int, ...]:
    return tuple(len(range(part.stop)[part]) for part in region)


def write_checked(path: Path, arrays: Iterable[np.ndarray]) -> None:
    """Write the arrays' bytes one after another, and then their checksum, whole or not at all."""
    checksum, partial = 0, path.with_suffix(f".{os.urandom(4).hex()}")
    with open(partial, "wb") as file:
        for values in arrays:
            file.write(data := np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
            checksum = zlib.crc32(data, checksum)
        file.write(checksum.to_bytes(4, "little"))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def is_intact(path: Path, size: int) -> bool:
    """Whether the file holds `size` bytes from `write_checked`, unchanged."""
    if not path.is_file() or path.stat().st_size != size + 4:
        return False
    data = path.read_bytes()
    return zlib.crc32(memoryview(data)[:size]).to_bytes(4, "little") == data[size:]


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0][None] if len(parts) == 1 else np.stack(parts)
