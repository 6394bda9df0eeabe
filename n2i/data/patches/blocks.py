"""Which blocks of which scans a step takes its patches from.

A loader only names them: the targets depend on the network, so the objective's callback cuts the patches.
As with slices, a batch is a pure function of the seed and its number.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from n2i.data.batches import STEP, Group, run_seed
from n2i.data.loaders import ResumableSampler, make_loader, rank_and_count
from n2i.errors import InputError
from n2i.objectives.targets import Block, PatchRequest
from n2i.physics.splits import Splitting

EPOCH_STEPS = 10_000
THIN_EVERY = 12  # one step in so many has patches of a slice or two, so that the weights suit those too
THIN_DEPTHS = (1, 1, 2, 4)
T = TypeVar("T")


class PatchData(LightningDataModule, ABC):
    """A subclass says which blocks there are."""

    refreshes = 1

    def __init__(self, split: str | int, batch_size: int, patch: int) -> None:
        super().__init__()
        if batch_size < 1 or not 8 <= patch <= 256:
            raise InputError("Give a data.batch_size of 1 or more, and a data.patch of 8 to 256 voxels.")
        self.splitting, self.batch_size, self.patch = Splitting.parse(split), batch_size, patch

    @abstractmethod
    def training_blocks(self, step: int) -> tuple[int, Sequence[Block]]:
        """The generation that is in use at a step, and its blocks."""

    @abstractmethod
    def validation_blocks(self) -> Sequence[Any]:
        """Their `group()` is the whole block, with held views that training never sees."""

    def patch_depth(self, step: int, rng: np.random.Generator) -> int:
        return int(rng.choice(THIN_DEPTHS)) if step % THIN_EVERY == THIN_EVERY // 2 else self.patch

    def patch_shape(self, depth: int) -> tuple[int, int, int]:
        """A thinner patch is wider, and costs the same."""
        return depth, *[4 * round((self.patch**3 / max(4, depth)) ** 0.5 / 4)] * 2  # type: ignore[return-value]

    def train_dataloader(self) -> DataLoader[PatchRequest]:
        steps = _Steps(self, run_seed(), *rank_and_count(self.trainer))
        return make_loader(steps, ResumableSampler(self.trainer, EPOCH_STEPS))

    def val_dataloader(self) -> DataLoader[list[Group]]:
        return self._dealt(self.validation_blocks(), lambda block: block.group())

    def _dealt(self, blocks: Sequence[T], load: Callable[[T], Group]) -> DataLoader[list[Group]]:
        """This process's share. One that runs out first gets empty batches."""
        rank, processes = rank_and_count(self.trainer)
        share = [[load(block)] for block in blocks[rank::processes]]
        share += [[]] * (-(-len(blocks) // processes) - len(share))
        return make_loader(share)


@dataclass
class _Steps(Dataset[PatchRequest]):
    data: PatchData
    seed: int
    rank: int
    processes: int

    def __getitem__(self, number: int) -> PatchRequest:
        generation, blocks = self.data.training_blocks(number)
        rng, size = np.random.default_rng([self.seed, STEP, number]), self.data.batch_size
        depth = self.data.patch_depth(number, rng)
        seeds = rng.integers(2**62, size=(self.processes, size))[self.rank].tolist()
        chosen = [blocks[seed % len(blocks)] for seed in seeds]
        return PatchRequest(chosen, seeds, self.data.patch_shape(depth), generation, self.data.refreshes)
