"""How far a run is, and what follows from that: the learning rate, the random numbers, validation.

Only the first process's clock decides anything. By their own, one would validate while another trains.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from n2i.data.batches import DROPOUT, run_seed
from n2i.errors import InputError
from n2i.physics.backends.numba.threads import compiling
from n2i.training.internals import seconds_compiling, set_validation_due, validation_seconds
from n2i.training.muon import Muon
from n2i.training.scored import ScoredModule

WARMUP_SHARE = 0.1  # of the run, at most
BETAS = (0.9, 0.99)  # the paper's


class ScheduledModule(ScoredModule):
    """The optimiser and the clocks of `Learned`, which describes the arguments."""

    def __init__(self, optimizer: Literal["adam", "muon"], learning_rate: float, warmup_steps: int) -> None:
        super().__init__()
        if not 0 < learning_rate < math.inf:
            raise InputError(
                f"model.learning_rate is {learning_rate}. Give a number above zero, such as 0.001."
            )
        self.optimizer, self.learning_rate, self.warmup_steps = optimizer, learning_rate, warmup_steps
        self.steps, self.seconds = 0, 0.0
        self.enough_batches = math.inf  # of all processes: they end a run by the clock before its time
        self._share_of_time, self._step_before = 0.0, 0

    def configure_callbacks(self) -> list[Any]:
        is_timed = self.trainer.state.fn == "fit" and validation_seconds(self.trainer) is not None
        return [LastValidation(), *[TimedValidation()] * is_timed]

    def make_optimizer(self) -> Optimizer:
        kind = Muon if self.optimizer == "muon" else torch.optim.Adam
        return kind(self.parameters(), self.learning_rate, BETAS)

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        scheduler = FollowingRate(optimizer, self._scheduled_rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def progress(self) -> float:
        """From 0 to 1, and the same on all processes: by steps, or else by the time when the batch began."""
        if (share := share_of_steps(self.trainer)) is not None:
            return share
        batches = self.global_step * self.trainer.world_size
        return max(self._share_of_time, min(1.0, batches / self.enough_batches))

    @property
    def has_stepped(self) -> bool:
        """Whether the last batch changed the weights, and did not only accumulate gradients."""
        return self.global_step != self._step_before

    def on_train_start(self) -> None:
        self._started = _work_clock() - self.seconds
        self._read_clock()
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, FollowingRate):
                config.scheduler.start()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._step_before = self.global_step
        self._read_clock()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.steps = self.global_step

    def log_schedule(self) -> None:
        """In a training step, while the rate is still that step's."""
        self.seconds = _work_clock() - self._started
        self.rate = float(self.trainer.optimizers[0].param_groups[0]["lr"])
        self.log_dict({"learning_rate": self.rate, "seconds": self.seconds}, batch_size=1)

    @contextmanager
    def seeded(self, batch_idx: int) -> Iterator[None]:
        """Dropout too depends only on the seed and the step, so that a run resumes exactly."""
        place = [self.global_step, batch_idx % self.trainer.accumulate_grad_batches, self.global_rank]
        seed = int(np.random.default_rng([run_seed(), DROPOUT, *place]).integers(2**62))
        gpus = [self.device.index or 0] if self.device.type == "cuda" else []
        with torch.random.fork_rng(gpus):
            for generator in torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus):
                generator.manual_seed(seed)
            yield

    def _scheduled_rate(self) -> float:
        return rate(self.global_step, self.progress(), self.learning_rate, self.warmup_steps)

    def _read_clock(self) -> None:
        if share_of_steps(self.trainer) is None:
            self._share_of_time = share_of_time(self.trainer)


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


def _work_clock() -> float:
    """Seconds, without those that went to compiling."""
    return time.monotonic() - compiling.seconds - seconds_compiling()
