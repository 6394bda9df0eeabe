"""The results of sweeps: each variant's seeds, and its paired comparison with a baseline."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from n2i.evaluation.results import StoredRun, read_run
from n2i.evaluation.scores import SCORES, half_interval, summary
from n2i.evaluation.stored import printable, read_json, reading

FORMAT = 1  # of studies.json
FAILURE = "failure.txt"  # in a run's folder, until it is tried again


class Variant(NamedTuple):
    """One combination of values, and its run for each seed. A baseline has the same run for all."""

    label: str
    values: dict[str, str]
    runs: list[tuple[int, StoredRun]]

    @property
    def tested(self) -> list[StoredRun]:
        return list({run.folder: run for _, run in self.runs if run.metrics}.values())


class Study(NamedTuple):
    name: str
    title: str
    note: str
    curves: bool
    plots: list[str]
    variants: list[Variant]
    is_users: bool  # made by `n2i sweep`, and no part of the paper's study

    @property
    def has_seeds(self) -> bool:
        return any(len({run.folder for _, run in variant.runs}) > 1 for variant in self.variants)

    def baseline(self, variant: Variant) -> Variant | None:
        """The first variant that was scored on the same data, which may be that one itself."""
        data = [run.data for run in variant.tested[:1]]
        return next((other for other in self.variants if other.tested and other.tested[0].data in data), None)


def variant_label(values: Mapping[str, str]) -> str:
    """A name stands for itself. A number or a switch needs its key."""
    words = []
    for key, value in values.items():
        is_name = re.search(r"[^\W\d]{2}", value) and value.lower() not in ("true", "false", "null", "none")
        words.append(short_value(value) if is_name else f"{key.rpartition('.')[2]} {value}")
    return ", ".join(words)


def short_value(value: str) -> str:
    return re.sub(r"^n2i\.\w+\.", "", value)


def read_studies(runs: Path) -> list[Study]:
    path = runs / "studies.json"
    if not path.is_file():
        return []
    with reading(path, "Run the study again, or delete the file."):
        plan = read_json(path, FORMAT)
        return [_study(dict(entry), runs, "recipes" in plan) for entry in plan["studies"]]


def _study(entry: dict[str, Any], runs: Path, is_users: bool) -> Study:
    variants: dict[object, Variant] = {}
    for number, row in enumerate(map(dict, entry["rows"])):
        values = {printable(key): printable(value) for key, value in dict(row.get("values", {})).items()}
        same = (row["label"], *values.items()) if "seed" in row else number
        variant = variants.setdefault(same, Variant(printable(row["label"]), values, []))
        variant.runs.append((int(row.get("seed", 0)), _own_result(runs / row["run"], row["run"])))
    name, title, note = (printable(entry.get(key) or "") for key in ("name", "title", "note"))
    plots = [printable(key) for key in entry.get("plots", [])]
    return Study(name, title or name, note, bool(entry.get("curves")), plots, [*variants.values()], is_users)


def _own_result(folder: Path, name: str) -> StoredRun:
    """The one that the sweep asked for, though the run has since been tested under other conditions."""
    latest, own = read_run(folder, name), folder / "results/default"
    is_other = latest.metrics and latest.metrics["result"] != own.name and (own / "metrics.json").is_file()
    return read_run(folder, name, own) if is_other else latest


def over_seeds(variant: Variant, base: Variant | None) -> dict[str, Any]:
    """Means and standard errors, and the PSNR against the run of `base` that has the same seed."""
    theirs = {seed: run for seed, run in base.runs if run.metrics} if base and base is not variant else {}
    gaps = {
        (run.folder, theirs[seed].folder): run.metrics["psnr"] - theirs[seed].metrics["psnr"]
        for seed, run in variant.runs
        if run.metrics and seed in theirs
    }
    samples = {key: [run.metrics[key] for run in variant.tested] for key in SCORES}
    record: dict[str, Any] = {"seeds": len(variant.tested)}
    for key, values in (samples | {"psnr_difference": [*gaps.values()]}).items():
        record |= {key: sum(values) / len(values) if values else None, f"{key}_se": standard_error(values)}
    error = record["psnr_difference_se"]
    p = float(2 * stdtr(len(gaps) - 1, -abs(record["psnr_difference"]) / error)) if error else None
    return record | {"psnr_difference_ci95": half_interval([*gaps.values()]), "p": p}


def standard_error(values: Sequence[float]) -> float | None:
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    return float(np.std(values, ddof=1) / math.sqrt(len(values)))


def state(run: StoredRun) -> str:
    if run.metrics:
        return "done"
    if (run.folder / FAILURE).exists():
        return "failed"
    return "trained since its test" if run.outdated else "not tested" if run.folder.is_dir() else "not run"


def run_records(study: Study) -> list[dict[str, Any]]:
    """A row for each variant and seed, with a column for each key that varies."""
    keys = dict.fromkeys(key for variant in study.variants for key in variant.values)
    records = []
    for variant in study.variants:
        base = study.baseline(variant)
        theirs = {seed: run for seed, run in base.runs if run.metrics} if base else {}
        for seed, run in variant.runs:
            first = {"method": variant.label, "psnr": None, "ssim": None, "seed": seed} | keys
            scores = summary(run, theirs.get(seed)) if run.metrics else {}
            records.append(first | {"run": run.name, "state": state(run)} | scores | variant.values)
    return records
