"""HDF5 files of ready sinograms, made once and read a slice at a time.

A shard has the attributes `format`, `geometry` and `recipe` (JSON), and the data sets `names`, `sinograms`,
for simulated data `images`, and a CRC-32 of each array in `checksums/`. Its file name is a hash of all that
went into it, so a changed recipe or source never meets a stale shard.
"""

import io
import json
import logging
import math
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.data.cache import mark_used
from n2i.errors import InputError, check_format
from n2i.files import atomic
from n2i.fingerprints import digest
from n2i.physics.geometry import Geometry

FORMAT = 1
SHARD_VALUES = 2**24  # 64 MB, which is what building a shard holds in memory
log = logging.getLogger(__name__)


class Item(Protocol):
    """A slice that is not yet made. Its stamp changes whenever its values might."""

    @property
    def name(self) -> str: ...
    @property
    def stamp(self) -> str: ...
    def make(self) -> dict[str, NDArray[np.float32]]: ...


class DamagedShardError(InputError):
    pass


class Shard:
    """A file that is opened anew for each read, so it is safe in loader workers, and rebuilt if damaged."""

    def __init__(
        self, folder: Path, items: Sequence[Item], geometry: Geometry, recipe: Mapping[str, Any]
    ) -> None:
        self.items, self.geometry, self.recipe = items, geometry, recipe
        contents = [geometry.to_dict(), recipe, [(item.name, item.stamp) for item in items]]
        self.path = folder / f"{digest(contents)}.h5"

    def ensure(self) -> None:
        """Build the file unless it is there. Two processes that do so at once write the same bytes."""
        if self.path.exists():
            self.read("sinograms", len(self.items) - 1)
            mark_used(self.path)
        else:
            self._build()

    def read(self, kind: str, index: int) -> NDArray[np.float32]:
        """One of the "sinograms" or "images"."""
        shape = self.geometry.sinogram_shape if kind == "sinograms" else self.geometry.image_shape
        try:
            return read_array(self.path, kind, index, shape)
        except DamagedShardError as error:
            log.warning("%s Building it again.", error)
            self._build()
            return read_array(self.path, kind, index, shape)

    def _build(self) -> None:
        # HDF5 can crash when the disk fills up under it, so it writes to memory and Python to the disk.
        memory = io.BytesIO()
        with h5py.File(memory, "w") as file:
            file.attrs["format"] = FORMAT
            file.attrs["geometry"] = json.dumps(self.geometry.to_dict())
            file.attrs["recipe"] = json.dumps(self.recipe)
            file["names"] = [item.name.encode(errors="backslashreplace") for item in self.items]
            for index, item in enumerate(self.items):
                for kind, array in item.make().items():
                    array = np.ascontiguousarray(array, "<f4")
                    file.require_dataset(kind, (len(self.items), *array.shape), "<f4")[index] = array
                    checksums = file.require_dataset(f"checksums/{kind}", (len(self.items),), "<u4")
                    checksums[index] = zlib.crc32(array.data)
        with atomic(self.path) as partial:
            partial.write_bytes(memory.getbuffer())


def sharded(
    folder: Path, items: Sequence[Item], geometry: Geometry, recipe: Mapping[str, Any]
) -> list[Shard]:
    limits.check_array_size("The image", geometry.image_shape)
    count = max(1, SHARD_VALUES // (math.prod(geometry.sinogram_shape) + math.prod(geometry.image_shape)))
    return [
        Shard(folder, items[first : first + count], geometry, recipe) for first in range(0, len(items), count)
    ]


def read_array(path: Path, kind: str, index: int, shape: tuple[int, ...]) -> NDArray[np.float32]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = int(file.attrs["format"])
            if version < 1:
                raise ValueError("no format version")
            check_format(path, version, FORMAT)
            if file[kind].shape[1:] != shape:
                raise ValueError(f"its {kind} have the wrong shape")
            array = file[kind][index]
            if zlib.crc32(array) != file["checksums"][kind][index]:
                raise ValueError("a checksum does not match")
            return array
    except InputError:
        raise
    except (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError) as error:
        raise DamagedShardError(f"{path}: this shard is damaged ({error}).") from error
