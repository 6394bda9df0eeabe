"""A sweep: a run for each combination of some values, and each seed. The paper's studies are sweeps too."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from n2i.errors import InputError, check_format
from n2i.evaluation.sweeps import FORMAT, variant_label
from n2i.files import write_text


class Job(NamedTuple):
    """One run. It trains if it has steps or a time limit, and is then tested."""

    folder: str
    config: str | None
    flags: tuple[str, ...] = ()
    steps: int | None = 0  # None leaves them to the config and the flags
    seconds: int = 0
    after: str | None = None  # a job whose results it uses

    @property
    def trains(self) -> bool:
        return self.steps != 0 or bool(self.seconds)


class SweepRow(NamedTuple):
    """Rows with one label are the seeds of one variant."""

    label: str
    values: dict[str, str]
    seed: int
    job: Job


class SweepPlan(NamedTuple):
    name: str
    title: str
    note: str
    rows: list[SweepRow]
    curves: bool = False  # whether the report shows the losses
    plots: Sequence[str] = ()  # the keys that it plots the score against

    def stored(self) -> dict[str, Any]:
        rows = [
            {"label": row.label, "values": row.values, "seed": row.seed, "run": row.job.folder}
            for row in self.rows
        ]
        return self._asdict() | {"rows": rows}


def grid(
    axes: Mapping[str, Iterable[str]], make: Callable[..., Job], seeds: Sequence[int] = (0,)
) -> list[SweepRow]:
    """`make` takes a value of each axis. A job that does not train is the same for every seed."""
    rows = []
    for combination in product(*axes.values()):
        values, job = dict(zip(axes, combination, strict=True)), make(*combination)
        rows += [SweepRow(variant_label(values), values, seed, seeded(job, seed)) for seed in seeds]
    return rows


def seeded(job: Job, seed: int) -> Job:
    if not (seed and job.trains):
        return job
    return job._replace(folder=f"{job.folder}_seed{seed}", flags=(*job.flags, f"--seed_everything={seed}"))


def distinct_jobs(jobs: Iterable[Job]) -> list[Job]:
    """The first for each folder."""
    found: dict[str, Job] = {}
    for job in jobs:
        found.setdefault(job.folder, job)
    return list(found.values())


def read_plan(runs: Path, budget: str | None) -> dict[str, Any]:
    """What an earlier start stored, if it was for that budget of the paper's study. None is `n2i sweep`."""
    path = runs / "studies.json"
    if not path.exists():
        return {}
    try:
        plan = dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: it is damaged. Delete it; it is written anew.") from error
    check_format(path, plan.get("format"), FORMAT)
    if (found := plan.get("budget")) != budget:
        there, here = (f"the budget '{name}'" if name else "a sweep" for name in (found, budget))
        raise InputError(f"{runs} holds runs of {there}. Name another folder for {here}.")
    return plan


def write_plan(runs: Path, budget: str | None, studies: Sequence[Mapping[str, Any]], **more: Any) -> None:
    plan = {"format": FORMAT, "budget": budget, "studies": studies, **more}
    write_text(runs / "studies.json", json.dumps(plan, indent=2))
