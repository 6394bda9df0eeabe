"""Measured files in, calibrated sinograms and geometry out."""

from typing import TYPE_CHECKING

from n2i.lazy import lazy_names

if TYPE_CHECKING:
    from n2i.scans.formats import find_scans, is_scan
    from n2i.scans.raw import Reference, Step
    from n2i.scans.reading import read_scan
    from n2i.scans.scan import Scan

__all__ = ["Reference", "Scan", "Step", "find_scans", "is_scan", "read_scan"]
__getattr__ = lazy_names(
    __name__,
    {
        "formats": ["find_scans", "is_scan"],
        "raw": ["Reference", "Step"],
        "reading": ["read_scan"],
        "scan": ["Scan"],
    },
)
