"""Slices and scans in, batches out: sources, HDF5 shards and DataModules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from n2i.data.module import MeasuredSinograms, Sinograms
    from n2i.data.patches.simulated import Volumes
    from n2i.data.samples import collate

__all__ = ["MeasuredSinograms", "Sinograms", "Volumes", "collate"]
_HOMES = {
    "MeasuredSinograms": "module",
    "Sinograms": "module",
    "Volumes": "patches.simulated",
    "collate": "samples",
}


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the sources and the phantoms need neither torch nor Lightning."""
    if name not in __all__:
        raise AttributeError(f"module 'n2i.data' has no attribute {name!r}")
    return getattr(import_module(f"n2i.data.{_HOMES[name]}"), name)
