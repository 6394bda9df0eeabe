"""What a run keeps of its scores: metrics.json, a row for each slice, and pictures."""

import json
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from n2i.data.batches import Group
from n2i.data.measured import evenly_spaced
from n2i.data.measured_module import MeasuredSinograms
from n2i.data.references import HELD_OUT
from n2i.errors import InputError
from n2i.files import atomic, write_csv, write_text
from n2i.physics.transform import RayTransform
from n2i.training.history import numbers
from n2i.training.runs.conditions import DEFAULT
from n2i.training.runs.folder import OF_TEST, SCORES, Run
from n2i.training.runs.logs import log_panel, log_table
from n2i.training.runs.panels import Example
from n2i.training.scored import data_range, listed, method_input, middle_slice, slices

FORMAT = 1  # of metrics.json
EXAMPLES = 3
EARLIER = "earlier"  # the name of a result from before results had names


class Data(Protocol):
    """What a run asks of its DataModule."""

    test_on: str

    def names(self, part: str) -> list[str]: ...
    def fingerprint(self, part: str, count: int | None = None) -> str: ...


class Results(Callback):
    """Writes into the trainer's folder what a module scored on this data.

    Attributes:
        record: What metrics.json says of the command, with the `result`'s name.
    """

    def __init__(self, data: Data) -> None:
        self.data = data
        self.record: dict[str, Any] = {"result": DEFAULT}
        self.examples: dict[str, Example] = {}
        self.shown: list[str] = []
        self.views = 0  # of the first scan
        self.metrics: dict[str, Any] = {}

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if trainer.state.fn != "fit" or not trainer.is_global_zero or batch_idx:
            return
        single = next(module.groups(batch, batch_idx)[0].singles())
        if single.truth is not None and single.truth.ndim == 3:  # slices, not volumes
            example = _example(
                single, module.reconstruct(single.sinogram[0], single.geometry, single.names[0])
            )
            path = Path(trainer.default_root_dir, "logs/validation.png")
            log_panel(trainer, "validation/images", [example], path)

    def on_test_epoch_start(self, trainer: Trainer, module: Any) -> None:
        names, self.views = self.data.names(self.data.test_on), 0
        names = [name for name in names if not module.has_met(name, "")] or names
        self.shown, self.examples = [names[i] for i in evenly_spaced(range(len(names)), EXAMPLES)], {}

    def on_test_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        for single in (one for group in module.groups(batch, batch_idx) for one in group.singles()):
            self.views = self.views or method_input(single).geometry.views
            if (name := single.names[0]) in self.shown:
                self.examples[name] = _example(single, outputs[name])

    def on_test_end(self, trainer: Trainer, module: Any) -> None:
        folder, part, scores = Path(trainer.default_root_dir), self.data.test_on, module.scores
        if module.scored_overlap:
            raise nothing_new(module.overlap)
        examples, facts = module.gathered([self.examples]), module.facts()
        tuned = {f"model.baseline.{key}": value for key, value in (facts["setting"] or {}).items()}
        settings = self.record.get("settings", {})
        references, caution = (
            self.data.scored_against() if isinstance(self.data, MeasuredSinograms) else ({}, None)
        )
        self.metrics = {
            "format": FORMAT,
            "method": folder.resolve().name,
            **module.summary,
            "slices": len(scores),
            "part": part,
            "views": self.views,
            "seconds_per_slice": statistics.median(score.seconds for score in scores.values()),
            "threads": torch.get_num_threads(),
            **facts,
            **self.record,
            "settings": settings | {key: tuned[key] for key in tuned.keys() & settings.keys()},
            "left_out": module.overlap,
            "reference": _counted([references[name] for name in scores if name in references]),
            "note": " ".join(filter(None, [facts.get("note"), caution])) or None,
            "logged": facts.get("logged", {}) | numbers(trainer.callback_metrics),
        }
        if self.metrics["reference"] == HELD_OUT:
            self.metrics["held_out_error"] = statistics.fmean(
                10 ** (-each.psnr / 10) for each in scores.values()
            )
        if not trainer.is_global_zero:
            return
        run = Run(folder)
        self.metrics["data"] = self.data.fingerprint(part, count=len(scores) + len(module.overlap))
        if (former := run.result()) and "result" not in former and not _is_repeated(former, self.metrics):
            run.keep_result(EARLIER)
        for name in OF_TEST:  # metrics.json goes first and comes last, and so shows that the rest is whole
            (folder / name).unlink(missing_ok=True)
        rows = [{"slice": name, "psnr": score.psnr, "ssim": score.ssim} for name, score in scores.items()]
        rows = [
            row | {"reference": references[name]} if references else row
            for name, row in zip(scores, rows, strict=True)
        ]
        write_csv(folder / "slices.csv", rows)
        log_table(trainer, "test/slices", rows, {f"test/{key}": mean for key, mean in module.summary.items()})
        if examples:
            _write_examples(trainer, [examples[name] for name in self.shown if name in examples], folder)
        write_text(folder / SCORES, json.dumps(self.metrics, indent=2) + "\n")
        run.keep_result(self.metrics["result"])


def nothing_new(names: list[str]) -> InputError:
    return InputError(
        f"Every test slice trained or chose these weights, so none is left to score: {listed(names)}. "
        "Give a --data.source with other objects."
    )


def _is_repeated(former: dict[str, Any], metrics: dict[str, Any]) -> bool:
    return former.get("data") == metrics["data"] and abs(former["psnr"] - metrics["psnr"]) < 0.005


def _counted(references: list[str]) -> str | None:
    counts = Counter(references)
    return " and ".join(f"{kind} ({n})" if len(counts) > 1 else kind for kind, n in counts.items()) or None


def _example(single: Group, image: Tensor) -> Example:
    """Over the data range, and blank where nothing is scored. The FBP stands in for a missing truth."""
    name, y, geometry, truth = next(slices([single]))
    given, is_papers = method_input(single), "data_range" not in single.extras and y.ndim == 2
    fbp = RayTransform(given.geometry, weighting="odl" if is_papers else "exact").fbp(given.sinogram[0])
    truth = RayTransform(geometry).fbp(y) if truth is None else truth
    images = [middle_slice(each).cpu() / data_range(single) for each in (fbp, image, truth)]
    return Example(name, *(each.where(~images[2].isnan(), 0).numpy() for each in images))


def _padded(image: Any, size: int) -> Any:
    missing = size - len(image)
    return np.pad(image, (missing // 2, missing - missing // 2))


def _write_examples(trainer: Trainer, examples: Sequence[Example], folder: Path) -> None:
    size = max(len(each.output) for each in examples)  # measured scans may differ in it
    padded = [(name, *(_padded(image, size) for image in images)) for name, *images in examples]
    columns = zip(("names", *Example._fields[1:]), zip(*padded, strict=True), strict=True)
    with atomic(folder / "examples.npz") as partial, partial.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **{key: np.array(column) for key, column in columns})
    log_panel(trainer, "test/images", examples, folder / "picture.png")
