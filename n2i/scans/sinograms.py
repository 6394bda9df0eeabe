"""The calibrated sinograms of a scan, made when they are asked for."""

import operator
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.scans.blocks import StoredRows
from n2i.scans.frames import BLOCK_VALUES, Array
from n2i.scans.stages import Stage, chained


class LineIntegrals(Sequence[Array]):
    """Float32, indexed like an array [detector row, view, detector]. Each index gives a new array."""

    path: Path
    shape: tuple[int, int, int]
    dtype = np.dtype(np.float32)
    ndim = 3

    @abstractmethod
    def _read(self, rows: range) -> Array:
        """A few consecutive rows."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:  # type: ignore[override]
        if isinstance(index, tuple):
            part = self[index[0]]
            return part[(slice(None),) * (part.ndim - 2) + index[1:]]
        if not isinstance(index, slice) and np.ndim(index) == 0:
            return self._row(operator.index(index))
        rows = np.arange(len(self))[index]
        shape = (len(rows), *self.shape[1:])
        limits.check_array_size(f"{self.path}, {len(rows)} rows at once", shape)
        stack, done = np.empty(shape, np.float32), 0
        height = max(1, BLOCK_VALUES // (shape[1] * shape[2]))
        for run in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1):
            for top in run[::height]:
                block = self._read(range(top, min(top + height, run[-1] + 1)))
                stack[done : done + len(block)] = block
                done += len(block)
        return stack

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype=dtype)

    def __repr__(self) -> str:
        return "<Line integrals: {} rows of {} views × {} columns>".format(*self.shape)

    def _row(self, row: int) -> Array:
        if not -len(self) <= row < len(self):
            raise IndexError(f"The scan has rows 0 to {len(self) - 1}, and no row {row}.")
        row %= len(self)
        return np.asarray(self._read(range(row, row + 1))[0])


class Calibrated(LineIntegrals):
    """The stored rows after the stages, which leave so many `views`, and binned by (rows, columns)."""

    def __init__(
        self, path: Path, stored: StoredRows, stages: Sequence[Stage], views: int, binning: tuple[int, int]
    ) -> None:
        self.path, self.stored, self.stages, self.binning = path, stored, tuple(stages), binning
        self.shape = stored.shape[0] // binning[0], views, stored.shape[2] // binning[1]
        self._unbinned = chained(stored, stages)

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibrated, (self.path, self.stored, self.stages, self.shape[1], self.binning)

    def _read(self, rows: range) -> Array:
        height, width = self.binning
        block = self._unbinned(range(rows.start * height, rows.stop * height))
        return binned(binned(block, height, axis=0), width)


def binned(values: NDArray[Any], factor: int, axis: int = -1) -> NDArray[Any]:
    """The means of every `factor` values along an axis. Those left over at the end are dropped."""
    if factor == 1:
        return values
    before, end = (slice(None),) * (axis % values.ndim), values.shape[axis] // factor * factor
    # Strided sums are several times faster than a mean over a short last axis.
    return np.asarray(sum(values[(*before, slice(first, end, factor))] for first in range(factor)) / factor)
