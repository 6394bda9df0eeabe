"""A run's logs: a CSV file always, and Weights & Biases, which is offline unless the user has logged in."""

import csv
import netrc
import os
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from n2i.files import write_csv
from n2i.training.runs.panels import Example, draw_panel

COLUMNS = ("step", "seconds", "train_loss", "val_loss", "learning_rate", "val_psnr", "val_ssim")
STEP_KEY = "trainer/global_step"  # what Lightning logs to W&B as the step


class CurveLogger(Logger):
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

    def log_metrics(self, *_: Any, **__: Any) -> None:
        """The points come from `Curves`, which averages the training loss."""

    @rank_zero_only
    def add(self, metrics: Mapping[str, float], step: int) -> None:
        if self.rows is None:  # what was logged after the checkpoint that this run resumes is now redone
            self.rows = [row for row in read_curve(self.path) if int(row["step"]) < step]
        self.rows.append(dict.fromkeys(COLUMNS) | {**metrics, "step": step})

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


def wandb_logger(folder: Path, run_id: str, config: Mapping[str, Any] | None = None) -> WandbLogger:
    """W&B's variables and settings files apply as usual. Lightning's way to start it draws a warning."""
    import wandb

    own, mode = _wandb_settings(), wandb_mode()
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    run = wandb.init(
        name=folder.resolve().name,
        dir=folder / "logs",
        id=run_id,
        project=os.environ.get("WANDB_PROJECT") or own.project or "n2i",
        config=dict(config or {}),
        group=os.environ.get("WANDB_RUN_GROUP") or own.run_group,
        mode=mode,
        resume="allow" if mode == "online" else None,
        settings=wandb.Settings(console="off", x_disable_stats=mode != "online"),
    )
    run.define_metric(STEP_KEY)
    run.define_metric("*", step_metric=STEP_KEY, step_sync=True)
    return WandbLogger(experiment=run, save_dir=folder / "logs", id=run_id, project=run.project)


def wandb_mode() -> Any:
    """What the user has set, as by `wandb offline`. Otherwise online, if they have logged in."""
    own = _wandb_settings()
    return os.environ.get("WANDB_MODE") or (
        "offline" if own.mode == "online" and not _logged_in(own) else own.mode
    )


@rank_zero_only
def finish_wandb(loggers: Sequence[Logger]) -> None:
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            logger.experiment.finish()


class Curves(Callback):
    """Fills logs/metrics.csv. A point of the training loss is the mean since the point before."""

    def __init__(self) -> None:
        self.losses: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.losses.append(module.train_loss)
        if not module.has_stepped:
            return
        every = max(1, trainer.log_every_n_steps)  # type: ignore[attr-defined]
        if trainer.global_step % every == 0 or trainer.global_step == trainer.max_steps:
            self._log(trainer, module, train_loss=statistics.fmean(self.losses), learning_rate=module.rate)
            self.losses.clear()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            scores = {f"val_{key.removeprefix('val_')}": value for key, value in module.summary.items()}
            self._log(trainer, module, **scores)

    def _log(self, trainer: Trainer, module: Any, **values: float) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, CurveLogger):
                logger.add({"seconds": round(module.seconds, 2), **values}, trainer.global_step)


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


def _wandb_settings() -> Any:
    """As W&B reads them from its files and variables. `wandb.setup` would also start its service."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    from wandb.sdk import wandb_setup

    return wandb_setup.singleton().settings


def _logged_in(settings: Any) -> bool:
    if settings.api_key or settings.identity_token_file:
        return True
    names = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]  # as W&B looks
    try:
        path = next(path for name in names if (path := Path(name).expanduser()).exists())
        return urlparse(settings.base_url).netloc in netrc.netrc(path).hosts
    except (StopIteration, OSError, ValueError, netrc.NetrcParseError):
        return False
