"""The calibrated sinograms of a scan and the weights of their rays, made when they are asked for."""

import operator
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.scans.blocks import StoredRows
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.frames import ALL, BLOCK_VALUES, Array, Mask, Views, binned
from n2i.scans.stages import Rows, Stage, chained
from n2i.scans.weights import Weighing


class Projections(Sequence[Array]):
    """Float32, indexed like an array [detector row, view, detector]. Each index gives a new array.

    Lists of rows and of views select all their pairs. Only those views are held.
    """

    path: Path
    shape: tuple[int, int, int]
    dtype = np.dtype(np.float32)
    ndim = 3
    reads_all_views = True  # whichever are asked for

    @abstractmethod
    def _read(self, rows: range, views: Views) -> Array:
        """A few consecutive rows."""

    @property
    @abstractmethod
    def weights(self) -> "Projections":
        """Of each ray: 1 if it was measured, and 0 if its value is made up."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:  # type: ignore[override]
        rows, *rest = index if isinstance(index, tuple) else (index,)
        views = np.arange(self.shape[1])
        if rest and rest[0] is not None and rest[0] is not ... and np.ndim(rest[0]) < 2:
            asked = views[rest[0]]
            views = np.unique(asked)
            is_run = isinstance(rest[0], slice) or (not rest[1:] and np.array_equal(asked, views))
            backwards = is_run and not np.array_equal(asked, views)
            rest[0] = slice(None, None, -1 if backwards else 1) if is_run else views.searchsorted(asked)
        if isinstance(rows, slice) or np.ndim(rows):
            return self._block(np.arange(len(self))[rows], views)[ALL, *rest]
        if not -len(self) <= (row := operator.index(rows)) < len(self):
            raise IndexError(f"The scan has rows 0 to {len(self) - 1}, and no row {row}.")
        return self._block(np.array([row % len(self)]), views)[0][*rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype=dtype)

    def __repr__(self) -> str:
        return "<Projections: {} rows of {} views × {} columns>".format(*self.shape)

    def _block(self, rows: NDArray[np.intp], views: Views) -> Array:
        if len(rows) == 1 and len(views):
            return np.asarray(self._read(range(rows[0], rows[0] + 1), views))
        shape = (len(rows), len(views), self.shape[2])
        limits.check_array_size(f"{self.path}, {len(rows)} rows at once", shape)
        stack, done = np.empty(shape, np.float32), 0
        height = max(1, BLOCK_VALUES // (self.shape[1] * self.shape[2]))
        for run in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if stack.size else ():
            for top in run[::height]:
                block = self._read(range(top, min(top + height, run[-1] + 1)), views)
                stack[done : done + len(block)] = block
                done += len(block)
        return stack


@dataclass(eq=False, repr=False)
class Calibrated(Projections):
    """The stored rows after the `attenuation` and the other `stages`, binned by (rows, columns)."""

    path: Path
    stored: StoredRows
    attenuation: Attenuation
    stages: Sequence[Stage]
    binning: tuple[int, int]
    are_weights: bool = False

    def __post_init__(self) -> None:
        rows, _, columns = self.stored.shape
        self.shape = rows // self.binning[0], len(self.attenuation.views), columns // self.binning[1]
        self.reads_all_views = any(getattr(stage, "needs_all_views", False) for stage in self.stages)
        self._stuck = cache(partial(self.attenuation.stuck_in, self.stored))
        self._last: tuple[Views, Rows] | None = None  # a chain keeps blocks for the rows that follow

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibrated, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def weights(self) -> Projections:
        return replace(self, are_weights=True)

    def _read(self, rows: range, views: Views) -> Array:
        height, width = self.binning
        read = np.arange(self.shape[1]) if self.reads_all_views else views
        block = self._chain(read)(range(rows.start * height, rows.stop * height))
        block = block if len(read) == len(views) else block.take(views, 1)
        return binned(binned(block, height, axis=0), width)

    def _chain(self, views: Views) -> Rows:
        if (last := self._last) is None or not np.array_equal(last[0], views):
            whole = len(views) == self.shape[1]
            first = self.attenuation if whole else self.attenuation.only(views, self._stuck_pixels)
            later = [stage.only(views) if hasattr(stage, "only") else stage for stage in self.stages]
            stages: list[Stage] = [Weighing(first, later)] if self.are_weights else [first, *later]
            last = self._last = views, chained(self.stored, stages, ALL if whole else first.views)
        return last[1]

    def _stuck_pixels(self, rows: range) -> Mask:
        """Found once, in the blocks that are worth a read."""
        height, every = self.stored.height, range(self.stored.shape[0])
        return np.array([self._stuck(every[row - row % height :][:height])[row % height] for row in rows])
