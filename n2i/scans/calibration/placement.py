"""Where the detector stands, as the files and the user state it and as the data then settle it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.angles import resolve_angles
from n2i.scans.calibration.axis.center import Axis
from n2i.scans.calibration.axis.choice import (
    VAGUE,
    Center,
    axis_warning,
    find_center,
    measure_axis,
    measured_center,
)
from n2i.scans.calibration.axis.tilt import Line
from n2i.scans.calibration.axis.tilt_search import TiltSearch
from n2i.scans.calibration.beam import detector_geometry
from n2i.scans.calibration.check.arc import arc_warning
from n2i.scans.calibration.check.search import explain
from n2i.scans.calibration.check.summary import summarise
from n2i.scans.calibration.check.turn import Turn
from n2i.scans.calibration.realigned import Realigned
from n2i.scans.calibration.sampling import Sample
from n2i.scans.frames import Floats
from n2i.scans.raw import Origin, RawScan, Step, origin_of
from n2i.scans.scan import ConeRows, Residuals
from n2i.scans.settings import ScanSettings

VAGUEST = 0.02  # of the detector's width: the largest error of an axis that is worth taking


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The stored detector, before any binning.

    Attributes:
        geometry: The rays of the row `pivot`. Its image is settled later.
        pivot: The row in the plane of the source or, with parallel rays, the middle one.
        roll: In degrees, about (`pivot`, the axis's column).
        shifts, yaw: As `Realigned` undoes them, but in degrees.
    """

    geometry: Geometry
    rows: int
    row_pitch: float
    pivot: float
    roll: float = 0.0
    angle_unit: str
    direction: str = "as_listed"
    shifts: Floats | None = None
    yaw: float = 0.0
    residuals: Residuals | None = None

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

    @property
    def axis(self) -> Line:
        return Line(self.pivot, self.geometry.axis_column, math.radians(self.roll), self.aspect)

    @property
    def realigned(self) -> Realigned | None:
        if self.shifts is None and not self.yaw:
            return None
        return Realigned(self.geometry, self.rows, self.pivot, self.shifts, math.radians(self.yaw))


def stated_placement(path: Path, raw: RawScan, given: ScanSettings) -> Placement:
    """What is known before the data are looked at."""
    angles, unit = resolve_angles(path, raw, given, raw.steps)
    geometry = detector_geometry(path, raw, angles, raw.steps)
    if given.source_row is not None and not geometry.divergence:
        raise InputError(f"{path}: its rays are parallel, so no row is the source's. Leave --source_row out.")
    if given.yaw and not geometry.divergence:
        raise InputError(f"{path}: its rays are parallel, so a yaw only scales the columns. Leave --yaw out.")
    rows = raw.frames.shape[1]
    pivot = next(row for row in (given.source_row, raw.setup.source_row, (rows - 1) / 2) if row is not None)
    pitch = raw.setup.row_spacing or geometry.detector_spacing
    return Placement(geometry=geometry, rows=rows, row_pitch=pitch, pivot=float(pivot), angle_unit=unit)


def measure_placement(
    path: Path, stated: Placement, sample: Sample, raw: RawScan, given: ScanSettings
) -> Placement:
    """Settle the rest, and add what was found to the scan's steps and warnings."""
    listed = stated.geometry[sample.attenuation.views]
    turn, sample, shifts, motion = explain(path, listed, stated.axis, sample, raw, given)
    found = measure_axis(sample.sinogram, turn, raw.setup.center if given.center is None else given.center)
    if motion and not turn.paired and motion.error < VAGUEST * listed.detectors:
        found = Axis(motion.axis.at(stated.pivot), "fitted with the views' shifts", motion.error)
    center = find_center(turn.geometry, found, raw, given.center)
    placed = replace(
        stated,
        geometry=turn.geometry.replace(center=center.column),
        angle_unit=turn.unit or stated.angle_unit,
        direction="reversed" if turn.sign < 0 else "as_listed",
        shifts=shifts,
        yaw=_yaw(turn, given.yaw, raw.steps),
    )
    if placed.rows > 1:
        views = replace(sample, realigned=placed.realigned)
        placed, center = _with_tilt(placed, center, views, motion.axis.roll if motion else 0.0, raw, given)
    else:
        raw.steps.append(center.step)
    if found:  # it is that of the rows which held the object
        spread = max(abs(placed.axis.at(row) - center.column) for row in sample.rows)
        found = found._replace(error=math.hypot(found.error, spread / 3))
    raw.warnings += filter(None, [axis_warning(sample.sinogram, center, found)] if turn.fit or found else [])
    axis = placed.axis._replace(roll=placed.axis.roll - sample.roll)
    residuals = summarise(sample, turn, axis, raw, given)
    raw.warnings += filter(None, [] if turn.doubted else [arc_warning(sample.sinogram, placed.geometry)])
    return replace(placed, residuals=residuals)


def _yaw(turn: Turn, given: float | None, steps: list[Step]) -> float:
    yaw = round(math.degrees(turn.fit.yaw), 2) if given is None and turn.fit else given or 0.0
    if yaw:
        finding = f"The detector is turned by {yaw:g}° about the axis's direction. Each view is resampled."
        steps.append(Step("Yaw", finding, origin_of(given)))
    return yaw


def _with_tilt(
    placed: Placement, center: Center, sample: Sample, aligned: float, raw: RawScan, given: ScanSettings
) -> tuple[Placement, Center]:
    """With the roll and the source's row. An axis that a few rows cannot give is fitted to all of them.

    `aligned` is the roll that was fitted with the views' shifts, or zero.
    """
    geometry, measured = placed.geometry, center.step.origin in ("measured", "assumed")
    row = float(np.mean(sample.rows)) if measured and not sample.roll else placed.pivot
    search = TiltSearch(sample, geometry, Line(row, center.column, 0.0, placed.aspect), raw)
    roll, tilt_step = search.roll(given.roll, aligned)
    fitted = search.axis(roll) if measured and (roll or not center.settled) else None
    axis = fitted or search.rough._replace(roll=math.radians(roll))
    pivot, plane_step = _source_plane(placed.pivot, search, axis, given)
    if fitted or (roll and measured and center.settled and not aligned):
        how = "as a line through all rows" if fitted else "from a few rows and the tilt"
        found = Axis(axis.at(pivot), f"in row {pivot:g}, {how}", center.error if center.settled else VAGUE)
        center = measured_center(found, center.middle)
    raw.steps += [center.step, tilt_step, plane_step] if geometry.divergence else [center.step, tilt_step]
    return replace(placed, geometry=geometry.replace(center=center.column), pivot=pivot, roll=roll), center


def _source_plane(row: float, search: TiltSearch, axis: Line, given: ScanSettings) -> tuple[float, Step]:
    setup = search.raw.setup
    origin: Origin = "assumed"
    if given.source_row is not None:
        evidence, origin = "--source_row", "given"
    elif setup.source_row is not None:
        evidence, origin = setup.source, setup.origin
    else:
        row, evidence = search.source_row(axis) if setup.beam == "cone" else (row, "the middle")
        origin = "measured" if "opposite rays" in evidence else origin
    return row, Step("Cone beam", f"The source plane is at row {row:g} ({evidence}).", origin)
