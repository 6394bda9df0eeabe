"""How far a run is, and the learning rate that follows from that.

Only the first process's clock decides anything. By their own, one would validate while another trains.
"""

import math
import time
from datetime import timedelta
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer

from n2i.physics.backends.numba.threads import compiling
from n2i.training.internals import set_validation_due, validation_seconds

WARMUP_SHARE = 0.1  # of the run, at most


class WorkTimer(Timer):
    """Lightning's limit on the time, without what goes to compiling kernels."""

    def __init__(self, duration: timedelta) -> None:
        super().__init__(duration, verbose=False)
        self._compiled_before = compiling.seconds

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        self._compiled_before = compiling.seconds

    def time_elapsed(self, stage: Any = "train") -> float:
        compiled = compiling.seconds - self._compiled_before if self.start_time(stage) else 0.0
        return super().time_elapsed(stage) - compiled

    @property
    def state_key(self) -> str:
        return "Timer"  # as in checkpoints that Lightning's own has written


class TimedValidation(Callback):
    """Keeps a `val_check_interval` that is a time, for all processes."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.since = time.monotonic()
        set_validation_due(trainer, False)

    on_validation_end = on_train_start

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        is_up = time.monotonic() - self.since >= (validation_seconds(trainer) or 0)
        set_validation_due(trainer, module.has_stepped and trainer.strategy.broadcast(is_up))


def share_of_steps(trainer: Trainer) -> float | None:
    """None if no number of steps or epochs limits the run."""
    steps = trainer.estimated_stepping_batches
    return min(1.0, trainer.global_step / steps) if 0 < steps < math.inf else None


def share_of_time(trainer: Trainer) -> float:
    """Zero if no timer limits the run. All processes must ask together."""
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
            spent = timer.time_elapsed()
            return trainer.strategy.broadcast(min(1.0, spent / max(spent + left, 1e-9)))
    return 0.0


def rate(step: int, done: float, peak: float, warmup_steps: int) -> float:
    """A short linear rise, under a cosine that falls to zero at the end of the run."""
    warm = min(1.0, max((step + 1) / max(1, warmup_steps), (1 / WARMUP_SHARE) * done))
    return peak * warm * (1 + math.cos(math.pi * done)) / 2
