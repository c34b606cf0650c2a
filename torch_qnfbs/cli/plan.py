"""Which files a run reads, and which it writes."""

import errno
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..io.formats import format_of, is_store, named_format, output_suffix, split_name
from .config import locate
from .paths import Inputs, identity, resolved, split_unit
from .sources import file_of

ENDINGS = {"deblur": "_deblurred", "denoise": "_denoised"}
COMPARISON_ENDING = "_compare.png"
OUTPUT_OPTIONS = ("output", "compare", "report")  # every other path among the settings is read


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
    """Of the folders that could not be listed."""


def make_plan(settings: Namespace) -> Plan:
    given = [Path(name) for name in settings.inputs]
    single = len(given) == 1 and not _is_folder(given[0])
    if single and not given[0].exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(given[0]))
    if settings.format:
        format_of(f"--format {settings.format}")
    plan, folders = Plan(Inputs(helper_files(settings))), []
    for path in given:
        target = _target(path, settings, single)
        folders.append(target if _is_folder(path) else target.parent)
        if _is_folder(path):
            _add_folder(plan, path, target, settings)
        else:
            plan.tasks.append(_task(path, target.parent, Path(target.name), settings, single))
    plan.inputs.add(task.source for task in plan.tasks)
    plan.report = settings.report or None
    if settings.report is True:
        plan.report = plan.tasks[0].output.with_suffix(".json") if single else folders[0] / "report.json"
    _check_distinct(plan)
    return plan


def helper_files(settings: Namespace) -> Iterator[Path]:
    """Kernels, masks, maps and configuration files."""
    yield from filter(None, map(file_of, settings.kernel or ()))
    yield from map(locate, getattr(settings, "config", ()))
    for name, value in vars(settings).items():
        if name not in OUTPUT_OPTIONS:
            given = value if isinstance(value, list) else [value]
            yield from (split_unit(one)[0] for one in given if isinstance(one, Path))


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_store(path)


def _add_folder(plan: Plan, folder: Path, target: Path, settings: Namespace) -> None:
    outputs = {identity(path) for path in (target, settings.compare) if isinstance(path, Path)}
    names = {}
    for source in _files(folder, settings.recursive, outputs, plan.unreadable):
        if source in plan.inputs:
            continue
        if named_format(source) or is_store(source):
            stem, suffix = split_name(source)[0], _suffix(source, settings)
            names[source] = source.relative_to(folder).with_name(stem + suffix)
        else:
            plan.passed_over.append(source)
    uses = Counter(str(name).casefold() for name in names.values())
    for source, name in names.items():
        # Cameras save a.heic or a.dng beside a.jpg.
        if uses[str(name).casefold()] > 1 and (format := named_format(source)) and format.written_as:
            name = name.with_name(source.name + split_name(name)[1])
        plan.tasks.append(_task(source, target, name, settings, single=False))


def _suffix(source: Path, settings: Namespace) -> str:
    """`--format tif` leaves an OME-TIFF's name as it is."""
    own = output_suffix(source)
    return own if not settings.format or own == ".ome" + settings.format else settings.format


def _target(given: Path, settings: Namespace, single: bool) -> Path:
    """The output file for a file, and the output folder for a folder."""
    ending, is_folder = ENDINGS[settings.command], _is_folder(given)
    named = given.resolve() if given.name in ("", "..") else given
    stem, suffix = (named.name, "") if is_folder else (split_name(named)[0], _suffix(named, settings))
    if settings.output is None:
        return named.with_name(stem + ending + suffix)
    output = Path(settings.output)
    is_store_name = output.suffix.lower() == ".zarr"
    if is_store_name or not (
        _is_folder(output) or settings.output.endswith(("/", os.sep)) or not output.suffix
    ):
        if single:
            if settings.format and format_of(output).name != format_of("name" + settings.format).name:
                raise ValueError(f"--format {settings.format[1:]} contradicts the output's name, {output}")
            return output
        if named_format(output):
            raise ValueError(
                f"{output} names one image, but the input is a folder or several files; give a folder"
            )
    return output if is_folder else output / (stem + suffix)


def _task(source: Path, folder: Path, name: Path, settings: Namespace, single: bool) -> Task:
    comparison = settings.compare or None
    # A folder may hold both a.png and a.tif.
    stem = name.stem if single or name.suffix == ".png" else name.name
    if comparison is True:
        comparison = folder / name.with_name(stem + COMPARISON_ENDING)
    elif comparison and (not single or os.path.isdir(comparison) or not comparison.suffix):
        comparison /= name.with_name(stem + COMPARISON_ENDING)
    return Task(source, folder / name, comparison)


def _files(folder: Path, recursive: bool, outputs: set[object], unreadable: list[OSError]) -> Iterator[Path]:
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        unreadable.append(error)
        return
    for path in paths:
        if not _is_folder(path):
            yield path
        elif recursive and not path.is_symlink() and identity(path) not in outputs:
            yield from _files(path, recursive, outputs, unreadable)


def _check_distinct(plan: Plan) -> None:
    writers: dict[Path, object] = {resolved(plan.report): "the report"} if plan.report else {}
    for task in plan.tasks:
        for path, writer in (
            (task.output, task.source),
            (task.comparison, f"the comparison of {task.source}"),
        ):
            if path is not None and writers.setdefault(key := resolved(path), writer) is not writer:
                raise ValueError(f"{path} would be written twice: for {writers[key]} and for {writer}")
