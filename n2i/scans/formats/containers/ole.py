"""Streams of an OLE compound file. olefile reads a stream only whole, so frames are read where they lie."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from n2i.errors import import_extra
from n2i.scans.formats.containers.images import read_errors
from n2i.scans.frames import ALL, Array, Frames, InMemory

MARK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
MAX_LIST_BYTES = 2**22  # of a stream of numbers that is no image

Extents = NDArray[np.int64]  # [run, 2]: where in the file each run of a stream starts, and its length


class Storage:
    """An open file's streams, by names that ignore case."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file = path.absolute(), file
        self.following = np.asarray(file.fat, np.int64)  # each sector's next
        self.ends = np.flatnonzero(self.following != np.arange(1, len(self.following) + 1))  # of runs

    def _entry(self, name: str) -> Any:
        entry = self.file.root
        for part in name.lower().split("/"):
            entry = entry and entry.kids_dict.get(part)
        return entry

    def __contains__(self, name: str) -> bool:
        return self._entry(name) is not None

    def numbers(self, name: str, dtype: DTypeLike = "<f4") -> NDArray[np.float64]:
        """None at all where the stream is absent."""
        if (entry := self._entry(name)) is None or entry.size > MAX_LIST_BYTES:
            return np.zeros(0)
        data = self.file.openstream(name).read()
        return np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize).astype(np.float64)

    def first(self, name: str, dtype: DTypeLike = "<f4") -> float:
        """Zero where there is no such number."""
        found = self.numbers(name, dtype)
        return float(found[0]) if len(found) and abs(found[0]) < 1e12 else 0.0

    def frames(self, names: Sequence[str], shape: tuple[int, int], dtype: np.dtype[Any]) -> Frames:
        size = shape[0] * shape[1] * dtype.itemsize
        for name in names:
            if (entry := self._entry(name)) is None or entry.size != size:
                raise ValueError(f"{name} is not there, or is no image of {shape[0]} × {shape[1]}")
        if size < self.file.minisectorcutoff:  # small streams lie within another
            images = [
                np.frombuffer(self.file.openstream(name).read(), dtype).reshape(shape) for name in names
            ]
            return InMemory(np.stack(images))
        if size * len(names) > self.path.stat().st_size:
            raise ValueError("it is too short for its images")
        return StreamFrames(self.path, [self._extents(self._entry(name)) for name in names], shape, dtype)

    def _extents(self, entry: Any) -> Extents:
        runs, sector, left, size = [], entry.isectStart, entry.size, self.file.sectorsize
        while left > 0:
            if not 0 <= sector <= self.ends[-1]:
                raise ValueError(f"{entry.name} ends early")
            last = int(self.ends[np.searchsorted(self.ends, sector)])
            start = (sector + 1) * size  # the header is sector -1
            runs.append((start, min(left, (last + 1 - sector) * size)))
            sector, left = int(self.following[last]), left - runs[-1][1]
        return np.array(runs, np.int64)


class StreamFrames(Frames):
    def __init__(
        self, path: Path, streams: list[Extents], shape: tuple[int, int], dtype: np.dtype[Any]
    ) -> None:
        self.path, self.streams, self.shape, self.dtype = path, streams, (len(streams), *shape), dtype

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        streams, wanted = self.streams[views], range(self.shape[1])[rows]
        values = np.empty((len(streams), len(wanted), len(range(self.shape[2])[columns])), np.float32)
        block = np.empty((len(wanted), self.shape[2]), self.dtype)
        parts = [(wanted.start, block)] if wanted.step == 1 else list(zip(wanted, block, strict=True))
        with read_errors(self.path), self.path.open("rb", buffering=0) as file:
            for index, extents in enumerate(streams):
                for row, part in parts:
                    start = row * self.shape[2] * self.dtype.itemsize
                    _fill(file, extents, start, part.reshape(-1).view(np.uint8))
                values[index] = block[:, columns]
        return values


def _fill(file: io.FileIO, extents: Extents, start: int, buffer: NDArray[np.uint8]) -> None:
    """With the stream's bytes from `start` on."""
    for offset, length in extents.tolist():
        if start < length and len(buffer):
            part, buffer = buffer[: length - start], buffer[length - start :]
            file.seek(offset + start)
            if file.readinto(part.data) != len(part):
                raise ValueError("it ends early")
        start = max(0, start - length)


@contextmanager
def opened(path: Path) -> Iterator[Storage]:
    olefile = import_extra("olefile", "zeiss", path)
    with read_errors(path), path.open("rb") as stream, np.errstate(all="ignore"):
        _check_header(stream.read(76), path.stat().st_size)
        yield Storage(path, olefile.OleFileIO(stream))


def _check_header(header: bytes, size: int) -> None:
    """olefile takes the header's word for how much to read."""
    shift = int.from_bytes(header[30:32], "little")
    table_sectors = [int.from_bytes(header[start : start + 4], "little") for start in (44, 64, 72)]
    if shift not in (9, 12) or header[32:34] != b"\6\0" or max(table_sectors) << shift > size:
        raise ValueError("its header is damaged, or describes a longer file")
