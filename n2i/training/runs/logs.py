"""A run's logs: a CSV file always, and Weights & Biases. A key means the same in both."""

import csv
import statistics
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from n2i.files import write_csv
from n2i.training.runs.panels import Example, draw_panel
from n2i.training.runs.tracking import log_checkpoint, start_run

COLUMNS = ("step", "seconds", "train_loss", "val_loss", "learning_rate", "val_psnr", "val_ssim")


class FedByCurves:
    """A logger that has some keys from `Curves`, and from Lightning only the rest."""

    step: int | None = None  # that a fit is at
    averaged: Collection[str] = ()

    def others(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        return {
            key: value for key, value in metrics.items() if key not in (*COLUMNS, *self.averaged, "epoch")
        }


class CurveLogger(FedByCurves, Logger):
    """logs/metrics.csv. Lightning's own CSV logger would start the file anew when a run resumes."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.path = folder / "logs/metrics.csv"
        self.rows: list[dict[str, Any]] | None = None

    @property
    def name(self) -> str:
        return "csv"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in config.yaml."""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self.step is not None and (others := self.others(metrics)):
            self.add(others, self.step)

    @rank_zero_only
    def add(self, metrics: Mapping[str, float], step: int) -> None:
        if self.rows is None:  # what was logged after the checkpoint that this run resumes is now redone
            self.rows = [row for row in read_curve(self.path) if int(row["step"]) < step]
        if not self.rows or self.rows[-1]["step"] != step:
            self.rows.append(dict.fromkeys(COLUMNS) | {"step": step})
        self.rows[-1].update(metrics)

    @rank_zero_only
    def save(self) -> None:
        if self.rows:
            write_csv(self.path, self.rows)

    def finalize(self, status: str) -> None:
        if status == "success":
            self.save()


def read_curve(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class WandbCurveLogger(FedByCurves, WandbLogger):
    """The same points as in the CSV file, with the pictures and tables. `best` becomes an artifact."""

    best: Path | None = None

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self.step is None:  # `validate` and `test` add nothing to the curves
            self.experiment.summary.update({key: metrics[key] for key in COLUMNS if key in metrics})
        if others := self.others(metrics):
            self.add(others, self.step)

    @rank_zero_only
    def add(self, metrics: Mapping[str, Any], step: int | None) -> None:
        super().log_metrics(metrics, step)


def wandb_logger(
    folder: Path, run_id: str, config: Mapping[str, Any] | None = None, command: str = "fit"
) -> WandbLogger:
    """A later command goes on with the record of a fit, and leaves its config and its job type."""
    config, best = dict(config or {}), folder / "checkpoints/best.ckpt"
    job_type = "train" if command == "fit" or best.exists() else command
    specs = [config.get("model", {}).get(role) for role in ("network", "objective", "baseline", "sweep")]
    tags = [spec["class_path"].rpartition(".")[2][:64] for spec in specs if isinstance(spec, dict)]
    config = {command: config} if command != "fit" and best.exists() else config
    run = start_run(folder, run_id, config, job_type, tags)  # Lightning's way to start it draws a warning
    logger = WandbCurveLogger(experiment=run, save_dir=folder / "logs", id=run.id, project=run.project)
    logger.best = best if command == "fit" else None
    return logger


@rank_zero_only
def finish_wandb(loggers: Sequence[Logger]) -> None:
    """Call it however the command ended, so that W&B learns of a failure."""
    failed = sys.exception() is not None
    for logger in loggers:
        if isinstance(logger, WandbCurveLogger) and logger.best and logger.best.exists() and not failed:
            log_checkpoint(logger.experiment, logger.best)
        if isinstance(logger, WandbLogger):
            logger.experiment.finish(exit_code=int(failed))


class Curves(Callback):
    """Logs the COLUMNS. A point of the training loss, or of a term of it, is the mean since the last."""

    def __init__(self) -> None:
        self.losses: dict[str, list[float]] = {}

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        for logger in _own(trainer):
            logger.step = trainer.global_step + 1  # Lightning would count what is logged now from 0

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        for logger in _own(trainer):
            logger.step = None

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        terms = {key: value for key, value in trainer.callback_metrics.items() if key.startswith("train_")}
        for key, value in (terms | {"train_loss": module.train_loss}).items():
            self.losses.setdefault(key, []).append(float(value))
        for logger in _own(trainer):
            logger.averaged = set(terms)
        if not module.has_stepped:
            return
        every = max(1, trainer.log_every_n_steps)  # type: ignore[attr-defined]
        if trainer.global_step % every == 0 or trainer.global_step == trainer.max_steps:
            means = {key: statistics.fmean(values) for key, values in self.losses.items()}
            self._log(trainer, module, **means, learning_rate=module.rate)
            self.losses.clear()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            scores = {f"val_{key.removeprefix('val_')}": value for key, value in module.summary.items()}
            self._log(trainer, module, **scores)

    def _log(self, trainer: Trainer, module: Any, **values: float) -> None:
        for logger in _own(trainer):
            logger.add({"seconds": round(module.seconds, 2), **values}, trainer.global_step)


def _own(trainer: Trainer) -> list[Any]:
    return [logger for logger in trainer.loggers if isinstance(logger, FedByCurves)]


def log_panel(trainer: Trainer, key: str, examples: Sequence[Example], path: Path) -> None:
    draw_panel(examples, path)
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.log_image(key, [str(path)], trainer.global_step)


def log_table(
    trainer: Trainer, key: str, rows: Sequence[Mapping[str, Any]], summary: dict[str, float]
) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(summary)
        if isinstance(logger, WandbLogger):
            logger.log_table(key, list(rows[0]), [list(row.values()) for row in rows])
