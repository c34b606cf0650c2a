"""One file, from reading to writing. Whatever can fail is tried before the solve."""

import shlex
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import __version__
from ..io import Picture, read_images, write_image, write_images
from ..io.formats import format_of, recognise
from ..io.stored import blank
from ..io.writer import check_fits, rehearse
from . import console
from .clipping import clipping_warning
from .plan import Plan, Task
from .report import Record, summarise
from .restore import Restored, restore
from .shared import Shared
from .team import Team

HISTORY_OPTIONS = ("kernel", "regularizer", "noise", "boundary", "background", "gain")


@dataclass(frozen=True)
class Job:
    settings: Namespace
    plan: Plan
    shared: Shared
    team: Team
    share_tiles: bool

    @property
    def writes(self) -> bool:
        """Whether this rank writes and reports the files that it works on."""
        return self.team.rank == 0 or not self.share_tiles

    def process(self, task: Task, counter: str, on_written: Callable[[Record], object]) -> None:
        """Restore the file's pictures. `on_written` gets the figures as soon as the output exists."""
        settings, started = self.settings, time.perf_counter()
        self._check_outputs(task)
        pictures = self._read(task)
        self.plan.inputs.add(filter(None, (picture.metadata.get("companion") for picture in pictures)))
        self._check_outputs(task)
        outlines = self._outputs(pictures, task)
        rehearse(task.output, outlines)
        if (
            settings.dtype in ("auto", "same")
            and outlines[0].pixels.itemsize < pictures[0].pixels.itemsize == 2
        ):
            console.warn(f"{task.output}: {format_of(task.output).name} holds only 8 of the input's 16 bits")

        results, tiles = [], 0
        label, shown = counter + task.source.name, self.team.rank == 0 and not settings.quiet
        for picture, outline in zip(pictures, outlines, strict=True):
            with console.ProgressBar(label, settings.tol, settings.max_iter, shown=shown) as bar:
                running = {
                    "device": self.team.device,
                    "distributed": self.share_tiles,
                    "progress": bar.on_tile,
                }
                callback = bar.on_iteration if bar.is_shown else None
                dtype = outline.pixels.dtype
                results.append(restore(picture, self.shared, settings, dtype, callback=callback, **running))
            tiles = max(tiles, bar.tiles // len(results[-1].solution.status))

        if self.writes:
            write_images(
                task.output, [self._signed(result) for result in results], overwrite=settings.overwrite
            )
        seconds = round(time.perf_counter() - started, 3)
        on_written(_figures(results) | {"seconds": seconds, "device": str(self.team.device), "tiles": tiles})
        if self.writes:
            if warning := clipping_warning([result.clipping for result in results]):
                console.warn(f"{task.output}: {warning}")
            self._compare(task, pictures[0], results[0].picture)

    def compare_files(self, task: Task) -> None:
        """Draw the comparison of an output that an earlier run wrote."""
        assert task.comparison is not None
        self.plan.inputs.check_writable(task.comparison, overwrite=False)
        chosen = self.settings.image or ()
        keeps_numbers = format_of(task.output).name == "FITS"
        after = read_images(task.output, chosen if keeps_numbers else ())[0]
        self._compare(task, self._renamed(read_images(task.source, chosen)[0]), after)

    def _check_outputs(self, task: Task) -> None:
        for path in filter(None, (task.output, task.comparison)):
            _ = format_of(path).codec  # which may need an extra
            self.plan.inputs.check_writable(path, overwrite=self.settings.overwrite)

    def _read(self, task: Task) -> list[Picture]:
        def check(outlines: list[Picture]) -> None:
            check_fits(task.output, self._outputs(outlines, task))
            for outline in outlines:
                self.shared.check_room(outline)

        pictures = read_images(
            task.source, self.settings.image or (), check=None if self.settings.axes else check
        )
        check(pictures := list(map(self._renamed, pictures)))
        return pictures

    def _renamed(self, picture: Picture) -> Picture:
        axes = self.settings.axes
        return replace(picture, axes=axes, alpha=picture.alpha * ("S" in axes)) if axes else picture

    def _outputs(self, pictures: list[Picture], task: Task) -> list[Picture]:
        """Outlines of what will be written, in the output's type."""
        asked, held = self.settings.dtype, format_of(task.output).dtypes
        source = recognise(task.source)
        if asked == "auto" and source and source.written_dtype in held:
            asked = source.written_dtype
        outlines = []
        for picture in pictures:
            dtype = picture.pixels.dtype if asked in ("auto", "same") else np.dtype(asked)
            if asked in ("auto", "same") and dtype == np.uint16 and held == ("uint8",):
                dtype = np.dtype(np.uint8)
            maximum = picture.maximum if dtype == picture.pixels.dtype else None
            outlines.append(replace(picture, pixels=blank(picture.pixels.shape, dtype), maximum=maximum))
        return outlines

    def _signed(self, result: Restored) -> Picture:
        """With a line on how it was made, for the formats that keep a history."""
        words = [
            "qnfbs",
            __version__,
            self.settings.command,
            "--mu",
            f"{summarise([result.solution])['mu']:.6g}",
        ]
        for name in HISTORY_OPTIONS:
            value = getattr(self.settings, name)
            for one in filter(None, value if isinstance(value, list) else [value]):
                words += [f"--{name}", str(one)]
        return replace(result.picture, metadata=result.picture.metadata | {"history": [shlex.join(words)]})

    def _compare(self, task: Task, before: Picture, after: Picture) -> None:
        if task.comparison:
            from .compare import comparison

            write_image(task.comparison, comparison(before, after), overwrite=self.settings.overwrite)


def _figures(results: list[Restored]) -> Record:
    """Those of the first picture's form, and of all pictures' solves."""
    forms = [
        {"name": one.name, "shape": list(one.pixels.shape), "axes": one.axes, "dtype": one.pixels.dtype.name}
        for one in (result.picture for result in results)
    ]
    return {
        **summarise([result.solution for result in results]),
        **{key: value for key, value in forms[0].items() if key != "name"},
        **({"images": forms} if len(forms) > 1 else {}),
        "missing_pixels": sum(result.missing_pixels for result in results),
        "clipped_values": sum(result.clipping.values for result in results),
        "light_lost": float(f"{max(result.clipping.share_lost for result in results):.4g}"),
    }
