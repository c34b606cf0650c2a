"""Which files a run reads, and which it writes."""

import errno
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..io.formats import comparison_name, format_of, is_store, named_format, output_suffix, split_name
from .options import Options
from .paths import Inputs, helper_files, identity, resolved


@dataclass(frozen=True)
class Task:
    source: Path
    output: Path
    comparison: Path | None


@dataclass
class Plan:
    inputs: Inputs
    tasks: list[Task] = field(default_factory=list)
    report: Path | None = None
    passed_over: list[Path] = field(default_factory=list)
    """Files in the input folders that are in no format that we read."""
    unreadable: list[OSError] = field(default_factory=list)
    """The errors of the folders that could not be listed."""


def make_plan(given: list[Path], output: str | None, options: Options) -> Plan:
    """The tasks for the files and folders in `given`. `output` is text, as a last slash names a folder."""
    single = len(given) == 1 and not is_folder(given[0])
    if single and not given[0].exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(given[0]))
    if options.format:
        format_of(f"`format=` {options.format}")
    plan, folders = Plan(Inputs(helper_files(options))), []
    found: list[tuple[Path, Path, Path]] = []  # each source, its output's folder, and the name within that
    for path in given:
        target = _target(path, output, options, single)
        folders.append(target if is_folder(path) else target.parent)
        names = _names_in(path, target, plan, options) if is_folder(path) else {path: Path(target.name)}
        found += [(source, folders[-1], name) for source, name in names.items()]
    stems = Counter(str(name.with_name(comparison_name(name))).casefold() for *_, name in found)
    for source, folder, name in found:
        is_shared = stems[str(name.with_name(comparison_name(name))).casefold()] > 1
        sheet = name.with_name(comparison_name(name, keep_suffix=is_shared))
        comparison = folder / sheet if options.compare else None
        if isinstance(named := options.compare, Path):
            comparison = named if single and named.suffix and not os.path.isdir(named) else named / sheet
        plan.tasks.append(Task(source, folder / name, comparison))
    plan.inputs.add(task.source for task in plan.tasks)
    if isinstance(options.report, Path):
        plan.report = options.report
    elif options.report:
        plan.report = plan.tasks[0].output.with_suffix(".json") if single else folders[0] / "report.json"
    _check_distinct(plan)
    return plan


def is_finished(task: Task, plan: Plan) -> bool:
    return (os.path.isfile(task.output) or is_store(task.output)) and task.output not in plan.inputs


def is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_store(path)


def _names_in(folder: Path, target: Path, plan: Plan, options: Options) -> dict[Path, Path]:
    """Each image in a folder, and its output's name within `target`."""
    outputs = {identity(path) for path in (target, options.compare) if isinstance(path, Path)}
    names = {}
    for source in _files(folder, options.recursive, outputs, plan.unreadable):
        if source in plan.inputs:
            continue
        if named_format(source) or is_store(source):
            stem, suffix = split_name(source)[0], _suffix(source, options)
            names[source] = source.relative_to(folder).with_name(stem + suffix)
        else:
            plan.passed_over.append(source)
    uses = Counter(str(name).casefold() for name in names.values())
    for source, name in names.items():
        # Cameras save a.heic or a.dng beside a.jpg.
        if uses[str(name).casefold()] > 1 and (format := named_format(source)) and format.written_as:
            names[source] = name.with_name(source.name + split_name(name)[1])
    return names


def _suffix(source: Path, options: Options) -> str:
    """`format="tif"` leaves an OME-TIFF's name as it is."""
    own = output_suffix(source)
    return own if not options.format or own == ".ome" + options.format else options.format


def _target(given: Path, wanted: str | None, options: Options, single: bool) -> Path:
    """The output file for a file, and the output folder for a folder."""
    ending = "_denoised" if options.denoise else "_deblurred"
    named = given.resolve() if given.name in ("", "..") else given
    stem, suffix = (named.name, "") if is_folder(given) else (split_name(named)[0], _suffix(named, options))
    if wanted is None:
        return named.with_name(stem + ending + suffix)
    output = Path(wanted)
    is_store_name = output.suffix.lower() == ".zarr"
    if is_store_name or not (is_folder(output) or wanted.endswith(("/", os.sep)) or not output.suffix):
        if single:
            if options.format and format_of(output).name != format_of("name" + options.format).name:
                raise ValueError(f"`format={options.format[1:]!r}` contradicts the output's name, {output}")
            return output
        if named_format(output):
            raise ValueError(
                f"{output} names one image, but the input is a folder or several files; give a folder"
            )
    return output if is_folder(given) else output / (stem + suffix)


def _files(folder: Path, recursive: bool, outputs: set[object], unreadable: list[OSError]) -> Iterator[Path]:
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        unreadable.append(error)
        return
    for path in paths:
        if not is_folder(path):
            yield path
        elif recursive and not path.is_symlink() and identity(path) not in outputs:
            yield from _files(path, recursive, outputs, unreadable)


def _check_distinct(plan: Plan) -> None:
    writers: dict[Path, object] = {resolved(plan.report): "the report"} if plan.report else {}
    for task in plan.tasks:
        sheet = f"the comparison of {task.source}"
        for path, writer in ((task.output, task.source), (task.comparison, sheet)):
            if path is not None and writers.setdefault(key := resolved(path), writer) is not writer:
                raise ValueError(f"{path} would be written twice: for {writers[key]} and for {writer}")
