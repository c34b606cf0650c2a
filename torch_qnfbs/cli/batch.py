"""`qnfbs deblur` and `qnfbs denoise`: go through the files, whatever happens to one of them."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..devices import choose_device
from ..io.formats import conversion_hint
from ..pictures.files import FileJob
from ..pictures.kernels.given import check_kernels
from ..pictures.maps import Maps
from ..pictures.options import Options
from ..pictures.plan import Plan, Task, is_finished, make_plan
from ..pictures.report import Record
from ..team import Team, join_team
from .arguments import Request
from .console import Console, ProgressBar
from .ledger import Ledger
from .lines import closing_line, folder_line


def run(request: Request, console: Console) -> bool:
    """Whether every file succeeded. Under torchrun, ranks share the files, or the tiles of a lone file."""
    options = request.options
    plan = make_plan([Path(name) for name in request.inputs], request.output, options)
    console.keep_as_text(path for task in plan.tasks for path in vars(task).values())
    console.keep_as_text([*plan.passed_over, *(error.filename for error in plan.unreadable)])
    check_kernels(options)  # a fault in what all files share is told once
    Maps(options)
    if not plan.tasks and not plan.unreadable:
        _name_passed_over(plan, console)
        hint = "" if options.recursive else "; --recursive looks into its folders too"
        raise ValueError(f"{request.inputs[0]}: the folder holds no images that can be read{hint}")
    ledger, records = Ledger(plan, options), None
    with join_team(choose_device(options.device)) as team:
        if team.rank == 0:
            _name_passed_over(plan, console)
            for error in plan.unreadable:
                console.failure(error)
        # Rank 0 decides, before any rank has written a file.
        skipped = [task for task in plan.tasks if options.skip_existing and is_finished(task, plan)]
        ledger.open(skipped, is_writer=team.rank == 0)
        finished = set(team.gather(skipped)[0])
        pending = list(enumerate(task for task in plan.tasks if task not in finished))
        shares_tiles = len(plan.tasks) == 1
        worker = Worker(plan, options, team if shares_tiles else Team(team.device), console, ledger)
        try:
            mine = [
                worker.attempt(task, "" if shares_tiles else f"[{i + 1}/{len(pending)}] ", team.rank == 0)
                for i, task in (pending if shares_tiles else pending[team.rank :: team.size])
            ]
            records = mine if shares_tiles else [record for part in team.gather(mine) for record in part]
        finally:
            ledger.close(records)
    counts = Counter(
        "unchanged" if one.get("unchanged") and "error" not in one else one["status"] for one in records
    )
    counts.update(skipped=len(finished), failed=len(plan.unreadable))
    if team.rank == 0:
        counts["failed"] += sum(not worker.finish_skipped(task) for task in skipped)
        if counts.total() > 1 or finished or plan.passed_over:
            console.result(folder_line(counts, len(plan.passed_over)))
    return not counts["failed"]


@dataclass(frozen=True)
class Worker:
    """Restores files with the other ranks of `team`, of which the first tells of them."""

    plan: Plan
    options: Options
    team: Team
    console: Console
    ledger: Ledger

    def attempt(self, task: Task, counter: str, shows_progress: bool) -> Record:
        record: Record = {}

        def note(facts: Record) -> None:
            facts["advice"] = facts.get("advice") and self.console.as_flags(facts["advice"])
            record.update(self.ledger.note(task, facts) if self.team.rank == 0 else facts)

        try:
            with ProgressBar(
                counter + task.source.name, shown=shows_progress and not self.options.quiet
            ) as bar:
                job = FileJob(task, self.plan, self.options, self.team)
                job.run(bar.update if bar.is_shown else None, lambda done: note(done.report()))
        except Exception as error:
            note({"status": "failed", "error": self.console.failure(error, task.source)})
            return record
        if self.team.rank == 0:
            is_unfinished = not record["converged"] and record["settings"]["tol"] > 0
            self.console.result(
                counter + closing_line(record, verbose=self.options.verbose),
                is_notable=record["unchanged"] or is_unfinished,
            )
        return record

    def finish_skipped(self, task: Task) -> bool:
        try:
            FileJob(task, self.plan, self.options, self.team).finish_skipped()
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
