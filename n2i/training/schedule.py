"""How far a run is, and the learning rate that follows from that."""

import math
from datetime import timedelta
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer

from n2i.physics.backends.numba.threads import compiling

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


def progress(trainer: Trainer) -> float:
    """From 0 to 1: by steps, or by time where only `max_time` limits the run. Zero if its end is unknown."""
    if 0 < (steps := trainer.estimated_stepping_batches) < math.inf:
        return min(1.0, trainer.global_step / steps)
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
            spent = timer.time_elapsed()
            return trainer.strategy.broadcast(min(1.0, spent / max(spent + left, 1e-9)))
    return 0.0


def rate(trainer: Trainer, peak: float, warmup_steps: int) -> float:
    """A short linear rise, under a cosine that falls to zero at the end of the run."""
    done = progress(trainer)
    warm = min(1.0, max((trainer.global_step + 1) / max(1, warmup_steps), (1 / WARMUP_SHARE) * done))
    return peak * warm * (1 + math.cos(math.pi * done)) / 2
