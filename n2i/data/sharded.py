"""What the DataModules share: slices in shards, dealt out to processes and batches."""

import math
import zlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

from lightning.pytorch import LightningDataModule
from rich.console import Console
from rich.progress import track
from torch.utils.data import DataLoader

from n2i.data.batches import Batches, Group, ShardEntry, TrainingBatches, run_seed
from n2i.data.loaders import ResumableSampler, make_loader, rank_and_count
from n2i.data.measured import validation_split
from n2i.data.shards import Shard
from n2i.errors import InputError
from n2i.fingerprints import digest
from n2i.physics.splits import Splitting

EPOCH_STEPS = 250  # at least; few slices would otherwise restart the loader's workers every few steps
StartMethod = Literal["fork", "spawn", "forkserver"]


class ShardedData(LightningDataModule, ABC):
    """A subclass says which shards make up each part. `Sinograms` describes the arguments."""

    has_truth: ClassVar[bool]  # without it, some views are kept out of training, to validate on
    test_on = "test"

    def __init__(
        self,
        split: str | int,
        scattered: bool,
        batch_size: int,
        num_workers: int,
        start_method: StartMethod | None,
    ) -> None:
        super().__init__()
        if batch_size < 1 or num_workers < 0:
            raise InputError("Give a data.batch_size of 1 or more, and a data.num_workers of 0 or more.")
        self.splitting, self.scattered = Splitting.parse(split), scattered
        self.batch_size, self.num_workers, self.start_method = batch_size, num_workers, start_method
        self._entries: dict[str, list[ShardEntry]] = {}

    @abstractmethod
    def shards(self, part: str) -> list[Shard]:
        """Those of "train", "validation" or "test", which need not be built yet."""

    @abstractmethod
    def describe(self) -> str:
        """What was read, in a few lines for the user."""

    def entries(self, part: str) -> list[ShardEntry]:
        """The slices of "train", "validation" or "test". The first call builds missing shards."""
        if part not in self._entries:
            shards, console = self.shards(part), Console(stderr=True)
            quiet = not console.is_terminal or all(shard.path.exists() for shard in shards)
            for shard in track(
                shards, f"Preparing {part} data", console=console, transient=True, disable=quiet
            ):
                views = shard.geometry.views
                self.splitting.check(views if self.has_truth else len(validation_split(views).seen))
                shard.ensure()
            self._entries[part] = [ShardEntry(shard, i) for shard in shards for i in range(len(shard.items))]
        return self._entries[part]

    def names(self, part: str) -> list[str]:
        return [entry.name for entry in self.entries(part)]

    def fingerprint(self, part: str, count: int | None = None) -> str:
        """Equal for equal data, wherever it lies: from the geometry, the recipe, the names and the pixels."""
        entries, kind = self.entries(part)[:count], "images" if self.has_truth else "sinograms"
        shards = [entry.shard for entry in entries if not entry.position]
        recipes = sorted({digest([shard.geometry.to_dict(), shard.recipe]) for shard in shards})
        pixels = [(entry.name, zlib.crc32(entry.shard.read(kind, entry.position).data)) for entry in entries]
        return digest([recipes, pixels])

    def batches(self, part: str, with_truth: bool = True) -> Batches:
        """This process's share of a part."""
        place = rank_and_count(self.trainer)
        contents = not self.has_truth, with_truth and self.has_truth
        return Batches(self.entries(part), self.splitting, self.batch_size, *contents, *place)

    def train_dataloader(self) -> DataLoader[list[Group]]:
        batches = TrainingBatches(**vars(self.batches("train")), seed=run_seed(), scattered=self.scattered)
        if not (trainer := self.trainer):
            return self._loader(batches)
        steps = math.ceil(len(batches) / trainer.accumulate_grad_batches)
        steps = steps if trainer.max_epochs not in (None, -1) else max(steps, EPOCH_STEPS)
        return self._loader(batches, ResumableSampler(trainer, steps))

    def val_dataloader(self) -> DataLoader[list[Group]]:
        return self._loader(self.batches("validation"))

    def test_dataloader(self) -> DataLoader[list[Group]]:
        return self._loader(self.batches(self.test_on))

    def predict_dataloader(self) -> DataLoader[list[Group]]:
        return self._loader(self.batches(self.test_on, with_truth=False))

    def _loader(self, batches: Batches, sampler: Any = None) -> DataLoader[list[Group]]:
        context = self.start_method if self.num_workers else None
        return make_loader(batches, sampler, num_workers=self.num_workers, multiprocessing_context=context)
