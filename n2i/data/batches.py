"""Which slices, split and augmentation make up each step.

A training batch is a pure function of the seed and its number. That is what makes a resumed run, a run with
loader workers and a run on several processes take the same steps.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from n2i.data.measured import validation_split
from n2i.data.shards import Shard
from n2i.data.simulation import Simulated
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Split, Splitting
from n2i.physics.transform import RayTransform

ORDER, STEP, DROPOUT = range(3)  # independent streams of random numbers
_peaks: dict[tuple[Path, int], float] = {}  # of clean sinograms, each of which costs a projection


class ShardEntry(NamedTuple):
    """Where a slice is stored."""

    shard: Shard
    position: int

    @property
    def name(self) -> str:
        return self.shard.items[self.position].name

    def marks(self) -> set[str]:
        """Of its ground truth. A measured slice has none."""
        item = self.shard.items[self.position]
        return item.truth.marks() if isinstance(item, Simulated) else set()


class Group(NamedTuple):
    """Slices of one geometry. A batch is a list of groups, and has one unless it mixes measured scans."""

    names: list[str]
    sinogram: Tensor  # [batch, view, detector], or [batch, detector row, view, column] of volumes
    geometry: Geometry
    split: Split
    seed: int  # for what else is random in this step
    truth: Tensor | None = None  # [batch, row, column]
    splitting: Splitting | None = None  # from which a training step's split was drawn
    kept_out: bool = False  # whether training never sees the split's held views, so that they can validate it
    columns: range | None = None  # that were measured, if the views are continued past them
    extras: Mapping[str, Any] = {}  # a tensor [batch, ...] or a list for each key, such as "sigma"

    def singles(self) -> Iterator["Group"]:
        """A group for each slice."""
        for i, name in enumerate(self.names):
            truth = None if self.truth is None else self.truth[i, None]
            extras = {key: values[i : i + 1] for key, values in self.extras.items()}
            yield self._replace(names=[name], sinogram=self.sinogram[i, None], truth=truth, extras=extras)

    def seen(self) -> "Group":
        """Without the split's held views."""
        views = self.split.seen
        return self._replace(sinogram=self.sinogram[..., views, :], geometry=self.geometry[views])

    def to(self, device: torch.device) -> "Group":
        truth = None if self.truth is None else self.truth.to(device)
        extras = {key: x.to(device) if isinstance(x, Tensor) else x for key, x in self.extras.items()}
        return self._replace(sinogram=self.sinogram.to(device), truth=truth, extras=extras)


@dataclass
class Batches(Dataset[list[Group]]):
    """This process's share of the entries, in order. One that runs out first gets empty batches."""

    entries: Sequence[ShardEntry]
    splitting: Splitting
    size: int
    keeps_out: bool  # some views, from all training
    with_truth: bool
    rank: int = 0
    processes: int = 1

    def __len__(self) -> int:
        return -(-len(self.entries) // (self.size * self.processes))

    def __getitem__(self, number: int) -> list[Group]:
        groups = []
        for geometry, entries in _by_geometry(
            [self.entries[i] for i in self._places(number) if i < len(self.entries)]
        ):
            views = geometry.views
            split = validation_split(views) if self.keeps_out else self.splitting.splits(views)[0]
            groups.append(self._group(entries, geometry, split, seed=0)._replace(kept_out=self.keeps_out))
        return groups

    def _places(self, number: int) -> range:
        first = (number * self.processes + self.rank) * self.size
        return range(first, first + self.size)

    def _group(self, entries: Sequence[ShardEntry], geometry: Geometry, split: Split, seed: int) -> Group:
        def read(kind: str) -> Tensor:
            return torch.from_numpy(np.stack([shard.read(kind, position) for shard, position in entries]))

        truth = read("images") if self.with_truth else None
        names = [entry.name for entry in entries]
        noises = [_noise(entry) for entry in entries]
        extras = {key: torch.tensor([noise[key] for noise in noises]) for key in noises[0]}
        return Group(names, read("sinograms"), geometry, split, seed, truth, self.splitting, extras=extras)


@dataclass
class TrainingBatches(Batches):
    """An endless stream: one shuffle of the entries after another. All slices of a step share its split."""

    seed: int = 0
    scattered: bool = False

    def __getitem__(self, number: int) -> list[Group]:
        groups = []
        for geometry, entries in _by_geometry([self._entry(place) for place in self._places(number)]):
            rng = np.random.default_rng([self.seed, STEP, number])
            usable = validation_split(geometry.views).seen if self.keeps_out else np.arange(geometry.views)
            split = draw_split(self.splitting, len(usable), rng, self.scattered)
            group = self._group(entries, geometry[usable], split, int(rng.integers(2**62)))
            groups.append(group._replace(sinogram=group.sinogram[:, usable]))
        return groups

    def _entry(self, place: int) -> ShardEntry:
        shuffle, index = divmod(place, len(self.entries))
        return self.entries[
            np.random.default_rng([self.seed, ORDER, shuffle]).permutation(len(self.entries))[index]
        ]


def draw_split(splitting: Splitting, views: int, rng: np.random.Generator, scattered: bool = False) -> Split:
    if scattered:
        return splitting.scattered(views, rng)
    splits = splitting.splits(views)
    return splits[rng.integers(len(splits))]


def run_seed() -> int:
    """What `lightning.seed_everything` was given, or zero. It fixes the order, splits and augmentation."""
    return int(os.environ.get("PL_GLOBAL_SEED", 0))


def _noise(entry: ShardEntry) -> dict[str, float]:
    """What a simulation knows of its own noise, as it was drawn."""
    item = entry.shard.items[entry.position]
    if not isinstance(item, Simulated):
        return {}
    if item.simulation.photons:
        return {"photons": item.simulation.photons}
    key = entry.shard.path, entry.position
    if key not in _peaks:
        _peaks[key] = float(
            RayTransform(entry.shard.geometry)(entry.shard.read("images", entry.position)).max()
        )
    return {"sigma": item.simulation.noise * _peaks[key]}


def _by_geometry(entries: Sequence[ShardEntry]) -> Iterator[tuple[Geometry, list[ShardEntry]]]:
    return ((geometry, list(same)) for geometry, same in groupby(entries, lambda entry: entry.shard.geometry))
