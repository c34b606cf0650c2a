"""Which files a run reads, and which it may write."""

import errno
import os
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..io.formats import BY_SUFFIX, format_of
from ..io.kernel import kernel_file

ENDINGS = {"deblur": "_deblurred", "denoise": "_denoised"}
COMPARISON_ENDING = "_compare.png"


@dataclass(frozen=True)
class Task:
    source: Path
    output: Path
    comparison: Path | None


@dataclass(frozen=True)
class Plan:
    tasks: list[Task]
    report: Path | None
    passed_over: list[Path]
    """Files in the input folders that are not images."""
    protected: frozenset[tuple[int, int]]
    """Every file that the run reads, by identity, so that links and other spellings are covered."""

    def is_input(self, path: Path) -> bool:
        return _identity(path) in self.protected

    def check_writable(self, path: Path, *, overwrite: bool) -> None:
        if self.is_input(path):
            raise ValueError(f"{path} is an input, and inputs are never overwritten; choose another output")
        check_writable(path, overwrite=overwrite)


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Fail before the work, not after it."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists and is not a regular file")
    if os.path.lexists(path) and not overwrite:
        raise ValueError(f"{path} exists already; pass --overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path} cannot be written: {folder} is not a folder that allows it")


def make_plan(settings: Namespace) -> Plan:
    inputs = [Path(name) for name in settings.inputs]
    single = len(inputs) == 1 and not inputs[0].is_dir()
    if single and not inputs[0].exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(inputs[0]))
    helpers = [*map(kernel_file, settings.kernel or ()), settings.mask, settings.edge_weights]
    helpers += map(Path, getattr(settings, "config", ()))
    helper_identities = _identities(path for path in helpers if path)

    if settings.format:
        format_of(f"--format {settings.format}")
    tasks, passed_over, folders = [], [], []
    for given in inputs:
        target = _target(given, settings, single)
        folders.append(target if given.is_dir() else target.parent)
        if not given.is_dir():
            tasks.append(_task(given, target.parent, Path(target.name), settings, single))
            continue
        for source in _files(given, settings.recursive, leave_out=[target, settings.compare]):
            if source.suffix.lower() not in BY_SUFFIX:
                passed_over.append(source)
            elif _identity(source) not in helper_identities:
                name = source.relative_to(given).with_suffix(settings.format or source.suffix)
                tasks.append(_task(source, target, name, settings, single))
    passed_over = [path for path in passed_over if _identity(path) not in helper_identities]
    if not tasks:
        hint = "" if settings.recursive else "; --recursive looks into its folders too"
        raise ValueError(f"{inputs[0]}: the folder holds no images{hint}")

    report = settings.report or None
    if report is True:
        report = tasks[0].output.with_suffix(".json") if single else folders[0] / "report.json"
    _check_distinct(tasks, report)
    protected = helper_identities | _identities(task.source for task in tasks)
    return Plan(tasks, report, passed_over, frozenset(protected))


def _target(given: Path, settings: Namespace, single: bool) -> Path:
    """The output file for a file, and the output folder for a folder."""
    ending, suffix = ENDINGS[settings.command], settings.format or given.suffix
    if settings.output is None:
        if given.is_dir():
            named = given.resolve() if given.name in ("", "..") else given
            return named.with_name(named.name + ending)
        stem, dot, ome = given.stem.rpartition(".") if given.stem.endswith(".ome") else (given.stem, "", "")
        return given.with_name(f"{stem}{ending}{dot}{ome}{suffix}")
    output = Path(settings.output)
    if output.is_dir() or settings.output.endswith(("/", os.sep)) or not output.suffix:
        return output if given.is_dir() else output / (given.stem + suffix)
    if single:
        if settings.format and format_of(output) != format_of("name" + settings.format):
            raise ValueError(f"--format {settings.format[1:]} contradicts the output's name, {output}")
        return output
    if output.suffix.lower() in BY_SUFFIX:
        raise ValueError(
            f"{output} names one image, but the input is a folder or several files; give a folder"
        )
    return output if given.is_dir() else output / (given.stem + suffix)


def _task(source: Path, folder: Path, name: Path, settings: Namespace, single: bool) -> Task:
    comparison = settings.compare or None
    # A folder may hold both a.png and a.tif.
    stem = name.stem if single or name.suffix == ".png" else name.name
    if comparison is True:
        comparison = folder / name.with_name(stem + COMPARISON_ENDING)
    elif comparison and (not single or comparison.is_dir() or not comparison.suffix):
        comparison /= name.with_name(stem + COMPARISON_ENDING)
    return Task(source, folder / name, comparison)


def _files(folder: Path, recursive: bool, leave_out: list[object]) -> Iterator[Path]:
    outputs = _identities(path for path in leave_out if isinstance(path, Path))
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif recursive and not path.is_symlink() and _identity(path) not in outputs:
            yield from _files(path, recursive, leave_out)


def _check_distinct(tasks: list[Task], report: Path | None) -> None:
    writers: dict[str, object] = {os.path.realpath(report): "the report"} if report else {}
    for task in tasks:
        for path, writer in (
            (task.output, task.source),
            (task.comparison, f"the comparison of {task.source}"),
        ):
            if path is not None and writers.setdefault(key := os.path.realpath(path), writer) is not writer:
                raise ValueError(f"{path} would be written twice: for {writers[key]} and for {writer}")


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    return {identity for path in paths if (identity := _identity(path))}


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(os.path.realpath(path))  # `new/../a` leads to `a` once `new` is made
    except OSError:
        return None
    return status.st_dev, status.st_ino
