"""One file, from reading to writing. Whatever can fail is tried before the solve."""

import shutil
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..io import Picture, read_images, write_image, write_images
from ..io.atomic import atomic_write
from ..io.formats import ZARR, format_of, is_store, named_format, recognise
from ..io.stored import blank, is_lazy
from ..io.writer import check_fits, rehearse
from ..team import Team
from . import console
from .clipping import Clipping, clipping_warning
from .excerpts import excerpt_values, same_excerpts, telling_region
from .floats import crop
from .kernels import Psf, check_kernel, choose_way, find_kernel
from .layout import plain_layout
from .plan import Plan, Task
from .report import Record, history, summarise
from .restore import Restored, Running, restore
from .settings import idle_flags, picked
from .shared import Shared
from .streaming import lazy_from, tiles_folder, write_store
from .subject import renamed, subject_of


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

    @cached_property
    def crew(self) -> Team:
        """The ranks that work on one file."""
        return self.team if self.share_tiles else Team(self.team.device)

    def process(self, task: Task, counter: str, on_written: Callable[[Record], object]) -> None:
        """Restore the file's pictures. `on_written` gets the figures as soon as the output exists."""
        with self.crew.together():
            self._process(task, counter, on_written)

    def _process(self, task: Task, counter: str, on_written: Callable[[Record], object]) -> None:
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

        results, folder = [], tiles_folder(task.output, pictures)
        label, shown = counter + task.source.name, self.team.rank == 0 and not settings.quiet
        with console.ProgressBar(label, shown=shown) as bar, bar.busy("finding the blur"):
            psfs = [self._kernel(picture, task) for picture in pictures]
        for picture, psf, outline in zip(pictures, psfs, outlines, strict=True):
            own = self._settings(picture, task)
            with console.ProgressBar(label, own.tol, own.max_iter, shown=shown) as bar:
                running = Running(self.crew, bar.on_tile, bar.on_iteration if bar.is_shown else None, folder)
                results.append(self._restore(picture, psf, own, outline.pixels.dtype, running))

        if (
            (resumed := sum(result.resumed_tiles for result in results))
            and self.writes
            and not settings.quiet
        ):
            console.say(f"{task.output}: went on from an earlier run, which had finished {resumed} tiles")

        with console.ProgressBar(label, shown=shown and bool(folder)) as bar, bar.busy("writing"):
            self._write(task, pictures, results)
        try:
            if folder:
                results = [replace(one, clipping=_summed(self.crew.gather(one.clipping))) for one in results]
            seconds = round(time.perf_counter() - started, 3)
            on_written(summarise(results) | {"seconds": seconds, "device": str(self.team.device)})
            if self.writes:
                if warning := clipping_warning([result.clipping for result in results]):
                    console.warn(f"{task.output}: {warning}")
                first = results[0]
                self._compare(
                    task,
                    pictures[0],
                    first.picture,
                    first.psf.picture if first.psf else None,
                    first.depth_axis,
                )
        finally:
            if folder and self.writes:
                shutil.rmtree(folder, ignore_errors=True)

    def compare_files(self, task: Task) -> None:
        """Draw the comparison of an output that an earlier run wrote."""
        assert task.comparison is not None
        self.plan.inputs.check_writable(task.comparison, overwrite=False)
        chosen = self.settings.image or ()
        keeps_numbers = format_of(task.output).name == "FITS"
        least = excerpt_values(self.settings)
        after = read_images(task.output, chosen if keeps_numbers else (), lazy_from=least)[0]
        self._compare(
            task, renamed(read_images(task.source, chosen, lazy_from=least)[0], self.settings), after
        )

    def _check_outputs(self, task: Task) -> None:
        for path in filter(None, (task.output, task.comparison)):
            _ = format_of(path).codec  # which may need an extra
            self.plan.inputs.check_writable(path, overwrite=self.settings.overwrite)

    def _read(self, task: Task) -> list[Picture]:
        def check(outlines: list[Picture]) -> None:
            check_fits(task.output, self._outputs(outlines, task))
            tile, overlap = self.settings.tile, self.settings.overlap
            for outline in outlines:
                if tile and overlap and tile < max(map(outline.size, "YX")) <= overlap:
                    raise ValueError(
                        f"an overlap of {overlap} makes every tile the whole image; leave it out"
                    )
                if self.settings.command == "deblur":
                    check_kernel(outline, self._subject(outline, task), self.shared, self.settings)

        pictures = read_images(
            task.source,
            self.settings.image or (),
            check=None if self.settings.axes else check,
            lazy_from=lazy_from(task.output, self.settings),
        )
        check(pictures := [renamed(picture, self.settings) for picture in pictures])
        return pictures

    def _subject(self, picture: Picture, task: Task) -> str | None:
        return subject_of(picture, recognise(task.source), self.settings)

    def _settings(self, picture: Picture, task: Task) -> Namespace:
        return picked(self.settings, self._subject(picture, task))

    def _kernel(self, picture: Picture, task: Task) -> Psf | None:
        if self.settings.command != "deblur":
            return None
        way = choose_way(picture, self._subject(picture, task), self.settings)
        shared, settings = self.shared, self._settings(picture, task)
        if is_lazy(picture) and way not in (None, "optics"):
            region = telling_region(picture, excerpt_values(settings), settings.region)
            shared = shared.within(region, plain_layout(picture, volume=picture.size("Z") > 1))
            picture, settings = crop(picture, region), Namespace(**vars(settings) | {"region": None})
        psf = find_kernel(picture, way, shared, settings, self.team.device)
        # Ranks that share tiles must agree to the last digit, whatever their devices.
        return self.crew.gather(psf)[0] if way else psf

    def _restore(
        self,
        picture: Picture,
        psf: Psf | None,
        settings: Namespace,
        dtype: np.dtype,
        running: Running,
    ) -> Restored:
        try:
            with self.crew.together():
                result = restore(picture, psf, self.shared, settings, dtype, running)
        except ValueError as error:
            if settings is self.settings:
                raise
            # A preset that nobody asked for is no reason to refuse a file.
            result = restore(picture, psf, self.shared, self.settings, dtype, running)
            self.shared.warn_once(f"the {settings.preset} preset does not suit, so none is used: {error}")
        for warning in idle_flags(result.settings):
            self.shared.warn_once(warning)
        return result

    def _write(self, task: Task, pictures: list[Picture], results: list[Restored]) -> None:
        """A file that needs no change is copied, as encoding it again would change it."""
        settings = self.settings
        signed = [
            replace(one.picture, metadata=one.picture.metadata | {"history": history(one)}) for one in results
        ]
        if format_of(task.output) is ZARR:
            write_store(task.output, signed, self.crew, overwrite=settings.overwrite)
            return
        if not self.writes:
            return
        is_same = all(
            one.is_unchanged and one.picture is old for one, old in zip(results, pictures, strict=True)
        )
        is_whole = not (
            settings.image or settings.axes or is_store(task.source) or "ome" in pictures[0].metadata
        )
        if (
            is_same
            and is_whole
            and format_of(task.output) in (named_format(task.source), recognise(task.source))
        ):
            with (
                open(task.source, "rb") as source,
                atomic_write(task.output, overwrite=settings.overwrite) as file,
            ):
                shutil.copyfileobj(source, file)
        else:
            write_images(task.output, signed, overwrite=settings.overwrite)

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

    def _compare(
        self,
        task: Task,
        before: Picture,
        after: Picture,
        kernel: Picture | None = None,
        depth_axis: int | None = None,
    ) -> None:
        if task.comparison:
            from .compare import comparison

            settings = self._settings(before, task)
            if is_lazy(before) or is_lazy(after):
                before, after = same_excerpts(before, after, excerpt_values(settings))
            sheet = comparison(before, after, settings, kernel, depth_axis)
            write_image(task.comparison, sheet, overwrite=self.settings.overwrite)


def _summed(parts: list[Clipping]) -> Clipping:
    """Of the ranks that each wrote a part of the picture."""
    totals = {one.name: [getattr(part, one.name) for part in parts] for one in fields(Clipping)}
    return Clipping(**{name: type(values[0])(sum(values)) for name, values in totals.items()})
