"""Training on one measured scan, from the shipped weights, against the clock."""

import math
from datetime import timedelta
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping

from n2i.training.learned import Learned
from n2i.training.loading import build, locate, read_checkpoint
from n2i.training.runs import checkpoints
from n2i.training.schedule import WorkTimer
from n2i.training.trainer import make_trainer

TRAINING_SHARE = 0.95  # of the time allowed; the rest is for the last step and its validation
VALIDATIONS = 12  # in the time allowed, unless they are costly
PATIENCE = 6  # validations without a new best, after which training stops
TOLERANCE = 0.001  # of the loss: chance moves it by as much, and the falling rate favours the later weights


class _Stopping(EarlyStopping):
    """A loss within the tolerance of the lowest is no reason to stop."""

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module.summary["val_loss"] < self.best_score * (1 + TOLERANCE):
            self.wait_count = -1  # it is about to be counted
        super().on_validation_end(trainer, pl_module)

    @property
    def state_key(self) -> str:
        """As in checkpoints that Lightning's own has written."""
        return super().state_key.replace(type(self).__name__, EarlyStopping.__name__)


def adapt(
    config: dict[str, Any],
    data: LightningDataModule,
    minutes: float,
    settings: dict[str, Any],
    weights: str | Path = "walnut",
    validations: int = VALIDATIONS,
    enough_batches: float = math.inf,
) -> Path:
    """Train or resume the experiment `config`. Returns the checkpoint that best predicts the kept views.

    `settings` are the Trainer's, of which `default_root_dir` is the folder to work in.
    """
    seed_everything(config["seed_everything"], verbose=False)
    model = config["model"]
    module = Learned(**model | {role: build(model[role]) for role in ("network", "objective")})
    module.enough_batches, start = enough_batches, locate(weights)
    module.start_from(read_checkpoint(start), start)
    allowed = timedelta(minutes=minutes * TRAINING_SHARE)
    schedule = {"max_steps": -1, "max_epochs": -1, "val_check_interval": allowed / validations}
    callbacks = [
        WorkTimer(allowed),
        _Stopping("val_loss", patience=PATIENCE, check_on_train_epoch_end=False),
        checkpoints.Checkpoints(tolerance=TOLERANCE),
        checkpoints.RecordConfig(config),
        *settings.get("callbacks", []),
    ]
    trainer = make_trainer(config["trainer"] | schedule | settings | {"callbacks": callbacks})
    last = checkpoints.path(trainer, "last")
    if last.exists():
        read_checkpoint(last)  # names it if it is damaged
    try:
        trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None, weights_only=True)
    except SystemExit as stop:  # Lightning turns a KeyboardInterrupt into the end of the caller's program
        raise (stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop) from None
    return checkpoints.path(trainer, "best")
