"""Where the detector stands, as the files and the user state it and as the data then settle it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.angles import resolve_angles, settle_span
from n2i.scans.calibration.axis.alignment import Center, find_center, find_direction, measured_center
from n2i.scans.calibration.axis.tilt import Line
from n2i.scans.calibration.axis.tilt_search import TiltSearch
from n2i.scans.calibration.beam import detector_geometry
from n2i.scans.calibration.sampling import Sample
from n2i.scans.raw import Origin, RawScan, Step
from n2i.scans.scan import ConeRows
from n2i.scans.settings import ScanSettings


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
    def cone(self) -> ConeRows | None:
        """None for parallel rays, and for a single row."""
        geometry = self.geometry
        if not geometry.divergence or self.rows == 1:
            return None
        slope = self.row_pitch / geometry.magnification * geometry.divergence
        return ConeRows(self.pivot, slope, reach=1 / (geometry.divergence * geometry.scanned_radius))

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
        return Line(self.pivot, self.geometry.axis_column, math.radians(self.roll), self.aspect).at(row)


def stated_placement(path: Path, raw: RawScan, given: ScanSettings) -> Placement:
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
    path: Path, stated: Placement, sample: Sample, raw: RawScan, given: ScanSettings
) -> Placement:
    """Settle the rest, and add what was found to the scan's steps and warnings."""
    sinogram, views = sample.values.mean(axis=0), sample.attenuation.views
    geometry = settle_span(path, sinogram, stated.geometry[views], raw)
    geometry, direction = find_direction(sinogram, geometry, given.direction, raw.steps)
    center = find_center(sinogram, geometry, raw, given.center)
    placed = replace(stated, geometry=geometry.replace(center=center.column), direction=direction)
    if placed.rows == 1:
        raw.steps.append(center.step)
        return placed
    return _with_tilt(placed, center, sample, raw, given)


def _with_tilt(
    placed: Placement, center: Center, sample: Sample, raw: RawScan, given: ScanSettings
) -> Placement:
    """With the roll and the source's row. An axis that a few rows cannot give is fitted to all of them."""
    geometry, measured = placed.geometry, center.step.origin == "guessed"
    row = float(np.mean(sample.rows)) if measured else placed.pivot
    search = TiltSearch(sample, geometry, Line(row, center.column, 0.0, placed.aspect), raw)
    roll, tilt_step = search.roll(given.roll)
    fitted = search.axis(roll) if measured and (roll or not center.settled) else None
    axis = fitted or search.rough._replace(roll=math.radians(roll))
    pivot, plane_step = _source_plane(placed.pivot, search, axis, given)
    if fitted or (roll and measured and center.settled):
        how = "as a line through all rows" if fitted else "from a few rows and the tilt"
        center = measured_center(axis.at(pivot), f"in row {pivot:g}, {how}", geometry)
    raw.steps += [center.step, tilt_step, plane_step] if geometry.divergence else [center.step, tilt_step]
    return replace(placed, geometry=geometry.replace(center=center.column), pivot=pivot, roll=roll)


def _source_plane(row: float, search: TiltSearch, axis: Line, given: ScanSettings) -> tuple[float, Step]:
    setup = search.raw.setup
    origin: Origin = "guessed"
    if given.source_row is not None:
        evidence, origin = "--source_row", "given"
    elif setup.source_row is not None:
        evidence, origin = setup.source, setup.origin
    else:
        row, evidence = search.source_row(axis) if setup.beam == "cone" else (row, "the middle")
    return row, Step("Cone beam", f"The source plane is at row {row:g} ({evidence}).", origin)
