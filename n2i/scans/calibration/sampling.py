"""The parts of a scan that the calibration looks at: a few rows of all views, or all rows of a few views."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from n2i.scans.blocks import READ_VALUES, StoredRows, even_runs
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.calibration.realigned import Realigned
from n2i.scans.frames import Array, Views, binned

SAMPLE_ROWS = 7  # at most
SAMPLE_VALUES = 2**23  # at most, unless one row has more
GLIMPSE = (40, 128)  # views, and pixels along a side
THUMBNAIL_VALUES = 2**25  # at most, unless that leaves fewer than 16 rows
PROFILE_ROWS = 1024  # at most


def sample_rows(stored: StoredRows, rows: Sequence[int]) -> range:
    """Some evenly spaced ones of these consecutive rows."""
    _, views, columns = stored.shape
    count = min(SAMPLE_ROWS, max(1, SAMPLE_VALUES // (views * columns)), len(rows))
    step = len(rows) // count
    start = rows[0] + (len(rows) - 1 - step * (count - 1)) // 2
    return range(start, start + step * (count - 1) + 1, step)


class Thumbnails(NamedTuple):
    """Some whole `views` as binned `images` [row, view, column], and the means of their rows [view, row]."""

    views: Views
    images: Array
    binning: tuple[int, int]
    profiles: Array
    profile_binning: int


@dataclass(frozen=True, eq=False)
class Sample:
    """Line integrals [row, view, column] of some `rows`, and the way to more. Blank views do not count."""

    rows: range
    values: Array
    stored: StoredRows
    attenuation: Attenuation
    realigned: Realigned | None = None  # of the radiographs
    roll: float = 0.0  # that has been undone in the values

    @cached_property
    def sinogram(self) -> Array:
        """The mean of the rows, which is the sinogram of their slices' mean."""
        return np.asarray(self.values.mean(axis=0))

    def radiographs(self, views: Views) -> Iterator[Array]:
        """The line integrals [row, column] of each of these views."""
        rows, _, columns = self.stored.shape
        longest = max(1, READ_VALUES // (2 * rows * columns))
        for run, frames in even_runs(self.attenuation.views[views], longest):
            stored = self.stored.read(range(rows), frames)
            y = self.attenuation.of_views(stored, range(rows), views[run])
            y = self.realigned.only(views[run])(y, range(rows)) if self.realigned else y
            yield from y.transpose(1, 0, 2)

    def thumbnails(self, views: Views, side: int) -> Thumbnails:
        rows, _, columns = self.stored.shape
        width, fine = math.ceil(columns / side), math.ceil(rows / PROFILE_ROWS)
        height = math.ceil(rows / np.clip(THUMBNAIL_VALUES * width // (len(views) * columns), 16, side))
        images = np.empty((rows // height, len(views), columns // width), np.float32)
        profiles = np.empty((len(views), rows // fine), np.float32)
        for place, image in enumerate(self.radiographs(views)):
            images[:, place] = binned(binned(image, height, axis=0), width)
            profiles[place] = binned(image.mean(axis=1), fine)
        return Thumbnails(views, images, (height, width), profiles, fine)

    @cached_property
    def glimpse(self) -> Thumbnails:
        count = len(self.attenuation.views)
        return self.thumbnails(np.arange(0, count, math.ceil(count / GLIMPSE[0])), GLIMPSE[1])

    def steadied(self, stage: Realigned, roll: float, aspect: float) -> Sample:
        """After the stage's shifts. The `values` are also turned upright by `roll` radians."""
        assert stage.shifts is not None
        center, columns = stage.geometry.axis_column, np.arange(self.values.shape[2])
        if not roll and not stage.shifts[:, 1].any():
            return replace(self, values=stage(self.values, self.rows), realigned=stage)
        upright = columns - center + 1j * aspect * (np.array(self.rows)[:, None] - stage.pivot)
        place, values = upright * np.exp(-1j * roll), np.empty_like(self.values)
        for view, image in enumerate(self.radiographs(np.arange(values.shape[1]))):
            across, along = stage.shifts[view]
            where = [stage.pivot + place.imag / aspect + along, center + place.real + across]
            values[:, view] = ndimage.map_coordinates(image, where, order=1, mode="nearest")
        return replace(self, values=values, realigned=stage, roll=roll)
