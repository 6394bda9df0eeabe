"""The weight of each ray: 1 where it was measured, and 0 where its value is made up, or a mere bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.corrections.gaps import filled
from n2i.scans.frames import Array
from n2i.scans.stages import Stage


class Weighing:
    """The one stage from stored values to weights, in place of the `attenuation` and the other `stages`."""

    def __init__(self, attenuation: Attenuation, stages: Sequence[Stage]) -> None:
        self.attenuation = attenuation
        self.replacing: list[Any] = [stage for stage in stages if hasattr(stage, "replaces")]
        self.moving: list[Any] = [stage for stage in stages if hasattr(stage, "moved")]
        self.margin = sum(stage.margin for stage in self.replacing + self.moving)

    def __call__(self, stored: Array, rows: range) -> Array:
        stored = self.attenuation.measured(stored)
        y = self.attenuation.with_gaps(stored, rows)
        measured = np.isfinite(y) & ~self.attenuation.clipped(stored, rows)
        for stage in self.replacing:
            replaced = stage.replaces(filled(y), rows)
            np.copyto(y, np.nan, where=replaced)
            measured &= ~replaced
        weights = measured.astype(np.float32)
        for stage in self.moving:
            weights = stage.moved(weights, rows)
        return weights
