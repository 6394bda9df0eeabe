"""Where the detector stands, as the files and the user state it and as the data then settle it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import FanBeam, Geometry
from n2i.scans.calibration.alignment import find_center, find_direction, measured_center
from n2i.scans.calibration.angles import resolve_angles, settle_span
from n2i.scans.calibration.beam import detector_geometry
from n2i.scans.calibration.levelling import Levelling
from n2i.scans.calibration.sampling import Sample
from n2i.scans.calibration.tilt import Line
from n2i.scans.overrides import Overrides
from n2i.scans.raw import Origin, RawScan, Step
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
    if given.source_row is not None and not geometry.divergence:
        raise InputError(f"{path}: its rays are parallel, so no row is the source's. Leave --source_row out.")
    rows = raw.frames.shape[1]
    pivot = next(row for row in (given.source_row, raw.setup.source_row, (rows - 1) / 2) if row is not None)
    pitch = raw.setup.row_spacing or geometry.detector_spacing
    return Placement(geometry=geometry, rows=rows, row_pitch=pitch, pivot=float(pivot), angle_unit=unit)


def measure_placement(
    path: Path, stated: Placement, sample: Sample, raw: RawScan, given: Overrides
) -> Placement:
    """Settle the rest, and add what was found to the scan's steps and warnings."""
    sinogram, views = sample.values.mean(axis=0), sample.attenuation.views
    geometry = settle_span(path, sinogram, stated.geometry[views], raw)
    geometry, direction = find_direction(sinogram, geometry, given.direction, raw.steps)
    center, step = find_center(sinogram, geometry, raw, given.center)
    placed = replace(stated, geometry=geometry.replace(center=center), direction=direction)
    if placed.rows == 1:
        raw.steps.append(step)
        return placed
    return _levelled(placed, step, sample, raw, given)


def _levelled(
    placed: Placement, axis_step: Step, sample: Sample, raw: RawScan, given: Overrides
) -> Placement:
    """With the roll and the source's row. Where those move the axis's column, it is measured again."""
    geometry, measured = placed.geometry, axis_step.origin == "guessed"
    row = float(np.mean(sample.rows)) if measured else placed.pivot
    levelling = Levelling(sample, geometry, Line(row, geometry.axis_column, 0.0, placed.aspect), raw)
    roll, tilt_step = levelling.roll(given.roll)
    refitted = levelling.axis(roll) if roll and measured else None
    axis = refitted or levelling.rough._replace(roll=math.radians(roll))

    pivot = placed.pivot
    origin: Origin = "guessed"
    if given.source_row is not None:
        evidence, origin = "as given", "given"
    elif raw.setup.source_row is not None:
        evidence, origin = raw.setup.source, raw.setup.origin
    else:
        pivot, evidence = levelling.source_row(axis) if raw.setup.beam == "cone" else (pivot, "the middle")
    if roll and measured:
        how = "as a line through all rows" if refitted else "from a few rows and the tilt"
        center, axis_step = measured_center(axis.at(pivot), f"in row {pivot:g}, {how}", geometry)
        geometry = geometry.replace(center=center)
    raw.steps += [axis_step, tilt_step]
    if geometry.divergence:
        raw.steps.append(Step("Cone beam", f"The source plane is at row {pivot:g} ({evidence}).", origin))
    return replace(placed, geometry=geometry, pivot=pivot, roll=roll)
