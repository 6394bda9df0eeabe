"""Patches of one measured scan. However large it is, only as much is prepared as the time can use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from n2i.data.batches import Group
from n2i.data.measured import evenly_spaced, kept_split, measured_columns, measured_rays, validation_split
from n2i.data.patches.blocks import PatchData
from n2i.networks.base import PostProcessing
from n2i.objectives.faults import trusted_square
from n2i.objectives.targets import Block, BlockData
from n2i.physics.angles import angle_order
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Split, Splitting

# Work is counted in voxels that the network is applied to.
WORK = 150e6  # that two cores manage in a minute
TARGET_WORK, VALIDATION_WORK = 20e6, 4e6  # in each minute of training
USEFUL_TARGETS = 16e6  # voxels for each minute: its steps meet no more
MAX_REFRESHES, MAX_VALIDATIONS = 6, 12
VISITS, LEAST_BATCHES = 300, 400  # of each voxel by a patch; with more, the network learns the targets' noise
HEIGHTS = (16, 32, 64)  # of a block: thinner is mostly ends; usual; and thicker adds no variety
MIN_VALIDATION_SLICES = 8
FREE_VOXELS = 2**21  # a block of so few gets all its splits, however short the time
THINNEST = 4  # slices; fewer cost as much
BYTES_PER_VOXEL, BYTES_PER_SPLIT = 36, 12  # of the blocks, at the peak: the data, inputs and targets
TRAJECTORY_WORK = 2  # times a circle's: its FBP goes sector by sector, and its rays cross more slices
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
        enough_batches: After which more time would only do harm.
        preparation: The share of the time that making one block's targets takes.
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
        self.sinograms, self.geometry, self.volume = sinograms, geometry, geometry.stacked(len(sinograms))
        self.kept, self.columns = kept_split(geometry), measured_columns(sinograms)
        all_slices, splits = self.volume.all_slices, _splits(self.splitting, geometry)
        thinnest = len(self.volume.self_contained(all_slices[:1]))
        self.span = _span(len(all_slices), all_slices if slices is None else slices, thinnest)

        network = network or PostProcessing()
        area = trusted_square(geometry, self.columns) ** 2
        work = network.work(geometry) * max(1, THINNEST / len(self.span))
        # A target projects and backprojects its held-out views. Only an FBP is shared by the splits.
        more = 2 * (PostProcessing().work(geometry) - 1) * self.splitting.held / self.splitting.sets
        more += 0 if network.refines_fbp else work
        if not self.volume.planar_rows:
            work, more = TRAJECTORY_WORK * work, TRAJECTORY_WORK * more

        def affordable(count: int) -> tuple[float, float]:
            """The slices with so many splits that the time allows, and of those, how many at once."""
            in_time = minutes * TARGET_WORK / area / (work + count * more)
            return in_time, min(in_time, memory / area / (BYTES_PER_VOXEL + count * BYTES_PER_SPLIT))

        least, count = min(max(HEIGHTS[0], thinnest), len(self.span)), 1
        while count < len(splits) and count * least * area < minutes * USEFUL_TARGETS:
            if affordable(count + 1)[1] < least and (least * area > FREE_VOXELS or not network.refines_fbp):
                break
            count += 1
        self.splits = splits[:count]
        in_time, at_once = affordable(count)  # more slices teach more than refreshes
        total = int(np.clip(at_once, least, len(self.span)))
        usual = HEIGHTS[1 if self.volume.planar_rows else 2]  # steep rays would leave a thinner block
        self.count = max(1, total // max(usual, thinnest))
        self.height = total // self.count
        self.refreshes = int(np.clip(in_time / total, 1, MAX_REFRESHES))
        self.preparation = self.height * area * (work + count * more) / (minutes * WORK)
        visits = VISITS * total * area / (batch_size * math.prod(self.patch_shape(patch)))
        self.enough_batches = max(LEAST_BATCHES, visits) if network.refines_fbp else math.inf

        validated = minutes * VALIDATION_WORK / geometry.image_size**2 / work
        self.validation_height = min(
            self.height, max(MIN_VALIDATION_SLICES, thinnest, int(validated / MAX_VALIDATIONS))
        )
        self.validations = int(np.clip(validated / self.validation_height, 1, MAX_VALIDATIONS))

    def patch_shape(self, depth: int) -> tuple[int, int, int]:
        return super().patch_shape(min(depth, self.height))

    def training_blocks(self, step: int) -> tuple[int, Sequence[Block]]:
        return 0, [_Measured(self, slices) for slices in self.places]

    def validation_blocks(self) -> Sequence["_Measured"]:
        first = self.places[len(self.places) // 2].start + (self.height - self.validation_height) // 2
        return [_Measured(self, self.volume.self_contained(range(first, first + self.validation_height)))]

    @cached_property
    def places(self) -> list[range]:
        """Slabs at heights where the rays have crossed something."""
        count = min(max(CANDIDATES, self.count), -(-len(self.span) // self.height))
        count += count > self.count and (count - self.count) % 2  # so that those chosen lie about the middle
        starts = np.linspace(self.span.start, self.span.stop - self.height, count).round().astype(int)
        slabs = [range(start, start + self.height) for start in starts.tolist()]
        if len(slabs) > 1:
            middles = (self.volume.rays_at(slab[len(slab) // 2]) for slab in slabs)
            activity = [float(np.std(self.sinograms[rays.at])) for rays in middles]
            slabs = [slab for slab, level in zip(slabs, activity, strict=True) if level >= max(activity) / 2]
        rows = [len(self.volume.rays(slab).rows) for slab in slabs]
        cheap = max(min(rows), MAX_ROWS_PER_SLICE * self.height)
        return [slabs[k] for k in evenly_spaced(np.flatnonzero(np.array(rows) <= cheap).tolist(), self.count)]


@dataclass(frozen=True)
class _Measured:
    data: ScanPatches
    slices: range

    @property
    def name(self) -> str:
        return f"{self.slices.start}:{self.slices.stop}"

    def load(self) -> BlockData:
        return self._with(self.data.splits)

    def group(self) -> Group:
        """With the views that training never sees."""
        y, geometry, [split], columns, weights = self._with([self.data.kept])
        extras = {} if weights is None else {"ray_weights": weights[None]}
        return Group([self.name], y[None], geometry, split, 0, kept_out=True, columns=columns, extras=extras)

    def _with(self, splits: Sequence[Split]) -> BlockData:
        data = self.data
        rays = data.volume.rays(self.slices)
        geometry = data.volume.part(self.slices, rays.rows)[rays.at[1]]
        y, weights = measured_rays(data.sinograms, rays, data.columns)
        return BlockData(y, geometry, [split.within(rays.views) for split in splits], data.columns, weights)


def _splits(splitting: Splitting, geometry: Geometry) -> list[Split]:
    """Without the views that validate. Those that hold out most make the best targets, and come first."""
    order, usable = angle_order(geometry), validation_split(geometry.views).seen
    splitting.check(len(usable))
    splits = [
        Split(*(order[np.intersect1d(views, usable)] for views in one))
        for one in splitting.splits(len(order))
    ]
    splits.sort(key=lambda split: -len(split.held))
    return [split for split in splits if len(split.held) > 0.4 * len(splits[0].held)]


def _span(rows: int, slices: Sequence[int], thinnest: int) -> range:
    """From the first of the slices to the last, and at least a block high."""
    start, stop = min(slices), max(slices) + 1
    height = min(rows, max(stop - start, HEIGHTS[-1], thinnest))
    start = int(np.clip((start + stop - height) // 2, 0, rows - height))
    return range(start, start + height)
