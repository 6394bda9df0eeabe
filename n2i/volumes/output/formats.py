"""The store that a result's settings describe."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from n2i.volumes.output.file_stores import BigTiffStore, Hdf5Store, HyperstackStore
from n2i.volumes.output.stores import FBP, ArrayStore, Store, TiffStore
from n2i.volumes.output.voxels import Encoding, Voxels, check_even
from n2i.volumes.output.zarr_store import ZarrStore

ARRAYS: dict[str, type[ArrayStore]] = {"bigtiff": BigTiffStore, "hdf5": Hdf5Store, "zarr": ZarrStore}


def open_store(folder: Path, settings: Mapping[str, Any], **more: Any) -> Store:
    """`more` are further fields of the store."""
    grid, format = Voxels.of(settings), settings["output_format"]
    if format in ARRAYS:
        check_even(grid, format)
    return ARRAYS.get(format, TiffStore)(folder, grid, _encoding(settings), **more)


def open_series(folder: Path, settings: Mapping[str, Any], times: int) -> ArrayStore:
    """For all the times of a series. The `settings` are those of one of them."""
    kind = ARRAYS.get(settings["output_format"], HyperstackStore)
    return kind(folder, Voxels.of(settings), _encoding(settings), times=times)


def store_names(settings: Mapping[str, Any]) -> list[str]:
    """What a run with these settings writes its volumes to. In any other run, these names are the user's."""
    kind = ARRAYS.get(
        settings.get("output_format", ""), HyperstackStore if "times" in settings else TiffStore
    )
    return [kind.name, *[FBP] * bool(settings.get("with_fbp"))]


def _encoding(settings: Mapping[str, Any]) -> Encoding:
    return Encoding(settings["dtype"], None if settings["dtype"] == "float32" else settings.get("window"))
