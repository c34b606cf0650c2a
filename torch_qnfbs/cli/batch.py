"""`qnfbs deblur` and `qnfbs denoise`: go through the files, whatever happens to one of them."""

import time
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..io import Picture, read_image, write_image
from ..io.formats import check_fits_format, format_of
from . import console
from .plan import Plan, Task, make_plan
from .report import Record, closing_line, earlier_records, summarise, write_report
from .restore import restore
from .shared import Shared, read_shared
from .team import Team, join_team

NOTABLE_CLIPPING = 0.25  # a black background alone undershoots a little in many pixels


def run(settings: Namespace) -> bool:
    """Whether every file succeeded. Under torchrun, ranks share the files, or the tiles of a lone file."""
    plan, shared = make_plan(settings), read_shared(settings)
    earlier = earlier_records(plan.report) if plan.report and settings.skip_existing else None
    replace_report = settings.overwrite or earlier is not None
    if plan.report:
        plan.check_writable(plan.report, overwrite=replace_report)
    with join_team(settings.device) as team:
        share_tiles = team.size > 1 and len(plan.tasks) == 1
        done = _Worker(settings, plan, shared, team, share_tiles).work()
    records = [done.get(task) or _skipped(task, earlier or {}) for task in plan.tasks]
    outcomes = Counter(record["status"] for record in records)
    if team.rank == 0:
        if plan.report:
            write_report(plan.report, settings, records, overwrite=replace_report)
        if not settings.quiet and (len(records) > 1 or outcomes["skipped"] or plan.passed_over):
            counts = ", ".join(f"{outcomes[kind]} {kind}" for kind in ("done", "skipped", "failed"))
            others = f"; {len(plan.passed_over)} passed over as not images" if plan.passed_over else ""
            console.say(counts + others)
    return not outcomes["failed"]


@dataclass(frozen=True)
class _Worker:
    settings: Namespace
    plan: Plan
    shared: Shared
    team: Team
    share_tiles: bool

    def work(self) -> dict[Task, Record]:
        """Do this rank's share, and return the records of all ranks."""
        plan, team = self.plan, self.team
        # Rank 0 decides, before any rank has written a file.
        pending = team.gather([task for task in plan.tasks if not _is_finished(task, plan, self.settings)])[0]
        done = {}
        for index, task in enumerate(pending):
            if self.share_tiles or index % team.size == team.rank:
                counter = f"[{index + 1}/{len(pending)}] " if len(plan.tasks) > 1 else ""
                done[task] = self._attempt(task, counter)
        parts = [done] if self.share_tiles else team.gather(done)
        return {task: record for part in parts for task, record in part.items()}

    def _attempt(self, task: Task, counter: str) -> Record:
        record: Record = {"input": str(task.source), "output": str(task.output)}
        try:
            record |= {"status": "done", **self._process(task, counter)}
        except Exception as error:
            if self.settings.debug:
                raise
            cause = console.explain(error)
            console.error(
                cause if cause.startswith((f"{task.source}", f"{task.output}")) else f"{task.source}: {cause}"
            )
            return record | {"status": "failed", "error": cause}
        if self._speaks and not self.settings.quiet:
            console.say(counter + closing_line(record, self.settings.tol))
        elif self._speaks and not record["converged"] and self.settings.tol > 0:
            console.warn(closing_line(record, self.settings.tol))
        return record

    @property
    def _speaks(self) -> bool:
        """Whether this rank writes and reports the files that it works on."""
        return self.team.rank == 0 or not self.share_tiles

    def _process(self, task: Task, counter: str) -> Record:
        settings, started = self.settings, time.perf_counter()
        picture = read_image(task.source)
        if settings.axes:
            picture = replace(picture, axes=settings.axes, alpha=picture.alpha * ("S" in settings.axes))
        dtype = _output_dtype(picture, task, settings.dtype)
        for path in filter(None, (task.output, task.comparison)):
            format_of(path)
            self.plan.check_writable(path, overwrite=settings.overwrite)

        label, shown = counter + task.source.name, self.team.rank == 0 and not settings.quiet
        with console.ProgressBar(label, settings.tol, settings.max_iter, shown=shown) as bar:
            running = {"device": self.team.device, "distributed": self.share_tiles, "progress": bar.on_tile}
            callback = bar.on_iteration if bar.is_shown else None
            result = restore(picture, self.shared, settings, dtype, callback=callback, **running)

        if self._speaks:
            write_image(task.output, result.picture, overwrite=settings.overwrite)
            if task.comparison:
                from .compare import comparison

                sheet = comparison(picture, result.picture)
                write_image(task.comparison, sheet, overwrite=settings.overwrite)
            if (clipped := result.clipped_values / picture.pixels.size) > NOTABLE_CLIPPING:
                console.warn(
                    f"{task.output}: {clipped:.0%} of the values were clipped; --dtype float32 keeps them"
                )
        return {
            **summarise(result.solution),
            "seconds": round(time.perf_counter() - started, 3),
            "shape": list(result.picture.pixels.shape),
            "axes": result.picture.axes,
            "dtype": dtype.name,
            "device": str(self.team.device),
            "tiles": bar.tiles // len(result.solution.status),
            "missing_pixels": result.missing_pixels,
            "clipped_values": result.clipped_values,
        }


def _output_dtype(picture: Picture, task: Task, name: str) -> np.dtype:
    dtype = picture.pixels.dtype if name == "same" else np.dtype(name)
    format = format_of(task.output)
    if name == "same" and dtype == np.uint16 and format.dtypes == ("uint8",):
        console.warn(f"{task.output}: {format.name} holds only 8 of the input's 16 bits")
        dtype = np.dtype(np.uint8)
    check_fits_format(task.output, picture, dtype)
    return dtype


def _is_finished(task: Task, plan: Plan, settings: Namespace) -> bool:
    return settings.skip_existing and task.output.is_file() and not plan.is_input(task.output)


def _skipped(task: Task, earlier: dict[str, Record]) -> Record:
    """A skipped file keeps the figures of the run that made it."""
    made = earlier.get(str(task.output), {})
    made = {} if "error" in made else made
    return made | {"input": str(task.source), "output": str(task.output), "status": "skipped"}
