"""Reading a stack of frames by rows, in bounded memory and with each frame decoded once."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from n2i.scans.frames import ALL, Array, Frames, Views

READ_VALUES = 2**24  # at once: 64 MiB as float32. Rows from a folder cost one opening of every file
LARGE_CHUNK = 32  # rows or views. The calibration reads a few of each, several times


class StoredRows:
    """The stored values, [row, view, column].

    A compressed frame is decoded whole for any of its rows, so reading block after block would take
    quadratic time. Such frames are decoded at the first read, into a temporary file that is sorted by row.
    """

    def __init__(self, frames: Frames) -> None:
        views, rows, columns = frames.shape
        self.frames, self.shape = frames, (rows, views, columns)
        self.height = max(1, READ_VALUES // (views * columns))  # of a block that is worth a read
        self._to_decode = frames.chunks[1] > 2 * self.height or max(frames.chunks[:2]) > LARGE_CHUNK
        self._copy: tuple[IO[bytes], np.dtype[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredRows, (self.frames,)

    def read(self, rows: range, views: slice | Views = ALL) -> Array:
        if self._to_decode:
            self._copy, self._to_decode = self._decode(), False
        index = slice(rows.start, rows.stop, rows.step)
        if self._copy is None:
            runs = [views] if isinstance(views, slice) else [run for _, run in even_runs(views, len(views))]
            parts = [self.frames.read(run, index) for run in runs]
            return (np.concatenate(parts) if parts[1:] else parts[0]).transpose(1, 0, 2)
        # A map has no file position, which forked loader workers would share.
        return np.array(np.memmap(*self._copy, "r", shape=self.shape)[index, views], np.float32)

    def _decode(self) -> tuple[IO[bytes], np.dtype[Any]] | None:
        """The temporary file and its type of values, or None where the disk has no room for it."""
        stored, wide = self.frames.dtype.newbyteorder("="), np.dtype(np.float32)
        for dtype in [stored, wide] if stored.itemsize < wide.itemsize else [wide]:
            if shutil.disk_usage(tempfile.gettempdir()).free < 2 * dtype.itemsize * math.prod(self.shape):
                break
            file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
            weakref.finalize(self, file.close)
            if self._write(file, dtype):
                return file, dtype
            file.close()
        return None

    def _write(self, file: IO[bytes], dtype: np.dtype[Any]) -> bool:
        """False if the type cannot hold what the reader makes of the stored values."""
        rows, views, columns = self.shape
        chunk, band = self.frames.chunks[0], min(self.frames.chunks[1], rows)
        step = chunk * max(1, READ_VALUES // (chunk * band * columns))
        for top in range(0, rows, band):
            for view in range(0, views, step):
                part = self.frames.read(slice(view, view + step), slice(top, top + band)).transpose(1, 0, 2)
                for row, values in enumerate(part, top):
                    with np.errstate(invalid="ignore"):
                        narrow = np.ascontiguousarray(values, dtype)
                    if dtype != values.dtype and not np.array_equal(narrow, values):
                        return False
                    file.seek(dtype.itemsize * columns * (row * views + view))
                    file.write(narrow.data)
        file.flush()
        return True


def even_runs(views: Views, longest: int) -> Iterator[tuple[slice, slice]]:
    """Stretches of evenly spaced views: their places among `views`, and the one slice that reads them."""
    start, steps = 0, np.diff(views).tolist()
    for stop in range(1, len(views) + 1):
        if stop == len(views) or stop - start == longest or steps[stop - 1] != steps[start]:
            step = steps[start] if stop - start > 1 else 1
            yield slice(start, stop), slice(int(views[start]), int(views[stop - 1]) + 1, step)
            start = stop
