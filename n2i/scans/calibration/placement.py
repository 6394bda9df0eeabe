"""Where the detector stands, as the files and the user state it and as the data then settle it."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

from n2i.physics.geometry import FanBeam, Geometry
from n2i.scans.calibration.alignment import align
from n2i.scans.calibration.angles import resolve_angles
from n2i.scans.calibration.beam import detector_geometry
from n2i.scans.calibration.sampling import Sample
from n2i.scans.overrides import Overrides
from n2i.scans.raw import RawScan
from n2i.scans.scan import Cone


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The stored detector, before any binning.

    Attributes:
        geometry: The rays of the row `pivot`. Its image is settled later.
        pivot: The row in the plane of the source or, with parallel rays, the middle one.
        roll: In degrees, about (`pivot`, the axis's column).
    """

    geometry: Geometry
    rows: int
    row_pitch: float
    pivot: float
    roll: float = 0.0
    angle_unit: str
    direction: str = "as_listed"

    @property
    def cone(self) -> Cone | None:
        """None for parallel rays, and for a single row."""
        geometry = self.geometry
        if not isinstance(geometry, FanBeam) or self.rows == 1:
            return None
        slope = self.row_pitch / geometry.magnification * geometry.divergence
        return Cone(self.pivot, slope, reach=geometry.source_distance / geometry.scanned_radius)

    @property
    def plane_rows(self) -> list[int]:
        """Those whose rays stay in their slice."""
        return self.cone.near_rows(self.rows) if self.cone else list(range(self.rows))

    @property
    def aspect(self) -> float:
        """A pixel's height over its width."""
        return self.row_pitch / self.geometry.detector_spacing

    def column_at(self, row: float) -> float:
        """Where the axis crosses a row."""
        return self.geometry.axis_column + (row - self.pivot) * self.aspect * math.tan(
            math.radians(self.roll)
        )


def stated_placement(path: Path, raw: RawScan, given: Overrides) -> Placement:
    """What is known before the data are looked at."""
    angles, unit = resolve_angles(path, raw, given, raw.steps)
    geometry = detector_geometry(path, raw, angles, raw.steps)
    rows = raw.frames.shape[1]
    pivot = next(row for row in (given.source_row, raw.setup.source_row, (rows - 1) / 2) if row is not None)
    pitch = raw.setup.row_spacing or geometry.detector_spacing
    return Placement(geometry=geometry, rows=rows, row_pitch=pitch, pivot=float(pivot), angle_unit=unit)


def measure_placement(
    path: Path, stated: Placement, sample: Sample, raw: RawScan, given: Overrides
) -> Placement:
    """Settle the rest, and add what was found to the scan's steps and warnings."""
    geometry = stated.geometry[sample.attenuation.views]
    geometry, direction = align(sample.values.mean(axis=0), geometry, raw.setup, given, raw.steps)
    roll = math.degrees(raw.setup.roll or 0) if given.roll is None else float(given.roll)
    return dataclasses.replace(stated, geometry=geometry, direction=direction, roll=roll)
