"""Measured scans as training data. There is no ground truth, so validation is on views kept out."""

import glob
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.data.shards import Shard, sharded
from n2i.errors import InputError
from n2i.files import user_path
from n2i.physics.angles import SAME_ANGLE, angle_order
from n2i.physics.geometry import Geometry
from n2i.physics.geometry.volume import Rays
from n2i.physics.splits import Split, Splitting
from n2i.scans import Scan, find_scans

VALIDATION = Splitting(seen=9, held=1)
VALIDATION_ROWS = 3  # of each scan


class Rows(NamedTuple):
    """The rows to use of one scan."""

    name: str
    sinograms: Any  # `sinograms[row]` is [view, detector]
    geometry: Geometry
    rows: Sequence[int]
    scan: Scan | None = None  # if they come from files


@dataclass(frozen=True)
class _SomeViews:
    sinograms: Any
    views: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.sinograms)

    def __getitem__(self, row: int) -> NDArray[np.float32]:
        return self.sinograms[row][self.views]


def some_views(scan: Rows, count: int | None, arc: float | None) -> Rows:
    """The views within `arc` degrees of the lowest angle, and of those so many evenly spaced ones."""
    views, angles = angle_order(scan.geometry), scan.geometry.angles
    if arc is not None:
        views = views[angles[views] - angles.min() <= math.radians(arc) + SAME_ANGLE]
    if count is not None:
        if not 1 <= count <= len(views):
            raise InputError(
                f"{scan.scan.path if scan.scan else scan.name}: data.views is {count}, and it has "
                f"{len(views)} views{f' within {arc:g}°' if arc else ''}. Give at most that, or null."
            )
        views = views[np.arange(count) * len(views) // count]
    if len(views) == len(angles):
        return scan
    return scan._replace(sinograms=_SomeViews(scan.sinograms, views), geometry=scan.geometry[views])


@dataclass(frozen=True)
class Measured:
    """A row of a scan, as an item of a shard, with its views in angle order."""

    source: Rows
    row: int
    stamp: str

    @property
    def name(self) -> str:
        return f"{self.source.name}/{self.row}"

    def make(self) -> dict[str, NDArray[np.float32]]:
        sinogram = np.asarray(self.source.sinograms[self.row], np.float32)
        return {"sinograms": sinogram[angle_order(self.source.geometry)]}


class UnstoredShard(Shard):
    """Rows that are read once, and so come straight from the scan."""

    def ensure(self) -> None:
        pass

    def read(self, kind: str, index: int) -> NDArray[np.float32]:
        return self.items[index].make()[kind]


class InMemoryShard(Shard):
    """Rows that are made once and written nowhere."""

    def ensure(self) -> None:
        self.arrays = [item.make() for item in self.items]

    def read(self, kind: str, index: int) -> NDArray[np.float32]:
        return self.arrays[index][kind]


def row_shards(source: Rows, part: str, cache: Path | None) -> list[Shard]:
    """All rows train, and all are predicted as the "test" part. A few of them validate."""
    scan = source.scan if cache else None
    stamp, recipe = (scan.fingerprint(), {"calibration": scan.settings}) if scan else ("", {})
    rows = evenly_spaced(source.rows, VALIDATION_ROWS) if part == "validation" else source.rows
    items = [Measured(source, row, stamp) for row in rows]
    contents = cache or Path(), items, source.geometry[angle_order(source.geometry)], recipe
    if part == "test":
        return [UnstoredShard(*contents)]
    return sharded(*contents) if scan else [InMemoryShard(*contents)]


def scans_at(source: Any) -> list[Any]:
    """The scans that a data source is, holds or matches: none, if it is a source of ground truth."""
    if isinstance(source, Scan):
        return [source]
    if not source or source == "phantoms":
        return []
    path = user_path(source)
    places = [path] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207, since it may be absolute
    return [scan for place in places for scan in find_scans(place)]


def validation_split(views: int) -> Split:
    """The views, in angle order, that training may use and those that it never sees."""
    splitting = VALIDATION if views >= VALIDATION.sets else Splitting(max(1, views - 1), 1)
    return splitting.splits(views)[splitting.sets // 2]


def kept_split(geometry: Geometry) -> Split:
    """The same as indices of the scan's views."""
    order = angle_order(geometry)
    return Split(*(order[views] for views in validation_split(len(order))))


def measured_rays(sinograms: Any, rays: Rays, columns: range | None) -> tuple[Tensor, Tensor | None]:
    """Their values and, if some within the measured `columns` were made up, their weights."""
    y = torch.tensor(np.asarray(sinograms[rays.at]), dtype=torch.float32)
    if not hasattr(sinograms, "weights"):
        return y, None
    weights = torch.as_tensor(sinograms.weights[rays.at])
    measured = weights if columns is None else weights[..., columns.start : columns.stop]
    return y, weights if measured.min() < 1 else None


def measured_columns(sinograms: Any) -> range | None:
    """From the first to the last, if a scan's views are continued past them."""
    if not hasattr(sinograms, "weights"):
        return None
    weights = sinograms.weights[len(sinograms) // 2]
    found = np.flatnonzero(weights.any(axis=0))
    return range(found[0], found[-1] + 1) if 2 < len(found) < weights.shape[-1] else None


def evenly_spaced(values: Sequence[int], count: int) -> list[int]:
    """At most `count` of the values, from the middles of equal stretches."""
    count = min(count, len(values))
    return [values[(2 * k + 1) * len(values) // (2 * count)] for k in range(count)]
