"""Files larger than memory: which are left on disk, where their finished tiles lie, and how ranks write."""

import math
from contextlib import nullcontext
from pathlib import Path

from ..core.process_group import ProcessGroup
from ..io import Picture
from ..io.atomic import atomic_folder
from ..io.formats import TIFF, ZARR, format_of
from ..io.losses import left_out, warn_dropped
from ..io.stored import is_lazy
from ..tiling.planning import CPU_MEMORY
from .options import Options

BUDGET_PER_HELD_VALUE = 32
"""The bytes of `memory=` for each value of a file that is held whole. The value itself takes about 8."""
FOR_THE_FILES = 2**28
"""The bytes of `memory=` that are kept for reading and writing, but at most a third of it."""


def lazy_from(output: Path, options: Options) -> float:
    """The number of values from which an input stays on disk."""
    format = format_of(output)
    if format.name == TIFF.name:
        return (options.memory or CPU_MEMORY) // BUDGET_PER_HELD_VALUE
    return 0 if format is ZARR else math.inf


def solver_memory(options: Options, picture: Picture) -> int | None:
    memory = options.memory
    return memory - min(memory // 3, FOR_THE_FILES) if memory and is_lazy(picture) else memory


def write_store(path: Path, pictures: list[Picture], processes: ProcessGroup, *, overwrite: bool) -> None:
    """`write_images` for an OME-Zarr, of which each rank writes its own chunks."""
    zarr, is_first = ZARR.codec, processes.rank == 0
    # The others must have stopped before the first clears away a store that failed.
    with (
        atomic_folder(path, overwrite=overwrite) if is_first else nullcontext() as folder,
        processes.together(),
    ):
        if is_first:
            zarr.create(folder, pictures)
        own = zarr.fill(processes.gather(folder)[0], pictures, processes.rank, processes.size)
        peaks = processes.gather(own)
        dropped = zarr.describe(folder, pictures, peaks) if is_first else []
    if is_first:
        warn_dropped(path, [*(name for one in pictures for name in left_out(one, ZARR)), *dropped])
