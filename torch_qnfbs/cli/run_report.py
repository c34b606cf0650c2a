"""The JSON record of a run, which is true of each file however the run ends.

Every rank adds each finished file to a hidden journal at once, and rank 0 folds that into the report.
"""

import json
import os
import time
import zlib
from contextlib import suppress
from pathlib import Path

from ..pictures.options import Options
from ..pictures.paths import resolved
from ..pictures.plan import Plan, Task
from ..pictures.report import PROGRAM, Record, fingerprint, write_report

ALWAYS_REWRITTEN = 100  # files; a longer report takes at most a tenth of the run's time


class RunReport:
    """Writes the report as files finish. Without `--report` it only collects the records."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self._plan, self._path, self._command = plan, plan.report, options.command
        self._settings = options.record()
        self._records: dict[Path, Record] = {}
        self._earlier: dict[Path, Record] = {}
        self._overwrite, self._next_write = options.overwrite, 0.0
        self._is_writer = False
        if self._path is None:
            return
        self._journal = self._path.with_name(f".qnfbs-{zlib.crc32(os.fsencode(self._path.name)):08x}.journal")
        if options.skip_existing:
            stored = _read_report(self._path)
            self._overwrite |= stored is not None
            self._earlier = _by_output([*(stored or ()), *self._read_journal()])
        plan.inputs.check_writable(self._path, overwrite=self._overwrite, as_file=True)

    def open(self, skipped: list[Task], *, is_writer: bool) -> None:
        """Note the skipped files, with the figures and settings of the run that made them."""
        self._is_writer = is_writer and self._path is not None
        self._earlier = {key: record for key, record in self._earlier.items() if _still_holds(record)}
        for task in skipped:
            made = self._earlier.get(resolved(task.output), {"settings": None})
            self._records[resolved(task.output)] = made | _named(task) | {"status": "skipped"}
        if self._is_writer and self._journal.exists():
            if self._earlier:
                self.write()
            self._journal.unlink()

    def note(self, task: Task, facts: Record) -> Record:
        record = self._records[resolved(task.output)] = _named(task) | facts
        if self._path is not None:
            with suppress(OSError, ValueError):  # the last write will tell
                record |= {"settings": self._settings} if "error" in facts else fingerprint(task.output)
                self._journal.parent.mkdir(parents=True, exist_ok=True)
                with open(self._journal, "ab", buffering=0) as journal:
                    journal.write(b"\n" + json.dumps(record).encode())
                if self._is_writer and time.monotonic() >= self._next_write:
                    self.write()
        return record

    def close(self, others: list[Record] | None) -> None:
        """Write the final report. `others` are all ranks' records, or None if the run broke off."""
        self._records |= _by_output(others or [])
        if not self._is_writer:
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
        made = [file for file in files if file.get("settings")] or [{"settings": self._settings}]
        settings = min(made, key=lambda file: file.get("status") != "done")["settings"]
        write_report(self._path, self._command, settings, files, self._plan.passed_over, self._overwrite)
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
    named = [one for one in records if isinstance(one, dict) and isinstance(one.get("output"), str)]
    return {resolved(one["output"]): one for one in named}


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
        now = fingerprint(Path(record["output"]))
    except OSError:
        return False
    return "mu" in record and all(record.get(key, value) == value for key, value in now.items())
