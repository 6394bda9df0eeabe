"""Measured files in, calibrated sinograms and geometry out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from n2i.scans.formats import find_scans, is_scan
    from n2i.scans.raw import Reference, Step
    from n2i.scans.reading import read_scan
    from n2i.scans.scan import Scan

__all__ = ["Reference", "Scan", "Step", "find_scans", "is_scan", "read_scan"]
_HOMES = dict(zip(__all__, ["raw", "scan", "raw", "formats", "formats", "reading"], strict=True))


def __getattr__(name: str) -> Any:
    """Names are imported on first use, so that a command's help needs only `settings`."""
    if name not in _HOMES:
        raise AttributeError(f"module 'n2i.scans' has no attribute {name!r}")
    return getattr(import_module(f"n2i.scans.{_HOMES[name]}"), name)
