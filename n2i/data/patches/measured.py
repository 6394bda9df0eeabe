"""A scan's files as the data of a volume experiment."""

import zlib
from typing import Any

import numpy as np

from n2i.data.patches.scan import ScanPatches
from n2i.errors import InputError
from n2i.fingerprints import digest
from n2i.scans import Scan, read_scan
from n2i.scans.working import working_scan


class MeasuredVolume(ScanPatches):
    """Patches of one scan, from what `n2i.read_scan` returns or reads. `Volumes` describes the settings."""

    has_truth, test_on = False, "test"

    def __init__(self, scans: list[Any], **settings: Any) -> None:
        if len(scans) != 1:
            raise InputError(
                f"data.source has {len(scans)} scans, but a volume is learned from one. Name that."
            )
        self.scan = working_scan(scans[0] if isinstance(scans[0], Scan) else read_scan(scans[0]))
        super().__init__(self.scan.sinograms, self.scan.volume_geometry, **settings)

    def describe(self) -> str:
        return (
            f"{self.scan.path}: a measured scan. {self.count} blocks of {self.height} slices of "
            f"{self.geometry.image_size}² train, in patches of {self.patch}³. Every tenth view validates."
        )

    def fingerprint(self, part: str, count: int | None = None) -> str:
        """From the geometry, and a row at each height that is used."""
        rows = (self.sinograms[place[len(place) // 2]] for place in self.places)
        return digest([self.geometry.to_dict(), [zlib.crc32(np.ascontiguousarray(row).data) for row in rows]])

    def names(self, part: str) -> list[str]:
        """Of the volumes that `predict` would write: none."""
        return []

    def predict_dataloader(self) -> Any:
        raise InputError(
            f"{self.scan.path}: a whole scan is written slab by slab. Use `n2i reconstruct` with the run as "
            "its --weights."
        )
