"""The volume as a multiscale OME-Zarr, in version 0.4 of that format, which the most viewers read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import import_extra
from n2i.files import writing
from n2i.folders import delete
from n2i.ticks import ticking
from n2i.volumes.output.stores import NOTE, ArrayStore

LAYER = 16  # slices in a chunk
CHUNKS = (1, LAYER, 256, 256)  # 4 MB. The first is of times
COARSEST = 128  # voxels along the longest side, at most, of the last level
COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}


@dataclass(frozen=True)
class ZarrStore(ArrayStore):
    """The finest level is written slab by slab, and the coarser levels are made from it at the end.

    The attribute that makes the folder an OME-Zarr comes last of all, so no viewer takes an unfinished volume
    for a finished one.
    """

    name = "volume.ome.zarr"
    layer = LAYER

    def __post_init__(self) -> None:
        import_extra("zarr", "zarr", "--format zarr")

    @property
    def disk_bytes(self) -> float:
        return super().disk_bytes * (8 / 7 if len(self.grid.slices) > 1 else 4 / 3)

    def prepare(self) -> None:
        with writing(self.path):
            if not (self._is_finished() or (self._notes.is_dir() and "0" in self._group())):
                self._create(0, self.shape)
                self._notes.mkdir(exist_ok=True)

    def stored(self, slices: Sequence[int]) -> NDArray[Any]:
        return self._group("r")["0"][self._places(slices)]

    def finish(self) -> None:
        with writing(self.path):
            if not self._is_finished():
                finer, factors = self._group()["0"], [np.ones(3, int)]
                while max(finer.shape[-3:]) > COARSEST:
                    halving = np.where(np.array(finer.shape[-3:]) > 1, 2, 1)
                    finer = self._coarser(finer, halving, len(factors))
                    factors.append(factors[-1] * halving)
                self._group().attrs.update(
                    self.encoding.calibration, multiscales=[self._description(factors)]
                )
        notes = [note for note in self._notes.glob("*") if NOTE.fullmatch(note.name)]
        delete(self.path, [self._notes.name], notes)
        super().finish()

    @property
    def _notes(self) -> Path:
        return self.path / ".written"

    def _group(self, mode: str = "a") -> Any:
        return import_extra("zarr", "zarr", "--format zarr").open_group(self.path, mode=mode, zarr_format=2)

    def _is_finished(self) -> bool:
        return self.path.is_dir() and "multiscales" in self._group().attrs

    def _put(self, time: int, places: slice, stored: NDArray[Any]) -> None:
        self._group()["0"][(time, places) if self.times else places] = stored

    def _create(self, level: int, shape: tuple[int, ...]) -> Any:
        return self._group().create_array(
            str(level),
            shape=shape,
            dtype=self.encoding.type,
            chunks=tuple(map(min, CHUNKS[-len(shape) :], shape)),
            compressors=COMPRESSOR,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            fill_value=0,
            overwrite=True,
        )

    def _coarser(self, finer: Any, halving: NDArray[Any], level: int) -> Any:
        """The means of 2 × 2 × 2 voxels, made a row of chunks at a time. An odd last voxel is dropped."""
        (_, depth, height, _), (dz, dy, dx), times = CHUNKS, halving.tolist(), finer.shape[:-3]
        slices, rows, columns = (finer.shape[-3:] // halving).tolist()
        coarser = self._create(level, (*times, slices, rows, columns))
        counts = *times, math.ceil(slices / depth), math.ceil(rows / height)
        for *time, layer, band in ticking(np.ndindex(*counts)):
            z, y = layer * depth, band * height
            bottom, last = min(z + depth, slices), min(y + height, rows)
            block = finer[*time, dz * z : dz * bottom, dy * y : dy * last, : dx * columns].astype(np.float32)
            mean = sum(block[i::dz, j::dy, k::dx] for i, j, k in np.ndindex(dz, dy, dx)) / (dz * dy * dx)
            coarser[*time, z:bottom, y:last] = np.rint(mean) if self.encoding.window else mean
        return coarser

    def _description(self, factors: Sequence[NDArray[Any]]) -> dict[str, Any]:
        """Coordinates are of voxels' centres. Times are counted, and have no unit."""
        grid, timed = self.grid, bool(self.times)
        voxel, unit = np.array(grid.voxel), grid.known_unit.ngff if grid.known_unit else grid.unit
        space = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"]

        def placement(factor: NDArray[Any]) -> list[dict[str, Any]]:
            scale, shift = (voxel * factor).tolist(), (grid.origin + voxel * (factor - 1) / 2).tolist()
            return [
                {"type": "scale", "scale": [1.0] * timed + scale},
                {"type": "translation", "translation": [0.0] * timed + shift},
            ]

        return {
            "version": "0.4",
            "name": "attenuation",
            "type": "mean",
            "axes": [{"name": "t", "type": "time"}] * timed + space,
            "datasets": [
                {"path": str(level), "coordinateTransformations": placement(factor)}
                for level, factor in enumerate(factors)
            ],
        }
