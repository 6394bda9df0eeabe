"""`n2i sweep`: fitting and testing each combination of some settings, with several seeds."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from n2i.errors import InputError
from n2i.evaluation.sweeps import variant_label
from n2i.fingerprints import digest
from n2i.passes.progress import Progress
from n2i.studies.grid import Job, SweepPlan, SweepRow, distinct_jobs, grid, read_plan, write_plan
from n2i.studies.workers import Runner, Workers, is_done, raise_failures, run_jobs
from n2i.training.experiments import find_config, read_config
from n2i.training.runs.tracking import SEED_SUFFIX

MAX_RUNS = 10_000
NAME_LETTERS = 80  # of a run's folder
REFUSED = {
    "trainer.default_root_dir": "Each run has a folder of its own in --out",
    "overwrite": "A sweep never deletes a run. Delete those to redo, or name another --out",
}
OF_BASELINES = re.compile(r"model\.(baseline|sweep|pick)\b")
OF_NETWORKS = re.compile(r"model\.(?!backend|baseline|sweep|pick)|weights|ckpt_path|optimizer|lr_scheduler")
HARMLESS = re.compile(
    r"threads|trust|data\.(cache|num_workers|start_method)|trainer\.(logger|accel|enable_prog)"
)
Settings = dict[str, str | None]  # a flag's name and its value, if it takes one


def run_sweep(
    runner: Runner,
    out: Path,
    *,
    configs: Sequence[str] = (),
    settings: Mapping[str, str | None] | None = None,
    vary: Mapping[str, Sequence[str]] | None = None,
    seeds: int = 1,
    jobs: int | None = None,
    in_process: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> Path | None:
    """Do the runs that are not yet done, and return the report's page. Those that failed raise afterwards.

    Args:
        runner: Runs the commands `fit` and `test`.
        out: Gets a folder for each run in runs/, and the report.
        configs: Experiments, of which each wins over those before it.
        settings: The flags of `n2i fit` that all runs share, without their dashes.
        vary: The values of some such flags, or of `config`. The first of each make the baseline.
        seeds: How many, counted from `seed_everything`.
        jobs: Runs at a time. None or 0 is one for each GPU, or else each core.
        in_process: Do the runs in turn in this process, as a debugger needs.
        dry_run: Say what would run, and stop.
        progress: Is told the plan, and each run's scores.
    """
    from n2i.report.study_page import write_report

    progress, shared = progress or Progress(), dict(settings or {})
    axes = {key: list(dict.fromkeys(values)) for key, values in (vary or {}).items()}
    if trial := os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID"):
        axes, in_process = _agents_choice(shared, is_single=not axes and seeds == 1), True
    rows = _rows(configs, shared, axes, seeds)
    if trial:
        rows = [row._replace(job=row.job._replace(folder=f"runs/{trial}")) for row in rows]
    planned = distinct_jobs(row.job for row in rows)
    todo = [job for job in planned if not is_done(out, job)]
    _checked_recipes(out, planned)
    progress.say(f"{len(todo)} runs to do and {len(planned) - len(todo)} done.")
    if dry_run:
        for job in todo:
            progress.say(f"  {job.folder:<40} {' '.join(job.flags)}")
        return None
    out.mkdir(parents=True, exist_ok=True)
    with FileLock(out / ".sweep.lock"):  # the tasks of an array, and W&B's agents, share the folder
        plan = SweepPlan("sweep", "Sweep", "", rows, curves=True, plots=list(axes)).stored()
        earlier = [row for study in read_plan(out, None).get("studies", []) for row in study["rows"]]
        plan["rows"][:0] = [row for row in earlier if trial and row["run"] != f"runs/{trial}"]
        write_plan(out, None, [plan], recipes=_checked_recipes(out, planned))
    workers = Workers.available(jobs, in_process, use_gpus=shared.get("trainer.accelerator") != "cpu")
    failed = run_jobs(runner, out, planned, [], workers, progress)
    with FileLock(out / ".sweep.lock"):
        page = write_report(out)
    raise_failures(out, failed, page)
    return page


def _rows(configs: Sequence[str], shared: Settings, axes: dict[str, list[str]], seeds: int) -> list[SweepRow]:
    _check_keys(shared, axes)
    numbers = _seeds(configs, shared.pop("seed_everything", None), axes.pop("seed_everything", None), seeds)
    if not 1 <= (count := math.prod(map(len, [numbers, *axes.values()]))) <= MAX_RUNS:
        raise InputError(f"That makes {count:,} runs. Give values and --seeds for 1 to {MAX_RUNS:,}.")

    def make(*combination: str) -> Job:
        return _job(configs, shared, dict(zip(axes, combination, strict=True)))

    rows: dict[tuple[str, int], SweepRow] = {}
    for row in grid(axes, make, numbers):  # a baseline has one row for all that varies of a network
        values = _among(row.values, row.job.flags)
        rows[row.job.folder, row.seed] = row._replace(
            values=values, label=variant_label(values) or _name(row.job.config)
        )
    if idle := [key for key in axes if not any(key in row.values for row in rows.values())]:
        raise InputError(f"--vary {idle[0]}: it changes none of these runs. Check the key, and the --config.")
    return list(rows.values())


def _job(configs: Sequence[str], shared: Settings, values: dict[str, str]) -> Job:
    settings = shared | values
    configs = [*configs, *filter(None, [settings.pop("config", None)])]
    if not (configs or any(key.startswith(("ckpt_path", "weights", "model")) for key in settings)):
        raise InputError("Name an experiment, such as `n2i sweep --config lpd_min`, or --vary config=A,B.")
    models = [read_config(find_config(name)).get("model", {}) for name in configs]
    keys = [f"model.{key}" for model in models for key in model] or settings
    is_baseline = any(map(OF_BASELINES.match, keys))
    trains = not is_baseline and "ckpt_path" not in settings
    ignored = (
        OF_NETWORKS if is_baseline else OF_BASELINES
    )  # if the experiments vary, and may be of both kinds
    flags = [f"--config={name}" for name in configs[1:]] + ["--seed_everything=0"] * trains
    for key in sorted(settings, key=lambda key: key.count(".")):  # a class comes before its arguments
        if not ("config" in values and ignored.match(key)):
            flags.append(f"--{key}" if settings[key] is None else f"--{key}={settings[key]}")
    name = _folder_name(_among(values, flags)) or _name(configs[0] if configs else None)
    return Job(f"runs/{name}", configs[0] if configs else None, tuple(flags), None if trains else 0)


def _among(values: dict[str, str], flags: Sequence[str]) -> dict[str, str]:
    return {key: value for key, value in values.items() if key == "config" or f"--{key}={value}" in flags}


def _name(config: str | None) -> str:
    return Path(config or "run").stem


def _folder_name(values: Mapping[str, str]) -> str:
    """Readable, and different for different values."""
    text = ",".join(f"{key.rpartition('.')[2]}={value}" for key, value in values.items())
    plain = re.sub(r"[^\w.,=+-]", "_", text, flags=re.ASCII)[:NAME_LETTERS]
    return plain if plain == text and not SEED_SUFFIX.search(text) else f"{plain}-{digest(text)[:6]}"


def _check_keys(shared: Settings, axes: Mapping[str, Sequence[str]]) -> None:
    for key in axes.keys() & shared.keys():
        raise InputError(f"--{key} is given, and varied too. Leave out one of the two.")
    for key in REFUSED.keys() & {*axes, *shared}:
        raise InputError(f"--{key} does not go with a sweep. {REFUSED[key]}.")
    if "trainer.devices" in axes or shared.pop("trainer.devices", "1") != "1":
        raise InputError("A sweep gives each run one device. Use --jobs in place of --trainer.devices.")
    if shared.get("ckpt_path") == "last":  # every run resumes anyway
        del shared["ckpt_path"]


def _seeds(configs: Sequence[str], first: Any, listed: Sequence[str] | None, count: int) -> Sequence[int]:
    stored = [read_config(find_config(name)).get("seed_everything") for name in reversed(configs)]
    given: Sequence[Any] = listed or [next(seed for seed in (first, *stored, 0) if seed is not None)]
    if not all(str(seed).isdecimal() for seed in given) or (listed and count != 1):
        raise InputError("Give --seeds N, or else whole numbers from 0 in --vary seed_everything=A,B.")
    return list(map(int, listed)) if listed else range(int(given[0]), int(given[0]) + count)


def _checked_recipes(out: Path, jobs: Sequence[Job]) -> dict[str, str]:
    """A digest of what each run was started with, so that one with other settings cannot pass for it."""
    recipes = dict(read_plan(out, None).get("recipes", {}))
    for job in jobs:
        names = [job.config, *(flag[9:] for flag in job.flags if flag.startswith("--config="))]
        flags = sorted(flag for flag in job.flags if not HARMLESS.match(flag[2:]))
        recipe = digest([[repr(read_config(find_config(name))) for name in names if name], flags])
        is_started = is_done(out, job) or (out / job.folder / "checkpoints/last.ckpt").exists()
        if is_started and recipes.get(job.folder, recipe) != recipe:
            raise InputError(
                f"{out / job.folder} was started with other flags, or another config. Give those again, "
                "name another --out, or delete that run."
            )
        recipes[job.folder] = recipe
    return recipes


def _agents_choice(shared: Settings, is_single: bool) -> dict[str, list[str]]:
    """Take from the flags those that `wandb agent` has chosen, as it lists them in a file."""
    if not is_single:
        raise InputError(
            "Under `wandb agent`, W&B picks the values. Move --vary and --seeds to its parameters."
        )
    path = os.environ.get("WANDB_SWEEP_PARAM_PATH")
    chosen = yaml.safe_load(Path(path).read_bytes()) if path else {}
    return {key: [str(shared.pop(key))] for key in list(shared) if key in chosen}
