"""`restore` and `restore_file`: all that the command does to one file."""

import inspect
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from ..core.devices import choose_device
from ..core.process_group import ProcessGroup
from ..io import Picture
from ..io.formats import ALL_TYPES
from ..io.stored import is_lazy
from ..solvers import ConvergenceWarning
from .calibrating import calibrate, check_picture
from .calibration import read_calibrations
from .clipping import clipping_warning
from .config import overridden, read_options
from .files import FileJob
from .options import FOR_FILES, OPTIONS
from .plan import is_finished, is_folder, make_plan
from .progress import OnProgress
from .report import Restored, fingerprint, write_report
from .restoring import solve_picture
from .subject import with_stated_axes

F = TypeVar("F", bound=Callable[..., Any])
ONLY_FOR_FILES = (*FOR_FILES, "image")


def _lists_options(function: F) -> F:
    names = [name for name in OPTIONS if function.__name__ == "restore_file" or name not in ONLY_FOR_FILES]
    lines = (f"    {name}: {OPTIONS[name].help}" for name in names)
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Keywords:", *lines])
    return function


@_lists_options
def restore(
    picture: Picture, *, calibration: object = None, progress: OnProgress | None = None, **keywords: Any
) -> Restored:
    """Find a picture's blur and remove it, as `qnfbs deblur` does. The keywords are that command's flags.

    A kernel or a map may also be an array, a tensor or a `Picture`, and a flag that repeats is a list.
    `config=` takes TOML files, `preset=` a preset's name, and `denoise=True` leaves out the blur.

    Args:
        picture: From `read_image`, or `Picture(pixels, axes)`. What it says of itself picks the preset.
        calibration: An earlier result's `calibration`, its `report()`, or the path of a report. It is
            solved again without measuring. Keywords beside it override it.
        progress: Called now and then with the share that is done and a few words on the present step.
    """
    if not isinstance(picture, Picture):
        hint = "restore_file takes a path, and deblur takes arrays"
        raise TypeError(f"restore takes a Picture, not a {type(picture).__name__}; {hint}")
    for name in keywords.keys() & ONLY_FOR_FILES:
        raise TypeError(f"`{name}=` is a keyword of restore_file, not of restore")
    started, stated = time.perf_counter(), read_options(**keywords)
    calibration = stated.calibration if calibration is None else calibration
    earlier, *others = [None] if calibration is None else read_calibrations(calibration)
    if others:
        raise ValueError(f"the calibration is of {1 + len(others)} images; give one of `.calibrations`")
    options = overridden(earlier.options, stated) if earlier else stated
    picture, processes = with_stated_axes(picture, options), ProcessGroup(choose_device(options.device))
    check_picture(picture, stated, earlier)
    outcome = solve_picture(calibrate(picture, stated, processes, earlier), ALL_TYPES, processes, progress)
    if warning := clipping_warning([outcome.clipping]):
        warnings.warn(warning, stacklevel=2)
    facts = {"device": str(processes.device), "seconds": round(time.perf_counter() - started, 3)}
    return _with_warnings(Restored((outcome,), facts | {"folder": Path.cwd()}))


@_lists_options
def restore_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    calibration: object = None,
    progress: OnProgress | None = None,
    **keywords: Any,
) -> Restored | None:
    """`restore` from file to file, with all scenes, and streamed if it is large. It resumes a killed run.

    `output` is a file or a folder; by default it lies beside the source. The result is None only if
    `skip_existing=True` finds it there already. The pixels of a streamed result stay in the output.
    """
    if isinstance(calibration, str | os.PathLike):
        keywords["calibration"] = calibration  # which makes the report an input
    options = read_options(**keywords)
    if is_folder(source := Path(source)):
        raise ValueError(f"{source} is a folder; call restore_file for each of its files")
    plan = make_plan([source], None if output is None else os.fspath(output), options)
    job = FileJob(plan.tasks[0], plan, options, ProcessGroup(choose_device(options.device)), calibration)
    if options.skip_existing and is_finished(job.task, plan):
        job.finish_skipped()
        return None

    def write_record(done: Restored) -> None:
        if plan.report:
            plan.inputs.check_writable(plan.report, overwrite=options.overwrite, as_file=True)
            record = done.report() | fingerprint(job.task.output)
            write_report(
                plan.report, job.options.command, record["settings"], [record], [], options.overwrite
            )

    if plan.report:
        plan.inputs.check_writable(plan.report, overwrite=options.overwrite, as_file=True)
    done = job.run(progress, write_record)
    if any(map(is_lazy, done.pictures)):  # their tiles are gone
        pairs = zip(done.outcomes, job.written_pictures(), strict=False)
        done = replace(done, outcomes=tuple(replace(one, picture=picture) for one, picture in pairs))
    return _with_warnings(done)


def _with_warnings(done: Restored) -> Restored:
    if all(one.is_unchanged for one in done.outcomes):
        record = done.report()
        warnings.warn("; ".join(filter(None, [*record["notes"], record["advice"]])), stacklevel=3)
    if done.calibration.options.tol > 0 and any(one.figures.status.any() for one in done.outcomes):
        advice = f"({done.report()['stopped']}); raise `max_iter=` or `tol=`"
        warnings.warn(f"the solve stopped before it converged {advice}", ConvergenceWarning, stacklevel=3)
    return done
