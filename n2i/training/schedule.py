"""How far a run is, and the learning rate that follows from that.

Only the first process's clock decides anything. By their own, one would validate while another trains.
"""

import math
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from n2i.physics.backends.numba.threads import compiling
from n2i.training.internals import set_validation_due, validation_seconds

WARMUP_SHARE = 0.1  # of the run, at most


class FollowingRate(LRScheduler):
    """Gives each group of parameters its share of `rate()`, after each step.

    It has no state. So a run may resume with another length or another peak, and may go by the clock.
    """

    def __init__(self, optimizer: Optimizer, rate: Callable[[], float]) -> None:
        self.rate = rate
        for group in optimizer.param_groups:
            group["share"] = group["lr"] / optimizer.defaults["lr"]
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        """How far the run is cannot be told until it starts."""
        return self._rates() if self.last_epoch else self.base_lrs

    def start(self) -> None:
        """Set the rate of the first step."""
        for group, rate in zip(self.optimizer.param_groups, self._rates(), strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass

    def _rates(self) -> list[float]:
        rate = self.rate()
        return [rate * group.get("share", 1.0) for group in self.optimizer.param_groups]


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


class LastValidation(Callback):
    """However short a run is, it ends by validating. Lightning's tuners leave this out, as all callbacks."""

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.progress() >= 1 and module.has_stepped:
            trainer.should_stop = True


def share_of_steps(trainer: Trainer) -> float | None:
    """None if no number of steps or epochs limits the run.

    Epochs are counted in batches, since a callback may change how many of those make a step.
    """
    batches = trainer.fit_loop.epoch_loop.batch_progress.total.processed  # type: ignore[attr-defined]
    limits = [
        (trainer.global_step, trainer.max_steps),
        (batches, (trainer.max_epochs or 0) * trainer.num_training_batches),
    ]
    return max((min(1.0, done / limit) for done, limit in limits if 0 < limit < math.inf), default=None)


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
