"""Where the slices go: what every store does, and the one of TIFF files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.files import PARTIAL, atomic, writing
from n2i.limits import VALUE_BYTES

FILE_BYTES = 4096  # that a file takes beside its values: its header, and the rest of its last block
SIGNATURE = "n2i reconstruct"  # a TIFF's Software tag, which a program that saves it anew replaces
MICROMETRES = ("µm", "μm", "micron", "microns")  # with the micro sign, and with the Greek letter


class Voxels(NamedTuple):
    """The voxels of a result."""

    slices: Sequence[int]
    size: int
    pixel_size: float
    slice_spacing: float
    unit: str | None

    @property
    def step(self) -> int | None:
        """From one slice's number to the next, or None if that varies."""
        steps = set(np.diff(self.slices).tolist()) or {1}
        return steps.pop() if len(steps) == 1 else None

    @property
    def voxel(self) -> tuple[float, float, float]:
        return self.slice_spacing * (self.step or 1), self.pixel_size, self.pixel_size

    @property
    def ascii_unit(self) -> str | None:
        if self.unit in MICROMETRES:
            return "um"
        return self.unit if self.unit and self.unit.isascii() and self.unit.isalpha() else None


@dataclass(frozen=True)
class Store(ABC):
    """A kill leaves each slice whole or missing. Several processes may write, each its own layers."""

    folder: Path
    grid: Voxels
    check: Callable[[], None] = lambda: None  # raises if what was just computed is not to be kept

    name: ClassVar[str]
    layer: ClassVar[int] = 1  # so many slices in a row share their files

    @property
    def path(self) -> Path:
        return self.folder / self.name

    @property
    def disk_bytes(self) -> float:
        """Of the whole result, at most."""
        return len(self.grid.slices) * (VALUE_BYTES * self.grid.size**2 + FILE_BYTES)

    @abstractmethod
    def prepare(self) -> None:
        """Once, before any process writes."""

    @abstractmethod
    def missing(self) -> set[int]: ...

    def write(self, slices: Sequence[int], slab: NDArray[np.float32]) -> None:
        """All slices pass through here, and count as finished from then on."""
        self.check()
        shape = len(slices), self.grid.size, self.grid.size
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
            self._write(slices, slab)

    @abstractmethod
    def _write(self, slices: Sequence[int], slab: NDArray[np.float32]) -> None: ...

    @abstractmethod
    def read(self, slices: Sequence[int]) -> NDArray[np.float32]:
        """Neighbours in the grid, as [slice, row, column]."""

    def finish(self) -> None:
        """Once, after all have written. It removes what a kill left half-written."""
        for partial in self.path.rglob("*.partial"):
            if PARTIAL.fullmatch(partial.name):
                partial.unlink()


class TiffStore(Store):
    """A float32 file for each slice, with the voxel's size as ImageJ reads it."""

    name = "slices"

    def prepare(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def missing(self) -> set[int]:
        return {index for index in self.grid.slices if not self._is_whole(index)}

    def _write(self, slices: Sequence[int], slab: NDArray[np.float32]) -> None:
        spacing, height, width = self.grid.voxel
        metadata = {"spacing": spacing} | ({"unit": unit} if (unit := self.grid.ascii_unit) else {})
        tags: Any = {"resolution": (1 / width, 1 / height), "metadata": metadata, "software": SIGNATURE}
        for index, image in zip(slices, slab, strict=True):
            if not self._is_whole(index):
                with atomic(self._file(index), durable=False) as partial, partial.open("wb") as file:
                    tifffile.imwrite(file, image, imagej=True, **tags)

    def read(self, slices: Sequence[int]) -> NDArray[np.float32]:
        return np.stack([tifffile.imread(self._file(index)) for index in slices])

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05}.tiff"

    def _is_whole(self, index: int) -> bool:
        """No slice waits for the disk, so a power cut can leave one short."""
        file = self._file(index)
        return file.is_file() and file.stat().st_size > VALUE_BYTES * self.grid.size**2
