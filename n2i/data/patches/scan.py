"""Patches of one measured scan. However large it is, only as much is prepared as the time can use."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from n2i.data.batches import Group
from n2i.data.measured import angle_order, evenly_spaced, measured_columns, validation_split
from n2i.data.patches.blocks import PatchData
from n2i.networks.base import PostProcessing
from n2i.objectives.targets import Block, BlockData
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Split

# Work is counted in voxels that the network is applied to.
WORK = 150e6  # that two cores manage in a minute
TARGET_WORK, VALIDATION_WORK = 18e6, 8e6  # in each minute of training
MAX_REFRESHES, MAX_VALIDATIONS = 6, 12
HEIGHTS = (16, 64)  # slices in a block: a thinner one is mostly ends, and a thicker one adds no variety
MIN_VALIDATION_SLICES = 8
THINNEST = 4  # slices; fewer cost as much
BYTES_PER_VOXEL = 48  # of one refresh's blocks, at the peak: the data, the FBP, the target and what makes it
CANDIDATES = 9  # heights whose rows are looked at
MAX_ROWS_PER_SLICE = 4  # a cone's slabs far from the source's plane need more


class ScanPatches(PatchData):
    """Every tenth view is kept out of training, to validate on.

    Args:
        sinograms: Line integrals, indexed like an array [detector row, view, column].
        geometry: Of all those rows, with an image that holds the whole object.
        slices: Those of interest. Blocks lie among them or around them.
        minutes: Of training, which decide how much is worth preparing.
        memory: Bytes that the blocks may take.
        network: That is trained, whose cost counts. None is one that refines the FBP.

    The other arguments are those of `Volumes`.

    Attributes:
        validations: How many the time can afford.
        preparation: The share of the time that making one block's target takes.
    """

    def __init__(
        self,
        sinograms: Any,
        geometry: Geometry,
        slices: Sequence[int] | None = None,
        minutes: float = 10.0,
        memory: float = 4e9,
        split: str | int = "4:1",
        batch_size: int = 2,
        patch: int = 32,
        network: PostProcessing | None = None,
    ) -> None:
        super().__init__(split, batch_size, patch)
        self.sinograms, self.geometry, self.order = sinograms, geometry, angle_order(geometry)
        self.kept = validation_split(geometry.views)
        self.columns = measured_columns(sinograms)
        self.splitting.check(len(self.kept.seen))
        self.span = _span(len(sinograms), range(len(sinograms)) if slices is None else slices)

        area, cost = geometry.image_size**2, (network or PostProcessing()).work(geometry)
        cost *= max(1, THINNEST / len(self.span))
        affordable = minutes * TARGET_WORK / area / cost
        at_once = min(affordable, memory / BYTES_PER_VOXEL / area)  # more blocks teach more than refreshes
        self.height = min(len(self.span), int(np.clip(at_once / self.splitting.sets, *HEIGHTS)))
        slabs = -(-len(self.span) // self.height)
        self.count = int(np.clip(at_once / self.height, 1, slabs * self.splitting.sets))
        self.refreshes = int(np.clip(affordable / (self.count * self.height), 1, MAX_REFRESHES))
        self.preparation = 2 * self.height * area * cost / (minutes * WORK)

        validated = minutes * VALIDATION_WORK / area / cost
        self.validation_height = min(
            self.height, max(MIN_VALIDATION_SLICES, int(validated / MAX_VALIDATIONS))
        )
        self.validations = int(np.clip(validated / self.validation_height, 1, MAX_VALIDATIONS))

    def training_blocks(self, step: int) -> tuple[int, Sequence[Block]]:
        places = self.places
        return 0, [_Measured(self, places[k * len(places) // self.count], k) for k in range(self.count)]

    def validation_blocks(self) -> Sequence["_Measured"]:
        first = self.places[len(self.places) // 2].start + (self.height - self.validation_height) // 2
        return [_Measured(self, range(first, first + self.validation_height), None)]

    @cached_property
    def places(self) -> list[range]:
        """Slabs at heights where the rays have crossed something."""
        count = min(max(CANDIDATES, self.count), -(-len(self.span) // self.height))
        starts = np.linspace(self.span.start, self.span.stop - self.height, count).round().astype(int)
        slabs = [range(start, start + self.height) for start in starts.tolist()]
        if len(slabs) > 1:
            activity = [float(np.std(self.sinograms[slab[len(slab) // 2]])) for slab in slabs]
            slabs = [slab for slab, level in zip(slabs, activity, strict=True) if level >= max(activity) / 2]
        rows = [len(self.geometry.slab(slab).rows) for slab in slabs]
        cheap = max(min(rows), MAX_ROWS_PER_SLICE * self.height)
        return [slabs[k] for k in evenly_spaced(np.flatnonzero(np.array(rows) <= cheap).tolist(), self.count)]


@dataclass(frozen=True)
class _Measured:
    data: ScanPatches
    slices: range
    number: int | None  # None validates

    @property
    def name(self) -> str:
        return f"{self.slices.start}:{self.slices.stop}" + ("" if self.number is None else f"/{self.number}")

    def load(self, refresh: int) -> BlockData:
        data, (rows, geometry) = self.data, self.data.geometry.slab(self.slices)
        y = torch.tensor(np.asarray(data.sinograms[rows.start : rows.stop]), dtype=torch.float32)
        seen, held = data.kept
        if self.number is not None:
            splits = data.splitting.splits(len(seen))
            seen, held = (
                data.kept.seen[views] for views in splits[(self.number + refresh * data.count) % len(splits)]
            )
        return BlockData(y, geometry, Split(data.order[seen], data.order[held]), data.columns, self.slices)

    def group(self) -> Group:
        y, geometry, split, columns, _ = self.load(0)
        return Group([self.name], y[None], geometry, split, 0, kept_out=True, columns=columns)


def _span(rows: int, slices: Sequence[int]) -> range:
    """From the first of the slices to the last, and at least a block high."""
    start, stop = min(slices), max(slices) + 1
    height = min(rows, max(stop - start, HEIGHTS[1]))
    start = int(np.clip((start + stop - height) // 2, 0, rows - height))
    return range(start, start + height)
