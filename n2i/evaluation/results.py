"""The results that a folder of runs holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from n2i.errors import InputError
from n2i.evaluation import paper
from n2i.evaluation.stored import Array, number, printable, read_arrays, read_json, read_rows, reading

METRICS_FORMAT = 1
OUTDATED = "metrics.outdated.json"  # as training.runs.folder has it, which would import torch
SIGNS_OF_A_RUN = ("metrics.json", OUTDATED, "config.yaml", "run.json", "checkpoints")
COSTS = ("views", "steps", "parameters", "training_seconds", "seconds_per_slice", "threads")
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
    """`metrics` and `slices` are empty until the run has been tested."""

    folder: Path
    name: str
    metrics: dict[str, Any]
    slices: dict[str, dict[str, float]]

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
        path = self.folder / "examples.npz"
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
            return [{key: number(row.get(key)) for key in keys} for row in read_rows(path)]

    def sweep(self) -> Sweep | None:
        path = self.folder / "sweep.csv"
        with reading(path, RETEST):
            curves: dict[str, dict[float, float]] = {}
            for row in read_rows(path):
                if "alpha" in row:
                    curves.setdefault(row["slice"], {})[float(row["alpha"])] = number(row["psnr"])
            alphas = sorted({alpha for curve in curves.values() for alpha in curve})
            psnr = [[curve[alpha] for alpha in alphas] for curve in curves.values()]
            return Sweep(alphas, psnr) if curves else None


def read_run(folder: Path, name: str) -> StoredRun:
    path, table = folder / "metrics.json", folder / "slices.csv"
    if not path.is_file():
        return StoredRun(folder, printable(name), {}, {})
    with reading(path, RETEST):
        metrics = _checked(read_json(path, METRICS_FORMAT))
    with reading(table, RETEST):
        slices = {
            row["slice"]: {key: number(row[key]) for key in ("psnr", "ssim")} for row in read_rows(table)
        }
    return StoredRun(folder, printable(name), metrics, slices)


def main_runs(runs: Path) -> list[StoredRun]:
    """The runs directly in that folder, or the one that it is. Those tested must share their data."""
    if not runs.is_dir():
        raise InputError(f"{runs}: there is no such folder. Name the folder that holds the runs.")
    found = [read_run(folder, folder.name) for folder in runs.iterdir() if is_run(folder)]
    if is_run(runs) and (not found or (runs / "metrics.json").is_file()):
        found.append(read_run(runs, runs.resolve().name))
    found.sort(key=lambda run: paper.position(run.name))
    _refuse_mixed_data(runs, [run for run in found if run.metrics])
    return found


def is_run(folder: Path) -> bool:
    try:
        return any((folder / sign).exists() for sign in SIGNS_OF_A_RUN)
    except PermissionError:  # such as lost+found
        return False


def _checked(stored: dict[str, Any]) -> dict[str, Any]:
    truth, setting = stored.get("uses_ground_truth"), stored.get("setting")
    costs = {key: stored.get(key) for key in COSTS}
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
        "note": printable(stored["note"]) if stored.get("note") else None,
        "setting": dict(setting or {}),
    }


def _refuse_mixed_data(folder: Path, runs: Sequence[StoredRun]) -> None:
    groups: dict[tuple[str, str], list[StoredRun]] = {}
    for run in runs:
        groups.setdefault(run.data, []).append(run)
    if len(groups) > 1:
        lines = "".join(
            f"  {', '.join(run.name for run in group)}: {describe_data(group[0])}\n"
            for group in groups.values()
        )
        raise InputError(
            f"{folder}: these runs were tested on different data, so their scores cannot be ranked.\n{lines}"
            "Test them again with the same --data options, or keep each group in a folder of its own."
        )


def describe_data(run: StoredRun) -> str:
    count, views = run.metrics["slices"], run.metrics["views"]
    slices = f"{count} {run.metrics['part']} slice{'s' * (count != 1)}"
    return f"{slices}{f', {views} views' if views else ''}, data fingerprint {run.metrics['data']}"
