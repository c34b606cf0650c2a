"""`qnfbs deblur` and `qnfbs denoise`: go through the files, whatever happens to one of them."""

import os
from argparse import Namespace
from collections import Counter

from ..devices import choose_device
from ..io.formats import conversion_hint, is_store
from ..team import join_team
from . import console
from .job import Job
from .ledger import Ledger
from .plan import Plan, Task, make_plan
from .report import Record, closing_line
from .shared import Shared


def run(settings: Namespace) -> bool:
    """Whether every file succeeded. Under torchrun, ranks share the files, or the tiles of a lone file."""
    plan, shared = make_plan(settings), Shared(settings)
    if not plan.tasks and not plan.unreadable:
        _name_passed_over(plan, settings)
        hint = "" if settings.recursive else "; --recursive looks into its folders too"
        raise ValueError(f"{settings.inputs[0]}: the folder holds no images that can be read{hint}")
    ledger, records = Ledger(plan, settings), None
    with join_team(choose_device(settings.device)) as team:
        if team.rank == 0:
            _name_passed_over(plan, settings)
            for error in plan.unreadable:
                console.error(console.explain(error))
        # Rank 0 decides, before any rank has written a file.
        skipped = [task for task in plan.tasks if settings.skip_existing and _is_finished(task, plan)]
        ledger.open(skipped, is_keeper=team.rank == 0)
        finished = set(team.gather(skipped)[0])
        job = Job(settings, plan, shared, team, share_tiles=team.size > 1 and len(plan.tasks) == 1)
        try:
            mine = _work(job, [task for task in plan.tasks if task not in finished], ledger)
            records = mine if job.share_tiles else [record for part in team.gather(mine) for record in part]
        finally:
            ledger.close(records)
    outcomes = Counter(record["status"] for record in records)
    outcomes.update(skipped=len(finished), failed=len(plan.unreadable))
    if team.rank == 0:
        outcomes["failed"] += sum(not _add_comparison(job, task) for task in skipped)
        if not settings.quiet and (outcomes.total() > 1 or finished or plan.passed_over):
            counts = ", ".join(f"{outcomes[kind]} {kind}" for kind in ("done", "skipped", "failed"))
            others = f"; {len(plan.passed_over)} passed over as not images" if plan.passed_over else ""
            console.say(counts + others)
    return not outcomes["failed"]


def _work(job: Job, pending: list[Task], ledger: Ledger) -> list[Record]:
    """Do this rank's share."""
    records = []
    for index, task in enumerate(pending):
        if job.share_tiles or index % job.team.size == job.team.rank:
            counter = f"[{index + 1}/{len(pending)}] " if len(job.plan.tasks) > 1 else ""
            records.append(_attempt(job, task, counter, ledger))
    return records


def _attempt(job: Job, task: Task, counter: str, ledger: Ledger) -> Record:
    settings, record = job.settings, {}

    def note(facts: Record) -> None:
        record.update(ledger.note(task, facts) if job.writes else facts)

    try:
        job.process(task, counter, on_written=lambda facts: note({"status": "done", **facts}))
    except Exception as error:
        note({"status": "failed", "error": _tell(error, task, settings)})
        return record
    if job.writes and not settings.quiet:
        console.say(counter + closing_line(record))
    elif job.writes and (record["unchanged"] or (not record["converged"] and settings.tol > 0)):
        console.warn(closing_line(record))
    return record


def _add_comparison(job: Job, task: Task) -> bool:
    """Draw the comparison that a finished file lacks. Returns whether all is well."""
    try:
        if task.comparison and not os.path.lexists(task.comparison):
            job.compare_files(task)
    except Exception as error:
        _tell(error, task, job.settings)
        return False
    return True


def _tell(error: Exception, task: Task, settings: Namespace) -> str:
    if settings.debug:
        raise error
    cause = console.explain(error)
    console.error(
        cause if cause.startswith((f"{task.source}", f"{task.output}")) else f"{task.source}: {cause}"
    )
    return cause


def _name_passed_over(plan: Plan, settings: Namespace) -> None:
    for path in plan.passed_over:
        if hint := conversion_hint(path):
            console.warn(f"{path}: passed over, as this format is not read; {hint}")
        elif not settings.quiet:
            console.say(f"{path}: passed over, as its name is not that of an image")


def _is_finished(task: Task, plan: Plan) -> bool:
    return (os.path.isfile(task.output) or is_store(task.output)) and task.output not in plan.inputs
