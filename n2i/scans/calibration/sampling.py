"""The parts of a scan that the calibration looks at: a few rows of all views, or all rows of a few views."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from n2i.scans.blocks import READ_VALUES, StoredRows, even_runs
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.frames import Array, Views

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

    def radiographs(self, views: Views) -> Iterator[Array]:
        """The line integrals [row, column] of each of these views."""
        rows, _, columns = self.stored.shape
        for run, frames in even_runs(
            self.attenuation.views[views], max(1, READ_VALUES // (2 * rows * columns))
        ):
            stored = self.stored.read(range(rows), frames)
            yield from self.attenuation.of_views(stored, range(rows), views[run]).transpose(1, 0, 2)
