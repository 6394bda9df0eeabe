"""Slices and scans in, batches out: sources, HDF5 shards and DataModules."""

from typing import TYPE_CHECKING

from n2i.lazy import lazy_names

if TYPE_CHECKING:
    from n2i.data.measured_module import MeasuredSinograms
    from n2i.data.module import Sinograms
    from n2i.data.patches.simulated import Volumes
    from n2i.data.samples import collate

__all__ = ["MeasuredSinograms", "Sinograms", "Volumes", "collate"]
__getattr__ = lazy_names(
    __name__,
    {
        "measured_module": ["MeasuredSinograms"],
        "module": ["Sinograms"],
        "patches.simulated": ["Volumes"],
        "samples": ["collate"],
    },
)
