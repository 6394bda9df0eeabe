"""The workers of a batch. They take turns to change its settings.yaml, and otherwise work alone."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from filelock import FileLock

from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes


class OneProcess(Processes):
    """One of several, with its own device, while it waits for none of the others."""

    def __init__(self, processes: Processes) -> None:
        vars(self).update(vars(processes), fabric=None)
        self._device = processes.device

    @property
    def device(self) -> torch.device:
        return self._device


@contextmanager
def turn(batch: Destination, name: str = "settings") -> Iterator[None]:
    """Waits until no other worker is in a block of that name."""
    batch.scratch.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with suppress(OSError):  # some network file systems have no locks
            stack.enter_context(FileLock(batch.scratch / f"{name}.lock", fallback_to_soft=False))
        yield


@contextmanager
def changing(batch: Destination) -> Iterator[dict[str, Any]]:
    with turn(batch):
        record, before = batch.read(), batch.read()
        yield record
        if record != before:
            batch.write(record)
