"""The paper's whole study, and one report."""

import json
import os
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

from n2i.errors import InputError, check_format, did_you_mean
from n2i.files import write_text
from n2i.passes.progress import Progress
from n2i.studies.plan import BUDGETS, Job, PlannedStudy, StudyBudget, main_jobs, studies
from n2i.studies.workers import Runner, is_done, run_jobs

FORMAT = 1  # of studies.json


def run_study(
    runner: Runner,
    budget: str = "cpu",
    *,
    walnuts: str | None = None,
    runs: Path | None = None,
    scan: Path | None = None,
    jobs: int | None = None,
    only: Sequence[str] | None = None,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> Path | None:
    """Do the runs that are not yet done. Returns the report's page, unless `only` or `dry_run` is given.

    Args:
        runner: Runs the commands `fit`, `test` and `download`.
        budget: "smoke", "cpu", "table" or "paper".
        walnuts: A walnut folder, or any other source of data. None downloads them.
        runs: The folder of the runs. None is runs/BUDGET.
        scan: A measured scan to try the networks on. None is a walnut's own.
        jobs: Runs at a time. None is one for each GPU, or else each core.
        only: Patterns that name the runs to do.
        dry_run: Say what would run, and stop.
        progress: Is told the plan, and each run's scores.
    """
    import torch  # not at the top, so that `--help` need not wait for it

    from n2i.studies import closing

    if budget not in BUDGETS:
        raise InputError(f"There is no budget '{budget}'. {did_you_mean(budget, BUDGETS)}")
    limits, runs, progress = BUDGETS[budget], Path(runs or f"runs/{budget}"), progress or Progress()
    planned = studies(limits)
    chosen = _jobs(limits, planned, only)
    todo = [job for job in chosen if not is_done(runs, job)]
    gpus, cores = torch.cuda.device_count(), torch.get_num_threads()
    workers = max(1, jobs or gpus or cores)
    _check_folder(runs, budget)
    _announce(chosen, todo, limits, workers, progress)
    if dry_run:
        return None
    source = walnuts or closing.fetch_walnuts(runner, limits.every, budget == "paper" and not scan)
    measured = closing.open_scan(scan, source, budget == "smoke", progress)
    _write_plan(runs, budget, planned)
    os.environ.setdefault("WANDB_RUN_GROUP", f"reproduce-{runs.resolve().name}")
    flags = [f"--data.source={source}", *limits.flags]
    for job, metrics in run_jobs(runner, runs, todo, flags, workers, max(1, cores // workers), gpus):
        progress.say(f"{job.folder:<40} {metrics['psnr']:6.2f} dB  {metrics['ssim']:.3f}")
    return None if only else closing.close(runs, measured, progress)


def _jobs(budget: StudyBudget, planned: list[PlannedStudy], only: Sequence[str] | None) -> list[Job]:
    """Each run once, the longest first, so that the workers end together."""
    jobs: dict[str, Job] = {}
    for job in [*main_jobs(budget), *(job for study in planned for job in study.rows.values())]:
        jobs.setdefault(job.folder, job)
    chosen = [
        job for job in jobs.values() if not only or any(fnmatch(job.folder, pattern) for pattern in only)
    ]
    if not chosen:
        raise InputError(f"--only {' '.join(only or [])} matches no run. --dry_run lists them.")
    chosen += [jobs[name] for name in {job.after for job in chosen} if name and jobs[name] not in chosen]
    return sorted(chosen, key=lambda job: -job.core_seconds(budget))


def _announce(
    jobs: list[Job], todo: list[Job], budget: StudyBudget, workers: int, progress: Progress
) -> None:
    for job in sorted(todo, key=lambda job: ("/" in job.folder, job.folder)):
        length = f"{job.steps:,} steps" if job.steps else f"{job.seconds} s" if job.seconds else "test only"
        progress.say(f"  {job.folder:<40} {length}")
    minutes = sum(job.core_seconds(budget) for job in todo) / workers / 60
    estimate = f"{minutes / 60:.0f} hours" if minutes > 150 else f"{minutes + 1:.0f} minutes"
    progress.say(
        f"{len(todo)} runs to do and {len(jobs) - len(todo)} done. {workers} at a time, "
        f"on one CPU core each, they would take about {estimate}."
    )


def _check_folder(runs: Path, budget: str) -> None:
    path = runs / "studies.json"
    if not path.exists():
        return
    try:
        plan = dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: it is damaged. Delete it; it is written anew.") from error
    check_format(path, plan.get("format"), FORMAT)
    if plan.get("budget") != budget:
        raise InputError(
            f"{runs} holds runs of the budget '{plan.get('budget')}'. Name another folder for '{budget}'."
        )


def _write_plan(runs: Path, budget: str, planned: list[PlannedStudy]) -> None:
    described = [
        vars(study) | {"rows": [{"label": label, "run": job.folder} for label, job in study.rows.items()]}
        for study in planned
    ]
    write_text(
        runs / "studies.json",
        json.dumps({"format": FORMAT, "budget": budget, "studies": described}, indent=2),
    )
