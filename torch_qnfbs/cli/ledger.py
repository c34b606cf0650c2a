"""The JSON record of a run, which is true of each file however the run ends.

Every rank adds each finished file to a hidden journal at once, and rank 0 folds that into the report.
"""

import json
import math
import os
import time
import zlib
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import __version__
from ..io.atomic import atomic_write
from .paths import resolved
from .plan import Plan, Task
from .report import Record
from .settings import in_force

PROGRAM = "qnfbs"
ALWAYS_REWRITTEN = 100  # files; a longer report takes at most a tenth of the run's time


class Ledger:
    """Without `--report` it only collects the records."""

    def __init__(self, plan: Plan, settings: Namespace) -> None:
        self._plan, self._path, self._command = plan, plan.report, settings.command
        self._settings = _strict(in_force(settings))
        self._records: dict[Path, Record] = {}
        self._earlier: dict[Path, Record] = {}
        self._overwrite, self._next_write = settings.overwrite, 0.0
        self._is_keeper = False
        if self._path is None:
            return
        self._journal = self._path.with_name(f".qnfbs-{zlib.crc32(os.fsencode(self._path.name)):08x}.journal")
        if settings.skip_existing:
            stored = _read_report(self._path)
            self._overwrite |= stored is not None
            self._earlier = _by_output([*(stored or ()), *self._read_journal()])
        plan.inputs.check_writable(self._path, overwrite=self._overwrite)

    def open(self, skipped: list[Task], *, is_keeper: bool) -> None:
        """Note the skipped files, with the figures and settings of the run that made them."""
        self._is_keeper = is_keeper and self._path is not None
        self._earlier = {key: record for key, record in self._earlier.items() if _still_holds(record)}
        for task in skipped:
            made = self._earlier.get(resolved(task.output), {"settings": None})
            self._records[resolved(task.output)] = made | _named(task) | {"status": "skipped"}
        if self._is_keeper and self._journal.exists():
            if self._earlier:
                self.write()
            self._journal.unlink()

    def note(self, task: Task, facts: Record) -> Record:
        record = self._records[resolved(task.output)] = _named(task) | facts
        if self._path is not None:
            with suppress(OSError, ValueError):  # the last write will tell
                record |= {"settings": _strict(facts.get("settings", self._settings))} | (
                    {} if "error" in facts else _fingerprint(task.output)
                )
                self._journal.parent.mkdir(parents=True, exist_ok=True)
                with open(self._journal, "ab", buffering=0) as journal:
                    journal.write(b"\n" + json.dumps(_strict(record)).encode())
                if self._is_keeper and time.monotonic() >= self._next_write:
                    self.write()
        return record

    def close(self, others: list[Record] | None) -> None:
        """Write the final report. `others` are all ranks' records, or None if the run broke off."""
        self._records |= _by_output(others or [])
        if not self._is_keeper:
            return
        if others is None:
            with suppress(OSError):
                if self._journal.exists():
                    self.write()
                    self._journal.unlink()
        else:
            self.write()
            self._journal.unlink(missing_ok=True)

    def write(self) -> None:
        assert self._path is not None
        self._plan.inputs.check_writable(self._path, overwrite=True)  # a file may have led to another since
        started, known = time.monotonic(), _by_output(self._read_journal()) | self._records
        tasks = {resolved(task.output): task for task in self._plan.tasks}
        files = [known.get(key) or _named(task) | {"status": "pending"} for key, task in tasks.items()]
        files += [record | {"status": "skipped"} for key, record in self._earlier.items() if key not in tasks]
        files += [
            {"input": error.filename, "output": None, "status": "failed", "error": error.strerror}
            for error in self._plan.unreadable
        ]
        # The settings at the top are those of the files that this run did, or else of the earlier ones.
        made = [file for file in files if file.get("settings")]
        settings = (
            min(made, key=lambda file: file["status"] != "done")["settings"] if made else self._settings
        )
        files = [{k: v for k, v in file.items() if k != "settings" or v != settings} for file in files]
        report = {"program": PROGRAM, "version": __version__, "command": self._command, "settings": settings}
        report |= {"files": files, "passed_over": self._plan.passed_over}
        with atomic_write(self._path, overwrite=self._overwrite) as file:
            file.write(json.dumps(_strict(report), indent=2).encode() + b"\n")
        self._overwrite = True
        if len(files) > ALWAYS_REWRITTEN:
            self._next_write = started + 10 * (time.monotonic() - started)

    def _read_journal(self) -> list[Record]:
        records = []
        with suppress(OSError):
            for line in self._journal.read_bytes().splitlines():
                with suppress(ValueError):  # a kill may have cut it short
                    records.append(json.loads(line))
        return records


def _named(task: Task) -> Record:
    return {"input": str(task.source), "output": str(task.output)}


def _by_output(records: list[Record]) -> dict[Path, Record]:
    named = [
        record for record in records if isinstance(record, dict) and isinstance(record.get("output"), str)
    ]
    return {resolved(record["output"]): record for record in named}


def _read_report(path: Path) -> list[Record] | None:
    """The files in a report of ours, each with its settings; None if `path` is something else."""
    try:
        report = json.loads(path.read_bytes())
        files = [{"settings": report.get("settings")} | file for file in report["files"]]
        return files if report["program"] == PROGRAM else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def _still_holds(record: Record) -> bool:
    """Whether the record has figures, and they are of the output that is there now."""
    try:
        now = _fingerprint(Path(record["output"]))
    except OSError:
        return False
    return "mu" in record and all(record.get(key, value) == value for key, value in now.items())


def _fingerprint(path: Path) -> Record:
    if path.is_dir():
        return {"bytes": sum(part.stat().st_size for part in path.rglob("*") if part.is_file())}
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
        return {"bytes": file.tell(), "crc32": f"{checksum:08x}"}


def _strict(value: Any) -> Any:
    """JSON has no paths, tuples, infinities or NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
