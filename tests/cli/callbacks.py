"""Callbacks that disturb a run, for `--trainer.callbacks`."""

import os
import shutil
import signal
from pathlib import Path

from lightning import Callback


def callback(kind, **arguments):
    return f"--trainer.callbacks={[{'class_path': f'{__name__}.{kind}', 'init_args': arguments}]}"


class Signal(Callback):
    """Sends one process a signal during each of these steps, which count from 1."""

    def __init__(self, steps: list[int], name: str = "SIGINT", rank: int = 0):
        self.steps, self.number, self.rank = set(steps), signal.Signals[name], rank

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_rank == self.rank and trainer.global_step + 1 in self.steps:
            self.steps.remove(trainer.global_step + 1)
            os.kill(os.getpid(), self.number)


class CopyBest(Callback):
    """Keeps best.ckpt as it was before the last step."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == trainer.max_steps:
            shutil.copy(Path(trainer.default_root_dir, "checkpoints/best.ckpt"), "earlier.ckpt")
