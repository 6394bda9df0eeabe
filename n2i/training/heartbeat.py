"""Ending a run that has lost a process, while one that is only busy may take as long as it needs."""

import os
import sys
import threading
from datetime import timedelta
from subprocess import Popen
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import distributed

from n2i.training.internals import adopt_children

BEAT = 1.0  # seconds
SILENCE = 120.0  # seconds without a beat, after which a process is lost
GRACE = 5.0  # seconds that a process with an error waits for the others, which often have the same
_children: list[Popen[bytes]] = []  # they outlast a call, since each runs the whole program


class Heartbeat:
    """In a `with` block that all processes enter, a thread of each meets the others every second.

    If that fails, it ends its process: the main thread may be in a wait that nothing can interrupt.
    """

    def __init__(self, strategy: Any) -> None:
        self.strategy, self.done, self.abandoned = strategy, threading.Event(), False
        self.thread = threading.Thread(target=self._beat, name="n2i-heartbeat", daemon=True)

    def __enter__(self) -> None:
        self.group = distributed.new_group(backend="gloo", timeout=timedelta(seconds=SILENCE))
        _children.extend(adopt_children(self.strategy))
        self.thread.start()

    def __exit__(self, error: object, *_: object) -> None:
        self.done.set()
        self.thread.join(GRACE if error else None)
        if self.thread.is_alive():
            self.abandoned = True
            _kill_children()
        else:
            distributed.destroy_process_group(self.group)

    def _beat(self) -> None:
        working = torch.ones(1)
        try:
            while working and not self.abandoned:
                working.fill_(not self.done.wait(BEAT))
                distributed.all_reduce(working, group=self.group)
        except RuntimeError:
            if not self.abandoned:
                self._end_process()

    def _end_process(self) -> None:
        try:
            print(
                f"n2i: Process {self.strategy.global_rank} of {self.strategy.world_size} has lost another, "
                f"which has ended or been silent for {SILENCE:g} seconds. What was saved is kept. To resume, "
                "run the same command again; give `n2i fit` `--ckpt_path last`.",
                file=sys.stderr,
                flush=True,
            )
            _kill_children()
        finally:
            os._exit(1)


class HeartbeatCallback(Callback):
    """A heartbeat for as long as a Trainer runs on several processes."""

    heartbeat: Heartbeat | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if trainer.world_size > 1:
            self.heartbeat = Heartbeat(trainer.strategy)
            self.heartbeat.__enter__()

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.on_exception(trainer, pl_module, None)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException | None) -> None:
        heartbeat, self.heartbeat = self.heartbeat, None
        if heartbeat:
            heartbeat.__exit__(exception)


def _kill_children() -> None:
    while _children:
        _children.pop().kill()
