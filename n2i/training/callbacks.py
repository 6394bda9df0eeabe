"""What `Learned` brings to any Trainer. Lightning's tuners run without callbacks, and so without these."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint

from n2i.data.patches.blocks import PatchData
from n2i.data.patches.simulated import Volumes
from n2i.data.sharded import ShardedData
from n2i.errors import InputError
from n2i.training.history import foreign_code


class FiniteLoss(Callback):
    """Stops a run before a loss that is not finite reaches the weights or a checkpoint."""

    def on_before_backward(self, trainer: Trainer, module: Any, loss: Any) -> None:
        self._check(trainer, module, trainer.global_step + 1)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._check(trainer, module, trainer.global_step)

    def _check(self, trainer: Trainer, module: Any, step: int) -> None:
        for names, loss in module.last_losses:
            if not math.isfinite(loss):
                raise InputError(
                    f"The loss is {loss} at step {step}, on slice {names}. The checkpoints in "
                    f"{trainer.default_root_dir} are from before that. Check the data there, or "
                    "train with `n2i fit` and a lower --model.learning_rate."
                )


class Provenance(Callback):
    """Adds what only the Trainer knows to a module's history: the data, the callbacks, the precision."""

    def on_train_start(self, trainer: Any, module: Any) -> None:
        history, data = module.history, trainer.datamodule
        watchers = [each for each in trainer.callbacks if not isinstance(each, Checkpoint)]
        monitors = [getattr(each, "monitor", None) for each in [*watchers, *trainer.lr_scheduler_configs]]
        history.go_on(name for name in monitors if isinstance(name, str))
        history.precision = str(trainer.precision)
        history.code = history.code | foreign_code(
            [*module.modules(), module.model.objective, getattr(data, "module", data), *trainer.callbacks]
        )
        for part in (
            ("train", "validation")[: 1 + trainer.enable_validation] if trainer.is_global_zero else ()
        ):
            history.note(part, set[str]().union(*marks(data, part).values()))
        history.marks = trainer.strategy.broadcast(history.marks)
        if isinstance(data, PatchData) and module.split is None:  # its batches do not tell their split
            module.follow(data.splitting)

    def on_test_start(self, trainer: Any, module: Any) -> None:
        part = getattr(trainer.datamodule, "test_on", "test")
        module.history.met = module.history.known(part) | set(
            overlap(module.history.known(part), trainer.datamodule, part)
        )


def marks(data: Any, part: str) -> dict[str, set[str]]:
    """Of each slice, by name, from its source. The slices of other data are known by their pixels alone."""
    if isinstance(data, ShardedData):
        return {entry.name: entry.marks() for entry in data.entries(part)}
    return data.marks(part) if isinstance(data, Volumes) else {}


def overlap(known: set[str], data: Any, part: str) -> list[str]:
    """The names of the slices that have a mark among those known."""
    return [name for name, own in marks(data, part).items() if own & known] if known else []
