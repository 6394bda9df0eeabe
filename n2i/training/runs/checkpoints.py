"""Writing last.ckpt and best.ckpt, and stopping without loss."""

import io
import math
import shutil
import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from n2i.errors import InputError, Interrupted
from n2i.files import atomic
from n2i.training.history import weights_id
from n2i.training.loading import best_checkpoint, peek
from n2i.training.runs.folder import Run

EVERY_STEPS = 100
EVERY_SECONDS = 120


class AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        memory = io.BytesIO()  # torch's writer would report a full disk as an internal error
        torch.save(checkpoint, memory)
        with atomic(Path(path)) as partial:
            partial.write_bytes(memory.getbuffer())


class RecordConfig(Callback):
    """Puts a run's config into each of its checkpoints. It says more than the module can of itself."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        config = self.config | {"trainer": in_force(self.config["trainer"], trainer)}
        checkpoint.setdefault("n2i", {}).update(config=config, unrecorded={})


def in_force(settings: dict[str, Any], trainer: Trainer) -> dict[str, Any]:
    """The Trainer's settings with the precision that runs, which is float32 where bfloat16 would be slow."""
    fell_back = "16" in str(settings.get("precision")) and trainer.precision == "32-true"
    return settings | {"precision": 32} if fell_back else settings


class Checkpoints(Checkpoint):
    """last.ckpt is always the newest. best.ckpt has the lowest validation loss, and so needs no ground truth.

    SIGTERM and Ctrl-C let the step finish and save it. A second Ctrl-C stops at once.

    Args:
        data_id: A fingerprint of the data. Losses found on another do not compare, so their best is replaced.
        former_data_id: That of a checkpoint which does not record its own.
        tolerance: The share by which a later loss may exceed the lowest, and still count as the best.
    """

    def __init__(
        self, data_id: str | None = None, former_data_id: str | None = None, tolerance: float = 0.0
    ) -> None:
        self.data_id, self.former_data_id, self.tolerance = data_id, former_data_id, tolerance
        self.best_loss, self.is_best = math.inf, False
        self.signal = 0
        self.handlers: dict[signal.Signals, Any] = {}
        self.saved_step, self.saved_time, self.saved_weights, self.is_saving = 0, 0.0, "", False

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        """The loss to beat is that in best.ckpt, whatever the resumed checkpoint recalls."""
        if trainer.is_global_zero:
            if (best := best_checkpoint(Path(trainer.default_root_dir))) != path(trainer, "best"):
                _copy(best, path(trainer, "best"))
            kept = peek(best) if trainer.ckpt_path else None
            if kept and kept["n2i"].get("basis", self.former_data_id) == self.data_id:
                self.best_loss = kept["n2i"].get("best_loss", math.inf)
        self.best_loss = trainer.strategy.broadcast(self.best_loss)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("n2i", {}).update(
            best_loss=self.best_loss, basis=self.data_id, is_best=self.is_best
        )
        if self.is_saving:  # and not a ModelCheckpoint beside this callback
            checkpoint["n2i"]["chosen_by"] = (
                "val_loss" if self.is_best and self.best_loss < math.inf else None
            )
            self.saved_weights = weights_id(checkpoint["state_dict"])

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.saved_step, self.saved_time = trainer.global_step, time.monotonic()
        if threading.current_thread() is threading.main_thread():
            self.handlers = {
                number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)
            }

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if not module.has_stepped:
            return
        if trainer.should_stop or module.progress() >= 1:
            return  # the last validation follows, and saves
        overdue = time.monotonic() - self.saved_time > EVERY_SECONDS
        signals, overdues = zip(*module.from_all((self.signal, overdue)), strict=True)
        if any(signals) or overdues[0] or trainer.global_step - self.saved_step >= EVERY_STEPS:
            self._save(trainer, module)
        if any(signals):
            raise Interrupted(f"Stopped after step {trainer.global_step}, which is saved.", max(signals))

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        is_best = module.summary["val_loss"] < self.best_loss * (1 + self.tolerance)
        self.best_loss = min(self.best_loss, module.summary["val_loss"])
        self._save(trainer, module, is_best)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        """The last weights are the best known if none validated, or if a callback such as SWA set them."""
        trained = self.saved_time > 0
        replaced = bool(self.saved_weights) and self.saved_weights != weights_id(module.state_dict())
        if trainer.strategy.broadcast(trained and (replaced or not trainer.enable_validation)):
            self.best_loss = math.inf
        if (trained and self.best_loss == math.inf) or trainer.strategy.broadcast(
            not path(trainer, "best").exists()
        ):
            self._save(trainer, module, is_best=True)

    def on_train_end(self, *_: Any) -> None:
        self._restore_handlers()

    def on_exception(self, *_: Any) -> None:
        self._restore_handlers()

    def _save(self, trainer: Trainer, module: Any, is_best: bool = False) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise InputError(
                f"The weights are not finite after step {trainer.global_step}. The checkpoints in "
                f"{trainer.default_root_dir} are from before that. Lower --model.learning_rate."
            )
        for logger in trainer.loggers:
            logger.save()
        if trainer.is_global_zero:
            Run(Path(trainer.default_root_dir)).outdate_scores()
        # Until a first validation, the newest weights are the best known: not those of a run on other data.
        self.is_best = is_best or self.best_loss == math.inf
        self.is_saving = True
        trainer.save_checkpoint(path(trainer, "last"), weights_only=False)
        if self.is_best and trainer.is_global_zero:  # if a kill comes first, `best_checkpoint` sees that
            _copy(path(trainer, "last"), path(trainer, "best"))
        self.is_best = self.is_saving = False
        trainer.strategy.barrier()
        self.saved_step, self.saved_time = trainer.global_step, time.monotonic()

    def _note(self, number: int, _: object) -> None:
        if self.signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number

    def _restore_handlers(self) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())


def path(trainer: Trainer, name: str) -> Path:
    return Run(Path(trainer.default_root_dir)).checkpoint(name)


def _copy(source: Path, target: Path) -> None:
    with atomic(target) as partial:
        shutil.copyfile(source, partial)
