"""Where the slices go: what every store does, and the one of TIFF files."""

import json
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tifffile
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.files import PARTIAL, atomic, writing
from n2i.ticks import ticking
from n2i.volumes.output.voxels import Encoding, Voxels

FILE_BYTES = 4096  # that a file takes beside its values: its header, and the rest of its last block
SIGNATURE = "n2i reconstruct"  # a TIFF's Software tag, which a program that saves it anew replaces
SCRATCH, FBP = ".n2i.scratch", "fbp"
NOTE = re.compile(r"(\d+)-(\d+)")
FLOATS = Encoding()


@dataclass(frozen=True)
class Store(ABC):
    """A kill leaves each slice whole or missing. Several processes may write, each its own layers."""

    folder: Path  # of the result
    grid: Voxels
    encoding: Encoding = FLOATS
    check: Callable[[], None] = lambda: None  # raises if what was just computed is not to be kept
    is_fbp: bool = False  # whether it is the FBP beside a result

    name: ClassVar[str]
    layer: ClassVar[int] = 1  # so many slices in a row share their files

    @property
    def path(self) -> Path:
        return self.folder / (FBP * self.is_fbp) / self.name

    @property
    def disk_bytes(self) -> float:
        """Of the whole result, at most."""
        return len(self.grid.slices) * (self._slice_bytes + FILE_BYTES)

    @abstractmethod
    def prepare(self) -> None:
        """Once, before any process writes."""

    @abstractmethod
    def missing(self) -> set[int]: ...

    def write(self, slices: Sequence[int], slab: NDArray[np.float32]) -> None:
        """All slices pass through here, and count as finished from then on."""
        self.check()
        shape = len(slices), *self.grid.shape[1:]
        if slab.shape != shape:
            raise InputError(
                f"{self.path}: the method gave slices of shape {slab.shape}, not {shape}. "
                "Make it return the geometry's [slice, row, column]."
            )
        with np.errstate(over="ignore"):
            slab = slab.astype(np.float32, copy=False)
        for index, image in zip(slices, slab, strict=True):
            if not np.isfinite(image).all():
                raise InputError(
                    f"{self.path}: slice {index} came out with NaN or infinite values, and was not written. "
                    "Check the method's settings, such as --alpha or --weights, and the scan with "
                    "`n2i inspect`. Then start again with --overwrite."
                )
        with writing(self.path):
            self._count_clipped(slices, slab)
            self._write(slices, self.encoding.encode(slab))

    def read(self, slices: Sequence[int]) -> NDArray[np.float32]:
        """Neighbours in the grid, as attenuation [slice, row, column]."""
        return self.encoding.decode(self.stored(slices))

    @abstractmethod
    def stored(self, slices: Sequence[int]) -> NDArray[Any]:
        """The same, in the stored type."""

    def clipped(self) -> dict[str, float] | None:
        """The shares of the voxels that lay below and above the window. None if there is no window."""
        if not self.encoding.window:
            return None
        counts = {"": [0, 0]}
        for note in self._scratch("clipped").glob("*.json"):
            with suppress(ValueError):  # after a power cut
                counts |= json.loads(note.read_text())
        below, above = np.sum(list(counts.values()), axis=0) / math.prod(self.grid.shape)
        return {"below": float(f"{below:.3g}"), "above": float(f"{above:.3g}")}

    def finish(self) -> None:
        """Once, after all have written. It removes what a kill left half-written."""
        for partial in self.path.rglob("*.partial"):
            if PARTIAL.fullmatch(partial.name):
                partial.unlink()

    @abstractmethod
    def _write(self, slices: Sequence[int], stored: NDArray[Any]) -> None: ...

    @property
    def _slice_bytes(self) -> int:
        return self.encoding.type.itemsize * math.prod(self.grid.shape[1:])

    def _scratch(self, name: str) -> Path:
        return self.folder / SCRATCH / (FBP * self.is_fbp) / name

    def _count_clipped(self, slices: Sequence[int], slab: NDArray[np.float32]) -> None:
        if self.encoding.window:
            low, high = self.encoding.window
            counts = [[int((image < low).sum()), int((image > high).sum())] for image in slab]
            with atomic(self._scratch("clipped") / f"{slices[0]}.json", durable=False) as partial:
                partial.write_text(json.dumps(dict(zip(map(int, slices), counts, strict=True))))


class TiffStore(Store):
    """A file for each slice."""

    name = "slices"

    @property
    def path(self) -> Path:
        return self.folder / (FBP if self.is_fbp else self.name)

    def prepare(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def missing(self) -> set[int]:
        return {index for index in self.grid.slices if not self._is_whole(index)}

    def stored(self, slices: Sequence[int]) -> NDArray[Any]:
        return np.stack([tifffile.imread(self._file(index)) for index in slices])

    def _write(self, slices: Sequence[int], stored: NDArray[Any]) -> None:
        tags = imagej_tags(self.grid, self.encoding)
        for index, image in zip(slices, stored, strict=True):
            if not self._is_whole(index):
                with atomic(self._file(index), durable=False) as partial, partial.open("wb") as file:
                    tifffile.imwrite(file, image, **tags)

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05}.tiff"

    def _is_whole(self, index: int) -> bool:
        """No slice waits for the disk, so a power cut can leave one short."""
        file = self._file(index)
        return file.is_file() and file.stat().st_size > self._slice_bytes


@dataclass(frozen=True)
class ArrayStore(Store):
    """One array of all the slices. An empty file notes each slab once it is whole.

    With `times`, the array is [time, slice, row, column], and `join` fills it.
    """

    times: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.times, *self.grid.shape) if self.times else self.grid.shape

    @property
    def axes(self) -> str:
        return "tzyx" if self.times else "zyx"

    @property
    def disk_bytes(self) -> float:
        return super().disk_bytes * max(1, self.times)

    def missing(self) -> set[int]:
        if self._is_finished():
            return set()
        notes = filter(None, (NOTE.fullmatch(note.name) for note in self._notes.iterdir()))
        return set(self.grid.slices).difference(*(range(int(note[1]), int(note[2]) + 1) for note in notes))

    def join(self, times: Sequence[Store]) -> None:
        """Copy a store into each time, and finish."""
        self.prepare()
        with writing(self.path):
            layers = in_layers(self.grid.slices, self.layer)
            for (time, source), slices in ticking(
                () if self._is_finished() else product(enumerate(times), layers)
            ):
                self._put(time, self._places(slices), source.stored(slices))
        self.finish()

    def _write(self, slices: Sequence[int], stored: NDArray[Any]) -> None:
        self._put(0, self._places(slices), stored)
        (self._notes / f"{slices[0]}-{slices[-1]}").touch()

    def _places(self, slices: Sequence[int]) -> slice:
        start = self.grid.slices.index(slices[0])
        return slice(start, start + len(slices))

    @property
    @abstractmethod
    def _notes(self) -> Path: ...

    @abstractmethod
    def _is_finished(self) -> bool: ...

    @abstractmethod
    def _put(self, time: int, places: slice, stored: NDArray[Any]) -> None: ...


def in_layers(slices: Sequence[int], layer: int) -> Iterator[Sequence[int]]:
    return (slices[start : start + layer] for start in range(0, len(slices), layer))


def imagej_tags(grid: Voxels, encoding: Encoding, **more: Any) -> dict[str, Any]:
    """For tifffile: the voxel's size, and the straight line by which ImageJ shows integers as attenuation."""
    sized = grid.for_tiff()
    spacing, height, width = sized.voxel
    metadata = {"spacing": spacing} | ({"unit": sized.ascii_unit} if sized.unit else {}) | more
    metadata |= {
        f"{axis}origin": -span.start for axis, span in zip("yx", grid.box, strict=True) if span.start
    }
    if encoding.window:
        step, low = encoding.calibration.values()
        metadata |= {"cf": 0, "c0": low, "c1": step, "vunit": f"1/{grid.ascii_unit or 'length'}"}
    return {
        "imagej": True,
        "resolution": (1 / width, 1 / height),
        "metadata": metadata,
        "software": SIGNATURE,
    }
