"""A run's folder, and its record of what made it."""

import json
import platform
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch
import yaml

from n2i.errors import InputError, check_format
from n2i.files import atomic, user_path, write_text
from n2i.fingerprints import fingerprint
from n2i.folders import Rules, anything, begins, delete, is_checkpoint, refuse_foreign, survey

FORMAT = 1  # of run.json
PACKAGES = ("n2i", "torch", "lightning", "torchmetrics", "numba", "numpy", "h5py", "astra-toolbox", "odl")
SCORES = "metrics.json"
OUTDATED = "metrics.outdated.json"  # the scores of weights that have since been trained further
OF_TEST = (SCORES, OUTDATED, "slices.csv", "examples.npz", "picture.png")  # the first vouches for the rest
RESULTS = "results"  # has a folder of those files for each condition tested; the run's own are the latest
RECORDS = ("config.yaml", "run.json")
OUTPUTS = (
    *OF_TEST,
    RESULTS,
    "sweep.csv",
    "checkpoints",
    "logs",
    "predictions",
    *RECORDS,
)  # deleted in this order
WRITTEN_BY = {"fit": (SCORES, OUTDATED, "checkpoints", "logs"), "test": (*OF_TEST, RESULTS)}
IN_A_RESULT = rf"({RESULTS}/[^/]+/)?"
CONFIG_KEYS = {"seed_everything", "model", "data", "trainer"}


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

    def clear(self, source: Any = None) -> None:
        """Remove what n2i wrote, and nothing else. `source` names the data of the run that is to follow."""
        contents = survey(self.folder, OUTPUTS, self._rules())
        refuse_foreign(contents.foreign)
        for name in filter(None, source if isinstance(source, list) else [source]):
            path = user_path(name).resolve()
            if any(path.is_relative_to((self.folder / output).resolve()) for output in OUTPUTS):
                raise InputError(f"{name}: --overwrite would delete this data. Name another folder.")
        delete(self.folder, OUTPUTS, contents.own)

    def check_writable(self, command: str, names: Iterable[str]) -> None:
        """Refuse to write over someone else's files: those that the command always writes, and `names`."""
        names = [*WRITTEN_BY.get(command, ()), "run.json", *names]
        refuse_foreign(survey(self.folder, names, self._rules()).in_the_way)

    def note_predictions(self, coming: Iterable[str] = ()) -> None:
        """List them in run.json, since they are named after the data. Those `coming` have only a name yet."""
        own = survey(self.folder, ["predictions"], self._rules()).own
        known = {self._name(file): fingerprint([file], file) for file in own}
        self._write(self.record() | {"predictions": known | dict.fromkeys(coming)})

    def outdate_scores(self) -> None:
        for path in [self.folder / SCORES, *self.folder.glob(f"{RESULTS}/*/{SCORES}")]:
            if _stored(path, "psnr"):
                path.replace(path.with_name(OUTDATED))

    def result(self, name: str | None = None) -> dict[str, Any]:
        """The metrics of that result, or of the latest. Nothing, if there is none."""
        return _stored((self.folder / RESULTS / name if name else self.folder) / SCORES, "psnr")

    def keep_result(self, name: str) -> None:
        """Copy the latest result to that name."""
        target = self.folder / RESULTS / name
        for file in OF_TEST:
            (target / file).unlink(missing_ok=True)
        for file in reversed(OF_TEST):
            if (self.folder / file).exists():
                with atomic(target / file) as partial:
                    shutil.copyfile(self.folder / file, partial)

    def drop_results(self) -> None:
        names = [*OF_TEST, RESULTS]
        delete(self.folder, names, survey(self.folder, names, self._rules()).own)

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
        self._write(record)
        return record

    def _write(self, record: dict[str, Any]) -> None:
        write_text(self.folder / "run.json", json.dumps(record, indent=2) + "\n")

    def _name(self, file: Path) -> str:
        return file.relative_to(self.folder).as_posix()

    def _rules(self) -> Rules:
        record = _stored(self.folder / "run.json", "id")
        tested = "test" in record or any(_stored(self.folder / name, "psnr") for name in (SCORES, OUTDATED))

        def is_prediction(path: Path) -> object:
            if "predictions" not in record:  # earlier releases listed none
                return "predict" in record and begins(rb"(II|MM).*tifffile\.py")(path)
            return record["predictions"].get(self._name(path), "") in (None, fingerprint([path], path))

        return {
            r"run\.json": lambda _: record,
            r"config\.yaml": lambda path: _is_resolved_config(path, may_be_edited=bool(record)),
            rf"{IN_A_RESULT}metrics(\.outdated)?\.json": lambda path: _stored(path, "psnr"),
            rf"{IN_A_RESULT}slices\.csv": begins(rb"slice,psnr,ssim"),
            r"sweep\.csv": begins(rb"slice,[^\n]*psnr"),
            rf"{IN_A_RESULT}examples\.npz": lambda path: tested and begins(rb"PK.*names\.npy")(path),
            rf"{IN_A_RESULT}picture\.png": lambda path: tested and begins(rb".PNG.*Matplotlib")(path),
            r"checkpoints/(best|last)\.ckpt": is_checkpoint,
            r"logs/metrics\.csv": begins(rb"step,seconds,"),
            r"logs/validation\.png": begins(rb".PNG.*Matplotlib"),
            r"logs/wandb/((offline-)?run-[^/]+/.*|latest-run|debug[^/]*\.log)": anything,
            r"predictions/(.*/)?[^./][^/]*": is_prediction,
        }


def _stored(path: Path, key: str) -> dict[str, Any]:
    """A JSON file of n2i's that has the key, or else nothing."""
    with suppress(OSError, ValueError, TypeError):
        if {"format", key} <= (values := dict(json.loads(path.read_bytes()))).keys():
            return values
    return {}


def _is_resolved_config(path: Path, may_be_edited: bool) -> bool:
    with suppress(yaml.YAMLError, ValueError, TypeError):
        config = dict(yaml.safe_load(text := path.read_text(encoding="utf-8")))
        return config.keys() >= CONFIG_KEYS and (
            may_be_edited or yaml.safe_dump(config, sort_keys=False) == text
        )
    return False


def versions() -> dict[str, str | None]:
    def installed(package: str) -> str | None:
        try:
            return version(package)
        except PackageNotFoundError:
            return None

    return {"python": platform.python_version()} | {package: installed(package) for package in PACKAGES}
