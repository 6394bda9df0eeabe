"""DataLoaders of batches that are whole already, and this process's own."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import count
from typing import Any

from torch.utils.data import DataLoader, DistributedSampler


@dataclass
class ResumableSampler(DistributedSampler[int]):
    """The batch numbers of an epoch of so many steps, from wherever the trainer, if any, now stands.

    Each process has its share already. Lightning would deal out any sampler again but a distributed one.
    """

    trainer: Any
    steps: int

    def __iter__(self) -> Iterator[int]:
        return count(self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0)

    def __len__(self) -> int:
        return self.steps * (self.trainer.accumulate_grad_batches if self.trainer else 1)


def make_loader(batches: Any, sampler: Any = None, **settings: Any) -> DataLoader[Any]:
    """By default they come in order, by a sampler that Lightning does not deal out again."""
    sampler = (
        DistributedSampler(batches, num_replicas=1, rank=0, shuffle=False) if sampler is None else sampler
    )
    return DataLoader(batches, batch_size=None, sampler=sampler, collate_fn=copy, **settings)


def rank_and_count(trainer: Any) -> tuple[int, int]:
    return (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
