"""One file, from reading to writing. Whatever can fail is tried before the solve."""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.process_group import ProcessGroup
from ..io import Picture, read_images, write_image, write_images
from ..io.atomic import atomic_write, claim, tidy, tiles_folder
from ..io.errors import warn
from ..io.formats import FITS, ZARR, format_of, is_in_format
from ..io.stored import blank, is_lazy
from ..io.writer import check_capacity, trial_write
from . import excerpts
from .calibrating import calibrate, check_picture, options_for
from .calibration import Calibration, read_calibrations
from .clipping import Clipping, clipping_warning
from .config import overridden
from .options import Options
from .paths import helper_files
from .plan import Plan, Task
from .progress import OnProgress
from .report import Restored, header_cards, history
from .restoring import Outcome, solve_picture
from .storing import output_type
from .streaming import lazy_from, write_store
from .subject import with_stated_axes
from .values import counted


class FileJob:
    """Restores one file of a plan. All ranks of `processes` share its tiles, and the first writes it."""

    def __init__(
        self, task: Task, plan: Plan, options: Options, processes: ProcessGroup, calibration: object = None
    ) -> None:
        self.task, self.plan, self.processes, self.stated = task, plan, processes, options
        calibration = options.calibration if calibration is None else calibration
        self.earlier = [] if calibration is None else read_calibrations(calibration, task.source)
        self.options = overridden(self.earlier[0].options, options) if self.earlier else options
        for one in self.earlier:
            plan.inputs.add(helper_files(replace(one.options, configs=())))

    def run(
        self, progress: OnProgress | None = None, on_written: Callable[[Restored], object] | None = None
    ) -> Restored:
        """`on_written` gets the result as soon as the output exists, before the comparison is drawn."""
        task, processes, started = self.task, self.processes, time.perf_counter()
        tell = progress or (lambda share, note: None)
        with ExitStack() as lock, processes.together():
            pictures = self._read()
            tell(0, "finding the blur")
            pairs = zip(pictures, self._earlier_for(pictures), strict=True)
            calibrated = [calibrate(picture, self.stated, processes, earlier) for picture, earlier in pairs]
            if processes.rank == 0:
                lock.enter_context(claim(task.output))
                self._check_outputs()  # another run may have finished meanwhile
            is_streamed = format_of(task.output) is ZARR or is_lazy(pictures[0])
            folder = tiles_folder(task.output) if is_streamed else None
            dtypes = format_of(task.output).dtypes
            outcomes = [solve_picture(one, dtypes, processes, progress, folder) for one in calibrated]
            tell(1, "writing")
            self._write(pictures, outcomes)
            for i, one in enumerate(outcomes if is_streamed else ()):
                outcomes[i] = replace(one, clipping=Clipping.total(processes.gather(one.clipping)))
            facts = {"input": task.source, "output": task.output, "device": str(processes.device)}
            facts |= {"folder": Path.cwd(), "seconds": round(time.perf_counter() - started, 3)}
            done = Restored(tuple(outcomes), facts, self.plan.report)
            if on_written:
                on_written(done)
            if processes.rank == 0:
                if warning := clipping_warning([one.clipping for one in outcomes]):
                    warn(task.output, warning)
                self._compare(pictures[0], done.picture, outcomes[0])
        return done

    def finish_skipped(self) -> None:
        """Clear what a killed run left, and draw the comparison that its output lacks."""
        tidy((task := self.task).output)
        if task.comparison and not os.path.lexists(task.comparison):
            self.plan.inputs.check_writable(task.comparison, overwrite=False)
            before = read_pictures(task.source, self.options, lazy_from=excerpts.MOST_VALUES)[0]
            self._compare(before, self.written_pictures()[0])

    def written_pictures(self) -> list[Picture]:
        """The output's pictures. Large ones stay on disk if their format allows it."""
        chosen = self.options.image if format_of(self.task.output).name == FITS.name else None
        return read_images(self.task.output, chosen or (), lazy_from=excerpts.MOST_VALUES)

    def _earlier_for(self, pictures: list[Picture]) -> list[Calibration | None]:
        if len(self.earlier) not in (0, 1, len(pictures)):
            images = counted(len(pictures), "image")
            raise ValueError(f"the calibration is of {len(self.earlier)} images, but the file has {images}")
        return [self.earlier[i % len(self.earlier)] if self.earlier else None for i in range(len(pictures))]

    def _check_outputs(self) -> None:
        for path in filter(None, (self.task.output, self.task.comparison)):
            _ = format_of(path).codec  # which may need an extra
            self.plan.inputs.check_writable(path, overwrite=self.options.overwrite)

    def _read(self) -> list[Picture]:
        output = self.task.output

        def check(outlines: list[Picture]) -> None:
            check_capacity(output, [self._outline(one) for one in outlines])
            for outline, earlier in zip(outlines, self._earlier_for(outlines), strict=True):
                check_picture(outline, self.stated, earlier)

        self._check_outputs()
        pictures = read_pictures(self.task.source, self.options, check, lazy_from(output, self.options))
        self.plan.inputs.add(filter(None, (picture.metadata.get("companion") for picture in pictures)))
        self._check_outputs()
        trial_write(output, [self._outline(one) for one in pictures])
        is_narrowed = self._dtype(pictures[0]).itemsize < pictures[0].pixels.itemsize == 2
        if is_narrowed and self.options.dtype in ("auto", "same"):
            warn(output, f"{format_of(output).name} holds only 8 of the input's 16 bits")
        return pictures

    def _dtype(self, picture: Picture) -> np.dtype:
        return output_type(picture, self.options.dtype, format_of(self.task.output).dtypes)

    def _outline(self, picture: Picture) -> Picture:
        """What will be written for a picture, without its pixels."""
        dtype = self._dtype(picture)
        maximum = picture.maximum if dtype == picture.pixels.dtype else None
        return replace(picture, pixels=blank(picture.pixels.shape, dtype), maximum=maximum)

    def _write(self, pictures: list[Picture], outcomes: list[Outcome]) -> None:
        source, output, options = self.task.source, self.task.output, self.options
        headers = [{"history": history(one), "cards": header_cards(one)} for one in outcomes]
        with_history = [
            replace(one.picture, metadata=one.picture.metadata | header)
            for one, header in zip(outcomes, headers, strict=True)
        ]
        is_same = all(one.picture is old for one, old in zip(outcomes, pictures, strict=True))
        is_whole = not (options.image or options.axes or "ome" in pictures[0].metadata)
        if format_of(output) is ZARR:
            write_store(output, with_history, self.processes, overwrite=options.overwrite)
        elif self.processes.rank == 0 and is_same and is_whole and is_in_format(source, output):
            # Encoding it again would change it.
            with open(source, "rb") as old, atomic_write(output, overwrite=options.overwrite) as new:
                shutil.copyfileobj(old, new)
        elif self.processes.rank == 0:
            write_images(output, with_history, overwrite=options.overwrite)

    def _compare(self, before: Picture, after: Picture, outcome: Outcome | None = None) -> None:
        if self.task.comparison:
            from .compare import comparison

            options = outcome.calibration.options if outcome else options_for(before, self.options)
            if is_lazy(before) or is_lazy(after):
                before, after = excerpts.same_excerpts(before, after)
            sheet = comparison(before, after, options, outcome)
            write_image(self.task.comparison, sheet, overwrite=self.options.overwrite)


def read_pictures(
    source: Path,
    options: Options,
    check: Callable[[list[Picture]], object] = lambda outlines: None,
    lazy_from: float = np.inf,
) -> list[Picture]:
    """The chosen images with their axes as named. `check` sees their outlines, before the decoding."""

    def named(pictures: list[Picture]) -> list[Picture]:
        pictures = [with_stated_axes(one, options) for one in pictures]
        check(pictures)
        return pictures

    on_header = None if options.axes else named  # an outline may lack an axis that decoding adds
    return named(read_images(source, options.image or (), check=on_header, lazy_from=lazy_from))
