"""The parts of a scan that the calibration looks at: a few rows of all views, or all rows of a few views."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from n2i.scans.blocks import READ_VALUES, StoredRows
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.frames import Array

SAMPLE_ROWS = 7  # at most
SAMPLE_VALUES = 2**23  # at most, unless one row has more


def sample_rows(stored: StoredRows, rows: Sequence[int]) -> range:
    """Some evenly spaced ones of these consecutive rows."""
    _, views, columns = stored.shape
    count = min(SAMPLE_ROWS, max(1, SAMPLE_VALUES // (views * columns)), len(rows))
    step = len(rows) // count
    start = rows[0] + (len(rows) - 1 - step * (count - 1)) // 2
    return range(start, start + step * (count - 1) + 1, step)


@dataclass(frozen=True, eq=False)
class Sample:
    """Line integrals [row, view, column] of some `rows`, and the way to more. Blank views do not count."""

    rows: range
    values: Array
    stored: StoredRows
    attenuation: Attenuation

    def radiographs(self, views: NDArray[np.intp]) -> Iterator[Array]:
        """The line integrals [row, column] of each of these views, which rise."""
        rows, _, columns = self.stored.shape
        frames = self.attenuation.views[views]
        for run in _even_runs(frames, max(1, READ_VALUES // (2 * rows * columns))):
            first, last = frames[run][[0, -1]]
            step = max(1, (last - first) // max(1, len(frames[run]) - 1))
            stored = self.stored.read(range(rows), slice(first, last + 1, step))
            yield from self.attenuation.of_views(stored, range(rows), views[run]).transpose(1, 0, 2)


def _even_runs(numbers: NDArray[np.intp], longest: int) -> Iterator[slice]:
    """Stretches of evenly spaced numbers, since one slice reads each."""
    start, steps = 0, np.diff(numbers)
    for stop in range(1, len(numbers) + 1):
        if stop == len(numbers) or stop - start == longest or steps[stop - 1] != steps[start]:
            yield slice(start, stop)
            start = stop
