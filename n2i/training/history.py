"""Where a network's weights come from. A checkpoint keeps this, and a score's labels follow from it."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch

from n2i.fingerprints import code_fingerprint
from n2i.training.loading import SHIPPED, Checkpoint

MAX_MARKS = 200_000  # of a part; a loader may make up new slices without end
NEEDS_TRUTH = re.compile("psnr|ssim", re.IGNORECASE)
LIBRARIES = ("n2i", "torch", "lightning", "builtins", "abc", "typing")  # run.json has their versions


@dataclass
class History:
    """All but `chosen_by`, `precision` and `logged` include the runs that this one started from.

    Attributes:
        saw_truth: Whether ground truth was in the loss.
        marks: Of the slices that trained, and of those that validated: see `Slice.marks`.
        chosen_by: The metric that picked these weights from among the run's.
        steered_by: The metrics that could stop the run or set its rate, or that picked earlier weights.
        started_from: The name and id of the weights, with all the steps and seconds that had gone into them.
        code: A hash for each class from outside n2i, torch and Lightning.
        precision: That ran.
        logged: The last value of each metric, when the weights were saved.
        met: The marks and names that the test at hand must leave out. They are not stored.
    """

    saw_truth: bool = False
    marks: dict[str, set[str]] = field(default_factory=lambda: {"train": set(), "validation": set()})
    chosen_by: str | None = None
    steered_by: list[str] = field(default_factory=list)
    started_from: dict[str, Any] | None = None
    code: dict[str, str] = field(default_factory=dict)
    precision: str | None = None
    logged: dict[str, float] = field(default_factory=dict)
    met: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> Self:
        """A checkpoint from before these records tells what it can."""
        entry = checkpoint["n2i"]
        stored = entry.get("history") or _shipped(checkpoint)
        objective = entry["config"]["model"].get("objective")
        is_supervised = (
            isinstance(objective, dict) and objective.get("class_path") == "n2i.objectives.Supervised"
        )
        history = cls(bool(entry.get("saw_truth", is_supervised)))
        history.chosen_by = entry["chosen_by"] if "chosen_by" in entry else _former_choice(checkpoint)
        for part in history.marks:
            history.note(part, stored.get("marks", {}).get(part, []))
        for key in {"steered_by", "started_from", "code", "precision", "logged"} & set(stored):
            setattr(history, key, stored[key])
        return history

    def start_anew(self, name: str, state: Mapping[str, Any], steps: int, seconds: float) -> None:
        """A new run starts from those weights, whose own run took so many steps and seconds."""
        earlier = self.started_from or {"steps": 0, "seconds": 0.0}
        totals = {"steps": steps + earlier["steps"], "seconds": seconds + earlier["seconds"]}
        self.started_from = {"name": name, "weights": weights_id(state), **totals}
        self.go_on()

    def go_on(self, monitors: Iterable[str] = ()) -> None:
        """Training goes on from these weights, under callbacks that watch those metrics."""
        self.steered_by = sorted({*self.steered_by, *monitors, *filter(None, [self.chosen_by])})
        self.chosen_by, self.logged = None, {}

    def note(self, part: str, marks: Iterable[str]) -> None:
        if len(self.marks[part]) < MAX_MARKS:
            self.marks[part].update(marks)

    def known(self, part: str) -> set[str]:
        """The marks that a score of that part must not share. A test's slices are new to validation too."""
        return self.marks["train"] | (self.marks["validation"] if part == "test" else set())

    def stored(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "marks": {part: sorted(marks) for part, marks in self.marks.items()},
            **{key: getattr(self, key) for key in ("steered_by", "started_from", "code", "precision")},
            "logged": self.logged | numbers(metrics),
        }

    def facts(self) -> dict[str, Any]:
        """For metrics.json."""
        peeking = sorted(
            {name for name in [*self.steered_by, self.chosen_by] if name and NEEDS_TRUTH.search(name)}
        )
        picking = f"to pick the weights, by {' and '.join(peeking)}" if peeking else None
        return {
            "uses_ground_truth": "to train" if self.saw_truth else picking,
            **{
                key: getattr(self, key)
                for key in ("chosen_by", "started_from", "code", "precision", "logged")
            },
        }


def weights_id(state: Mapping[str, Any]) -> str:
    """Equal for equal weights, in any file."""
    hashed = hashlib.sha256()
    for _, value in sorted(state.items()):
        if isinstance(value, torch.Tensor):
            hashed.update(value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:16]


def chosen_by(trainer: Any) -> str | None:
    """The monitor of a ModelCheckpoint that has just picked the present weights."""
    picked = [
        callback.monitor
        for callback in trainer.checkpoint_callbacks
        if getattr(callback, "monitor", None)
        and (score := getattr(callback, "current_score", None)) is not None
        and float(score) == float(trainer.callback_metrics.get(callback.monitor, math.nan))
    ]
    return " and ".join(sorted(set(picked))) or None


def foreign_code(parts: Iterable[object]) -> dict[str, str]:
    """A hash of the source file of each class of the user's own among these objects and their bases."""
    kinds = {kind for part in parts for kind in type(part).__mro__}
    foreign = {
        f"{kind.__module__}.{kind.__qualname__}": kind
        for kind in kinds
        if kind.__module__.partition(".")[0] not in LIBRARIES
    }
    return {name: str(code_fingerprint(foreign[name])) for name in sorted(foreign)}


def numbers(metrics: Mapping[str, Any]) -> dict[str, float]:
    """Those that JSON can hold."""
    values = {
        str(key): torch.as_tensor(value) for key, value in metrics.items() if not isinstance(value, dict)
    }
    return {
        key: float(value) for key, value in values.items() if value.numel() == 1 and value.isfinite().all()
    }


def _former_choice(checkpoint: Checkpoint) -> str | None:
    """Lightning keeps each callback's state under a key that names its monitor."""
    monitors = re.findall(r"'monitor': '([^']+)'", " ".join(map(str, checkpoint.get("callbacks", {}))))
    return " and ".join(sorted(set(monitors))) or ("val_loss" if checkpoint["n2i"].get("is_best") else None)


def _shipped(checkpoint: Checkpoint) -> dict[str, Any]:
    """Shipped weights that have no history of their own, and all copies of them, share one in a file."""
    record = json.loads((SHIPPED / "history.json").read_text(encoding="utf-8"))
    return record if weights_id(checkpoint["state_dict"]) in record["weights"].values() else {}
