"""The results that a folder of runs holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from n2i.errors import InputError
from n2i.evaluation import paper
from n2i.evaluation.stored import Array, number, printable, read_arrays, read_json, read_rows, reading
from n2i.training.experiments import EXPERIMENTS, read_config

METRICS_FORMAT = 1
OUTDATED = "metrics.outdated.json"  # as training.runs.folder has it, which would import torch
SIGNS_OF_A_RUN = ("metrics.json", OUTDATED, "config.yaml", "run.json", "checkpoints")
COSTS = ("views", "steps", "parameters", "training_seconds", "seconds_per_slice", "threads")
# Other values of these show in a label, but leave the method its name.
OF_INFERENCE = re.compile(r"model\.(nonnegative|symmetries|late_relu|pad_detector)")
RETEST = "Run `n2i test` for that run again."


class StoredExample(NamedTuple):
    input: Array
    output: Array
    reference: Array


class Sweep(NamedTuple):
    """PSNR for each slice, at each value of TV's α."""

    alphas: list[float]
    psnr: list[list[float]]


@dataclass(frozen=True)
class StoredRun:
    """One result of a run. `metrics` and `slices` are empty until the run has been tested.

    Attributes:
        files: The folder of the result, unless it is the run's latest.
        is_main: Whether it stands for its run. The others are of further conditions.
        is_comparable: Whether it is of the data that the runs beside it share.
    """

    folder: Path
    name: str
    metrics: dict[str, Any]
    slices: dict[str, dict[str, float]]
    files: Path | None = None
    is_main: bool = True
    is_comparable: bool = True

    @property
    def method(self) -> str:
        """Its name among the results of a folder of runs."""
        return self.name if self.is_main else f"{self.name} ({self.metrics['result']})"

    @property
    def is_as_named(self) -> bool:
        """Whether it is the experiment that its folder is named for, trained from the start."""
        other = [key for key in self.metrics.get("departures", {}) if not OF_INFERENCE.fullmatch(key)]
        return not (other or self.metrics.get("started_from"))

    @property
    def is_ranked(self) -> bool:
        return self.is_comparable and not self.metrics["left_out"]

    @property
    def label(self) -> str:
        """For a reader, with all that sets it apart from what its name suggests."""
        if not self.metrics:
            return paper.label(self.name)
        changes = self.metrics["departures"] | self.metrics["condition"]
        shown = {
            key: value for key, value in changes.items() if not (self.is_comparable and key[:5] == "data.")
        }
        details = [
            f"{key.rpartition('.')[2]} {re.sub(r'^n2i[.][a-z]+[.]', '', str(value))}"
            for key, value in shown.items()
        ]
        if start := self.metrics["started_from"]:
            details.append(f"from {start}")
        if self.metrics["chosen_by"] not in (None, "val_loss"):
            details.append(f"picked by {self.metrics['chosen_by']}")
        if not (details or self.is_main):
            details.append(self.metrics["result"])
        return printable(", ".join([paper.label(self.name) if self.is_as_named else self.name, *details]))

    @property
    def data(self) -> tuple[str, str]:
        """Equal for runs whose scores can be compared."""
        return self.metrics["part"], self.metrics["data"]

    @property
    def outdated(self) -> str | None:
        """A sentence, if its scores were of weights that have since been trained further."""
        if self.metrics or not (self.folder / OUTDATED).is_file():
            return None
        return f"{self.name} was trained further after its test. Run `n2i test` for it again."

    def examples(self) -> dict[str, StoredExample]:
        path = (self.files or self.folder) / "examples.npz"
        if not path.is_file():
            return {}
        with reading(path, RETEST):
            arrays = read_arrays(path)
            stacks = [arrays[key].astype("float32") for key in StoredExample._fields]
            if any(stack.ndim != 3 or stack.shape != stacks[0].shape or not stack.size for stack in stacks):
                raise ValueError("its images are not stacks of one size")
            named = zip(arrays["names"], *stacks, strict=True)
            return {printable(name): StoredExample(*images) for name, *images in named}

    def curve(self) -> list[dict[str, float]]:
        path = self.folder / "logs/metrics.csv"
        keys = ("step", "train_loss", "val_loss")
        with reading(path, "Delete it to report without that loss curve."):
            return [{key: number(row.get(key)) for key in keys} for row in read_rows(path) if self.is_main]

    def sweep(self) -> Sweep | None:
        path = self.folder / "sweep.csv"
        with reading(path, RETEST):
            curves: dict[str, dict[float, float]] = {}
            for row in () if self.files else read_rows(path):  # it is the latest test's
                if "alpha" in row:
                    curves.setdefault(row["slice"], {})[float(row["alpha"])] = number(row["psnr"])
            alphas = sorted({alpha for curve in curves.values() for alpha in curve})
            psnr = [[curve[alpha] for alpha in alphas] for curve in curves.values()]
            return Sweep(alphas, psnr) if curves else None


def read_run(folder: Path, name: str, files: Path | None = None) -> StoredRun:
    """Its latest result, or the one in `files`."""
    path, table = (files or folder) / "metrics.json", (files or folder) / "slices.csv"
    if not path.is_file():
        return StoredRun(folder, printable(name), {}, {})
    with reading(path, RETEST):
        metrics = _checked({"result": (files or Path("latest")).name} | read_json(path, METRICS_FORMAT), name)
    with reading(table, RETEST):
        slices = {
            row["slice"]: {key: number(row[key]) for key in ("psnr", "ssim")} for row in read_rows(table)
        }
    return StoredRun(folder, printable(name), metrics, slices, files)


def main_runs(runs: Path) -> list[StoredRun]:
    """Each result of the runs directly in that folder, or of the one that it is.

    Every tested run must have one on the same data. Results on other data come last.
    """
    if not runs.is_dir():
        raise InputError(f"{runs}: there is no such folder. Name the folder that holds the runs.")
    found = [_results(folder, folder.name) for folder in runs.iterdir() if is_run(folder)]
    if is_run(runs) and (not found or (runs / "metrics.json").is_file()):
        found.append(_results(runs, runs.resolve().name))
    found.sort(key=lambda results: paper.position(results[0].name))
    shared, rows = _shared_data(runs, [results for results in found if results[0].metrics]), []
    for results in found:
        main = next((each for each in results if each.metrics and each.data == shared), results[0])
        rows += [
            replace(each, is_main=each is main, is_comparable=not each.metrics or each.data == shared)
            for each in results
        ]
    return sorted(rows, key=lambda row: not row.is_comparable)


def _results(folder: Path, name: str) -> list[StoredRun]:
    """Those nearest to the run's own settings come first."""
    latest = read_run(folder, name)
    kept = [path.parent for path in sorted(folder.glob("results/*/metrics.json"))]
    others = [read_run(folder, name, files) for files in kept if files.name != latest.metrics.get("result")]
    tested = [result for result in (latest, *others) if result.metrics]
    return sorted(
        tested, key=lambda result: (len(result.metrics["condition"]), result.metrics["result"])
    ) or [latest]


def is_run(folder: Path) -> bool:
    try:
        return any((folder / sign).exists() for sign in SIGNS_OF_A_RUN)
    except PermissionError:  # such as lost+found
        return False


def _checked(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """Steps and seconds include those of the weights that the run started from."""
    truth, setting, start = (
        stored.get("uses_ground_truth"),
        stored.get("setting"),
        dict(stored.get("started_from") or {}),
    )
    costs = {key: stored.get(key) for key in COSTS}
    if start:
        costs |= {
            "steps": costs["steps"] + start["steps"],
            "training_seconds": costs["training_seconds"] + start["seconds"],
        }
    for key, cost in costs.items():
        if cost is not None and not 0 <= cost < float("inf"):
            raise ValueError(f"{key} is {cost}")
    return costs | {
        "psnr": number(stored["psnr"]),
        "ssim": number(stored["ssim"]),
        "slices": int(stored["slices"]),
        "part": printable(stored.get("part", "test")),
        "data": printable(stored["data"]),
        "uses_ground_truth": printable(truth) if truth else None,
        "reference": printable(stored["reference"]) if stored.get("reference") else None,
        "note": printable(stored["note"]) if stored.get("note") else None,
        "setting": dict(setting or {}),
        "result": printable(stored["result"]),
        "condition": dict(stored.get("condition") or {}),
        "departures": dict(stored["departures"])
        if "departures" in stored
        else _former_departures(stored, name),
        "left_out": list(map(printable, stored.get("left_out") or [])),
        "started_from": printable(start["name"]) if start else None,
        "chosen_by": stored.get("chosen_by"),
    }


def _former_departures(stored: dict[str, Any], name: str) -> dict[str, str]:
    """Earlier releases recorded only the names of the classes."""
    path = EXPERIMENTS / f"{name}.yaml"
    model = read_config(path)["model"] if name in paper.LABELS and path.is_file() else {}
    return {
        f"model.{role}": stored[role]
        for role in ("network", "objective")
        if model
        and stored.get(role)
        and not re.search(rf"\.{re.escape(stored[role])}\b", str(model.get(role)))
    }


def _shared_data(folder: Path, runs: Sequence[Sequence[StoredRun]]) -> tuple[str, str] | None:
    """Of the data that every run has a result on, those nearest to the runs' own settings."""
    groups: dict[tuple[str, str], dict[str, StoredRun]] = {}
    for result in (result for results in runs for result in results):
        groups.setdefault(result.data, {}).setdefault(str(result.folder), result)
    shared = [data for data, group in groups.items() if len(group) == len(runs)]
    if groups and not shared:
        lines = "".join(
            f"  {', '.join(run.name for run in group)}: {describe_data(group[0])}\n"
            for group in (list(by_folder.values()) for by_folder in groups.values())
        )
        raise InputError(
            f"{folder}: these runs were tested on different data, so their scores cannot be ranked.\n{lines}"
            "Test them again with the same --data options, or keep each group in a folder of its own."
        )
    return min(
        shared,
        key=lambda data: sum(len(run.metrics["condition"]) for run in groups[data].values()),
        default=None,
    )


def describe_data(run: StoredRun) -> str:
    count, views = run.metrics["slices"] + len(run.metrics["left_out"]), run.metrics["views"]
    slices = f"{count} {run.metrics['part']} slice{'s' * (count != 1)}"
    slices += f" against {run.metrics['reference']}" if run.metrics["reference"] else ""
    return f"{slices}{f', {views} views' if views else ''}, data fingerprint {run.metrics['data']}"
