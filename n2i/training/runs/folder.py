"""A run's folder, and its record of what made it."""

import json
import platform
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

from n2i.errors import check_format
from n2i.files import write_text

FORMAT = 1  # of run.json
PACKAGES = ("n2i", "torch", "lightning", "torchmetrics", "numba", "numpy", "h5py", "astra-toolbox", "odl")
SCORES = "metrics.json"
OUTDATED = "metrics.outdated.json"  # the scores of weights that have since been trained further
OUTPUTS = (
    SCORES,  # it vouches for the rest, so it goes first
    OUTDATED,
    "checkpoints",
    "logs",
    "predictions",
    "config.yaml",
    "run.json",
    "slices.csv",
    "examples.npz",
    "picture.png",
    "sweep.csv",
)


@dataclass(frozen=True)
class Run:
    folder: Path

    def checkpoint(self, name: str) -> Path:
        return self.folder / "checkpoints" / f"{name}.ckpt"

    @property
    def used(self) -> bool:
        return any(
            path.exists() for path in (self.checkpoint("last"), self.checkpoint("best"), self.folder / SCORES)
        )

    def clear(self) -> None:
        """Remove what n2i wrote, and nothing else."""
        remove(self.folder, OUTPUTS)

    def outdate_scores(self) -> None:
        with suppress(FileNotFoundError):
            (self.folder / SCORES).replace(self.folder / OUTDATED)

    def record(self) -> dict[str, Any]:
        """run.json: the W&B id, and what each command ran with. A new run gets a new id."""
        path = self.folder / "run.json"
        try:
            record = dict(json.loads(path.read_text(encoding="utf-8")))
        except (FileNotFoundError, ValueError, TypeError):
            return {"format": FORMAT, "id": uuid.uuid4().hex[:12]}
        check_format(path, record.get("format"), FORMAT)
        return record

    def note(self, command: str, facts: Mapping[str, Any]) -> dict[str, Any]:
        record = self.record() | {
            command: {**facts, "threads": torch.get_num_threads(), "versions": versions()}
        }
        write_text(self.folder / "run.json", json.dumps(record, indent=2) + "\n")
        return record


def remove(folder: Path, names: tuple[str, ...]) -> None:
    for path in (folder / name for name in names):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def versions() -> dict[str, str | None]:
    def installed(package: str) -> str | None:
        try:
            return version(package)
        except PackageNotFoundError:
            return None

    return {"python": platform.python_version()} | {package: installed(package) for package in PACKAGES}
