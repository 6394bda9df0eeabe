"""The volume as a multiscale OME-Zarr, in version 0.4 of that format, which the most viewers read."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError, import_extra
from n2i.files import writing
from n2i.folders import delete
from n2i.volumes.output.stores import Store

LAYER = 16  # slices in a chunk
CHUNKS = (LAYER, 256, 256)  # 4 MB
COARSEST = 128  # voxels along the longest side, at most, of the last level
COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}
NOTE = re.compile(r"(\d+)-(\d+)")


@dataclass(frozen=True)
class ZarrStore(Store):
    """The finest level is written slab by slab, and an empty file notes each slab once it is whole.

    The coarser levels are made from it at the end. The attribute that makes the folder an OME-Zarr comes
    last of all, so no viewer takes an unfinished volume for a finished one.
    """

    name = "volume.ome.zarr"
    layer = LAYER

    def __post_init__(self) -> None:
        import_extra("zarr", "zarr", "--format zarr")
        if self.grid.step is None:
            raise InputError(
                "--format zarr holds evenly spaced slices, and those of --slices are not. "
                "Give one range, like 100:200, or use --format tiff."
            )

    @property
    def disk_bytes(self) -> float:
        return super().disk_bytes * (8 / 7 if len(self.grid.slices) > 1 else 4 / 3)

    def prepare(self) -> None:
        with writing(self.path):
            if not (self._is_finished() or (self._notes.is_dir() and "0" in self._group())):
                self._create(0, (len(self.grid.slices), self.grid.size, self.grid.size))
                self._notes.mkdir(exist_ok=True)

    def missing(self) -> set[int]:
        if self._is_finished():
            return set()
        notes = filter(None, (NOTE.fullmatch(note.name) for note in self._notes.iterdir()))
        return set(self.grid.slices).difference(*(range(int(note[1]), int(note[2]) + 1) for note in notes))

    def _write(self, slices: Sequence[int], slab: NDArray[np.float32]) -> None:
        self._group()["0"][self._places(slices)] = slab
        (self._notes / f"{slices[0]}-{slices[-1]}").touch()

    def read(self, slices: Sequence[int]) -> NDArray[np.float32]:
        return self._group()["0"][self._places(slices)]

    def finish(self) -> None:
        with writing(self.path):
            if not self._is_finished():
                finer, factors = self._group()["0"], [np.ones(3, int)]
                while max(finer.shape) > COARSEST:
                    halving = np.where(np.array(finer.shape) > 1, 2, 1)
                    finer = self._coarser(finer, halving, len(factors))
                    factors.append(factors[-1] * halving)
                self._group().attrs["multiscales"] = [self._description(factors)]
        notes = [note for note in self._notes.glob("*") if NOTE.fullmatch(note.name)]
        delete(self.path, [self._notes.name], notes)
        super().finish()

    @property
    def _notes(self) -> Path:
        return self.path / ".written"

    def _group(self) -> Any:
        return import_extra("zarr", "zarr", "--format zarr").open_group(self.path, mode="a", zarr_format=2)

    def _is_finished(self) -> bool:
        return "multiscales" in self._group().attrs

    def _places(self, slices: Sequence[int]) -> slice:
        start = self.grid.slices.index(slices[0])
        return slice(start, start + len(slices))

    def _create(self, level: int, shape: tuple[int, ...]) -> Any:
        return self._group().create_array(
            str(level),
            shape=shape,
            dtype="<f4",
            chunks=tuple(map(min, CHUNKS, shape)),
            compressors=COMPRESSOR,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            fill_value=0.0,
            overwrite=True,
        )

    def _coarser(self, finer: Any, halving: NDArray[Any], level: int) -> Any:
        """The means of 2 × 2 × 2 voxels, made a row of chunks at a time. An odd last voxel is dropped."""
        coarser = self._create(level, tuple((finer.shape // halving).tolist()))
        (depth, height, _), (dz, dy, dx) = CHUNKS, halving.tolist()
        slices, rows, columns = coarser.shape
        for z in range(0, slices, depth):
            for y in range(0, rows, height):
                bottom, last = min(z + depth, slices), min(y + height, rows)
                block = finer[dz * z : dz * bottom, dy * y : dy * last, : dx * columns]
                corners = (block[i::dz, j::dy, k::dx] for i, j, k in np.ndindex(dz, dy, dx))
                coarser[z:bottom, y:last] = sum(corners) / math.prod((dz, dy, dx))
        return coarser

    def _description(self, factors: Sequence[NDArray[Any]]) -> dict[str, Any]:
        """Coordinates are of voxels' centres: x and y from the first pixel, and z from the scan's slice 0."""
        voxel, unit = np.array(self.grid.voxel), UNITS.get(self.grid.ascii_unit or "")
        origin = np.array([self.grid.slices[0] * self.grid.slice_spacing, 0, 0])
        return {
            "version": "0.4",
            "name": "attenuation",
            "type": "mean",
            "axes": [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"],
            "datasets": [
                {
                    "path": str(level),
                    "coordinateTransformations": [
                        {"type": "scale", "scale": (voxel * factor).tolist()},
                        {"type": "translation", "translation": (origin + voxel * (factor - 1) / 2).tolist()},
                    ],
                }
                for level, factor in enumerate(factors)
            ],
        }
