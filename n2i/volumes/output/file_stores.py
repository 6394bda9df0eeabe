"""The volume as one file: a BigTIFF, an ImageJ hyperstack or HDF5."""

import json
import math
import os
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.files import atomic, writing
from n2i.volumes.output.stores import SIGNATURE, ArrayStore, imagej_tags

CLASSIC_BYTES = 2**32 - 2**25  # past this, ImageJ's files describe only their first page
DATASET = "volume"


class FileStore(ArrayStore):
    """A library lays the file out, with its values uncompressed and in one piece. Any process can then write
    its slabs in place. The file waits among the scratch files until it is whole.
    """

    def prepare(self) -> None:
        if not self._file.exists():
            self._notes.mkdir(parents=True, exist_ok=True)
            for note in self._notes.iterdir():
                note.unlink()
            with atomic(self._file) as partial:
                self._create(partial)

    def stored(self, slices: Sequence[int]) -> NDArray[Any]:
        shape, place = (len(slices), *self.grid.shape[1:]), self._position(0, self._places(slices))
        values = np.fromfile(self._file, self.encoding.type, math.prod(shape), offset=place)
        if values.size != math.prod(shape):
            raise InputError(f"{self._file}: it is cut short. Copy it again, or reconstruct it again.")
        return values.reshape(shape)

    def finish(self) -> None:
        with writing(self.path):
            self.path.parent.mkdir(exist_ok=True)
            self._file.replace(self.path)

    @property
    def _file(self) -> Path:
        return self.path if self._is_finished() else self._scratch(self.name)

    @property
    def _notes(self) -> Path:
        return self._scratch("written")

    def _is_finished(self) -> bool:
        return self.path.exists()

    def _put(self, time: int, places: slice, stored: NDArray[Any]) -> None:
        with self._file.open("r+b") as file:
            file.seek(self._position(time, places))
            file.write(np.ascontiguousarray(stored, self.encoding.type).data)
            if not self.times or (time, places.stop) == (self.times - 1, len(self.grid.slices)):
                file.flush()
                os.fsync(file.fileno())  # before a note, or the file's name, says that it is there

    def _position(self, time: int, places: slice) -> int:
        return self._offset + (time * len(self.grid.slices) + places.start) * self._slice_bytes

    @cached_property
    def _offset(self) -> int:
        """Of the first value."""
        with tifffile.TiffFile(self._file) as tiff:
            return int(tiff.pages.first.dataoffsets[0])

    @abstractmethod
    def _create(self, path: Path) -> None: ...

    def _create_tiff(self, path: Path, **tags: Any) -> None:
        plain: Any = {"photometric": "minisblack", "byteorder": "<"}
        tifffile.imwrite(path, shape=self.shape, dtype=self.encoding.type, **plain, **tags)


class BigTiffStore(FileStore):
    """An OME-TIFF, since ImageJ's own tags are not defined for BigTIFF."""

    name = "volume.ome.tiff"

    def _create(self, path: Path) -> None:
        grid, metadata = self.grid, dict[str, Any](axes=self.axes.upper(), Name="attenuation")
        for axis, length in zip("ZYX", grid.voxel, strict=True):
            unit = grid.known_unit.ome if grid.known_unit else "reference frame"  # or readers assume µm
            metadata |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": unit}
        facts = {"unit": grid.ascii_unit, "origin": grid.origin} | self.encoding.calibration
        metadata["Description"] = json.dumps(facts)
        self._create_tiff(path, bigtiff=True, ome=True, metadata=metadata, software=SIGNATURE)


class HyperstackStore(FileStore):
    """ImageJ's own file, for a time series of TIFFs."""

    name = "hyperstack.tiff"

    def _create(self, path: Path) -> None:
        tags = imagej_tags(self.grid, self.encoding, axes=self.axes.upper())
        self._create_tiff(path, truncate=self.disk_bytes > CLASSIC_BYTES, **tags)


class Hdf5Store(FileStore):
    """`/volume`, with the coordinates of its axes as dimension scales."""

    name = "volume.h5"

    def _create(self, path: Path) -> None:
        grid, layout = self.grid, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with h5py.File(path, "w") as file:
            file.attrs["creator"] = SIGNATURE
            volume = file.create_dataset(DATASET, self.shape, self.encoding.type, dcpl=layout)
            volume.attrs.update({"voxel_size": grid.voxel} | self.encoding.calibration)
            if grid.unit:
                volume.attrs.update(voxel_unit=grid.ascii_unit, units=f"1/{grid.ascii_unit}")
            if grid.known_unit:  # as Fiji and ilastik read it
                volume.attrs["element_size_um"] = np.multiply(grid.voxel, grid.known_unit.metres * 1e6)
            starts, steps = (0, *grid.origin)[-volume.ndim :], (1, *grid.voxel)[-volume.ndim :]
            for dimension, name, start, step, count in zip(
                volume.dims, self.axes, starts, steps, self.shape, strict=True
            ):
                scale = file.create_dataset(name, data=start + step * np.arange(count))
                scale.attrs.update({"units": grid.ascii_unit} if grid.unit and name != "t" else {})
                scale.make_scale(name)
                dimension.attach_scale(scale)

    @cached_property
    def _offset(self) -> int:
        with h5py.File(self._file, locking=False) as file:
            return int(file[DATASET].id.get_offset())


def is_own_hdf5(path: Path) -> bool:
    """And nothing was added to it."""
    with h5py.File(path, locking=False) as file:
        return str(file.attrs.get("creator")) == SIGNATURE and set(file) <= {DATASET, *"tzyx"}
