"""The paper's whole study, and one report."""

from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

from filelock import FileLock

from n2i.errors import InputError, did_you_mean
from n2i.passes.progress import Progress
from n2i.studies.budgets import BUDGETS, StudyBudget, core_seconds
from n2i.studies.grid import Job, SweepPlan, distinct_jobs, read_plan, write_plan
from n2i.studies.plan import main_jobs, studies
from n2i.studies.workers import Runner, Workers, is_done, raise_failures, run_jobs


def run_study(
    runner: Runner,
    budget: str = "cpu",
    *,
    walnuts: str | None = None,
    runs: Path | None = None,
    scan: Path | None = None,
    jobs: int | None = None,
    in_process: bool = False,
    only: Sequence[str] | None = None,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> Path | None:
    """Do the runs that are not yet done. Returns the report's page, once the whole study is done.

    Args:
        runner: Runs the commands `fit`, `test` and `download`.
        budget: "smoke", "cpu", "table" or "paper".
        walnuts: A walnut folder, or any other source of data. None downloads them.
        runs: The folder of the runs. None is runs/BUDGET.
        scan: A measured scan to try the networks on. None is a walnut's own.
        jobs: Runs at a time. None or 0 is one for each GPU, or else each core.
        in_process: Do the runs in turn in this process, as a debugger needs.
        only: Patterns that name the runs to do.
        dry_run: Say what would run, and stop.
        progress: Is told the plan, and each run's scores.
    """
    from n2i.studies import closing  # not at the top, so that `--help` need not wait for torch

    if budget not in BUDGETS:
        raise InputError(f"There is no budget '{budget}'. {did_you_mean(budget, BUDGETS)}")
    limits, runs, progress = BUDGETS[budget], Path(runs or f"runs/{budget}"), progress or Progress()
    planned = studies(limits)
    chosen = _jobs(limits, planned, only)
    todo = [job for job in chosen if not is_done(runs, job)]
    workers = Workers.available(jobs, in_process)
    read_plan(runs, budget)
    _announce(chosen, todo, limits, max(1, workers.processes), progress)
    if dry_run:
        return None
    source = walnuts or closing.fetch_walnuts(runner, limits.every, budget == "paper" and not scan)
    measured = closing.open_scan(scan, source, budget == "smoke", progress)
    write_plan(runs, budget, [study.stored() for study in planned])
    failed = run_jobs(runner, runs, chosen, [f"--data.source={source}", *limits.flags], workers, progress)
    raise_failures(runs, failed)
    if only or not all(is_done(runs, job) for job in chosen):  # in a SLURM array, the last task goes on
        return None
    with FileLock(runs / ".sweep.lock"):
        return closing.close(runs, measured, progress)


def _jobs(budget: StudyBudget, planned: list[SweepPlan], only: Sequence[str] | None) -> list[Job]:
    """Each run once, the longest first, so that the workers end together."""
    rows = [row.job for study in planned for row in study.rows]
    jobs = {job.folder: job for job in distinct_jobs([*main_jobs(budget), *rows])}
    chosen = [
        job for job in jobs.values() if not only or any(fnmatch(job.folder, pattern) for pattern in only)
    ]
    if not chosen:
        raise InputError(f"--only {' '.join(only or [])} matches no run. --dry_run lists them.")
    needed = {job.after for job in chosen}
    chosen += [jobs[name] for name in jobs if jobs[name] not in chosen and name in needed]
    return sorted(chosen, key=lambda job: -core_seconds(job, budget))


def _announce(
    jobs: list[Job], todo: list[Job], budget: StudyBudget, workers: int, progress: Progress
) -> None:
    for job in sorted(todo, key=lambda job: ("/" in job.folder, job.folder)):
        length = f"{job.steps:,} steps" if job.steps else f"{job.seconds} s" if job.seconds else "test only"
        progress.say(f"  {job.folder:<40} {length}")
    minutes = sum(core_seconds(job, budget) for job in todo) / workers / 60
    estimate = f"{minutes / 60:.0f} hours" if minutes > 150 else f"{minutes + 1:.0f} minutes"
    progress.say(
        f"{len(todo)} runs to do and {len(jobs) - len(todo)} done. {workers} at a time, "
        f"on one CPU core each, they would take about {estimate}."
    )
