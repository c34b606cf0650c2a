"""`qnfbs deblur` and `qnfbs denoise`: go through the files, whatever happens to one of them."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..core.devices import choose_device
from ..core.process_group import ProcessGroup, join_process_group
from ..io.formats import conversion_hint
from ..pictures.files import FileJob
from ..pictures.kernels.given import check_kernels
from ..pictures.maps import GivenMaps
from ..pictures.options import Options
from ..pictures.plan import Plan, Task, is_finished, make_plan
from ..pictures.report import Record
from .arguments import Request
from .console import Console, ProgressBar
from .lines import closing_line, folder_line
from .run_report import RunReport


def run(request: Request, console: Console) -> bool:
    """Whether every file succeeded. Under torchrun, ranks share the files, or the tiles of a lone file."""
    options = request.options
    plan = make_plan([Path(name) for name in request.inputs], request.output, options)
    console.keep_as_text(path for task in plan.tasks for path in vars(task).values())
    console.keep_as_text([*plan.passed_over, *(error.filename for error in plan.unreadable)])
    check_kernels(options)  # a fault in what all files share is told once
    GivenMaps(options)
    if not plan.tasks and not plan.unreadable:
        _name_passed_over(plan, console)
        hint = "" if options.recursive else "; --recursive looks into its folders too"
        raise ValueError(f"{request.inputs[0]}: the folder holds no images that can be read{hint}")
    run_report, records = RunReport(plan, options), None
    with join_process_group(choose_device(options.device)) as processes:
        if processes.rank == 0:
            _name_passed_over(plan, console)
            for error in plan.unreadable:
                console.failure(error)
        # Rank 0 decides, before any rank has written a file.
        skipped = [task for task in plan.tasks if options.skip_existing and is_finished(task, plan)]
        run_report.open(skipped, is_writer=processes.rank == 0)
        finished = set(processes.gather(skipped)[0])
        pending = list(enumerate(task for task in plan.tasks if task not in finished))
        shares_tiles = len(plan.tasks) == 1
        sharing = processes if shares_tiles else ProcessGroup(processes.device)
        worker, mine = Worker(plan, options, sharing, console, run_report), []
        try:
            for i, task in pending if shares_tiles else pending[processes.rank :: processes.size]:
                counter = "" if shares_tiles else f"[{i + 1}/{len(pending)}] "
                mine.append(worker.attempt(task, counter, processes.rank == 0 and not options.quiet))
            records = mine if shares_tiles else [record for part in processes.gather(mine) for record in part]
        finally:
            run_report.close(records)
    counts = Counter(
        "unchanged" if one.get("unchanged") and "error" not in one else one["status"] for one in records
    )
    counts.update(skipped=len(finished), failed=len(plan.unreadable))
    if processes.rank == 0:
        counts["failed"] += sum(not worker.finish_skipped(task) for task in skipped)
        if counts.total() > 1 or finished or plan.passed_over:
            console.result(folder_line(counts, len(plan.passed_over)))
    return not counts["failed"]


@dataclass(frozen=True)
class Worker:
    """Restores files with the other ranks of `processes`, of which the first tells of them."""

    plan: Plan
    options: Options
    processes: ProcessGroup
    console: Console
    run_report: RunReport

    def attempt(self, task: Task, counter: str, shows_progress: bool) -> Record:
        record: Record = {}

        def note(facts: Record) -> None:
            facts["advice"] = facts.get("advice") and self.console.as_flags(facts["advice"])
            record.update(self.run_report.note(task, facts) if self.processes.rank == 0 else facts)

        try:
            with ProgressBar(counter + task.source.name, shown=shows_progress) as bar:
                job = FileJob(task, self.plan, self.options, self.processes)
                job.run(bar.update if bar.is_shown else None, lambda done: note(done.report()))
        except Exception as error:
            note({"status": "failed", "error": self.console.failure(error, task.source)})
            return record
        if self.processes.rank == 0:
            is_unfinished = not record["converged"] and record["settings"]["tol"] > 0
            line = counter + closing_line(record, verbose=self.options.verbose)
            self.console.result(line, is_notable=record["unchanged"] or is_unfinished)
        return record

    def finish_skipped(self, task: Task) -> bool:
        try:
            FileJob(task, self.plan, self.options, self.processes).finish_skipped()
        except Exception as error:
            self.console.failure(error, task.source)
            return False
        return True


def _name_passed_over(plan: Plan, console: Console) -> None:
    for path in plan.passed_over:
        if hint := conversion_hint(path):
            console.warn(f"{path}: passed over, as this format is not read; {hint}")
        else:
            console.result(f"{path}: passed over, as its name is not that of an image")
